"""The figure and the tables of docs/methods.md: every method on the same channels."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from timing import print_header, print_row
from torch import Tensor

from zosga_torch import ElementModel, Scenario, plotting, simulate
from zosga_torch.simulation.result import Estimate

LEARNERS = ("zosga", "zosga_adaptive", "response_fit")
ZERO_MEAN = {"rician_db": -300, "ap_user": {"rician_db": -300}}


def gain(scenario: Any, method: Any, steps: int, simulations: int, **settings: Any) -> Estimate:
    return simulate(scenario, method=method, steps=steps, simulations=simulations, progress=False, **settings).gain


def cell(*gains: Estimate) -> str:
    decimals = 2 if gains[-1].mean >= 1 else 3 if gains[-1].mean >= 0.01 else 5
    return " / ".join(f"{one.mean:.{decimals}f}" for one in gains)


def against_probes(folder: Path) -> None:
    steps, simulations = [2**power for power in range(3, 16)], 512
    axes = (figure := plotting.new_figure()).add_subplot()
    lines = [(method, "unit", "") for method in LEARNERS[::-1]]
    lines[1:1] = [("response_fit", {"name": "discrete", "bits": bits}, f", {bits}-bit phases") for bits in (2, 1)]
    for method in ("first_order", "tts_ssco", "random"):
        style = plotting.line_style(method, plotting.look_of(method).label)
        axes.axhline(gain("one_irs", method, 5000, simulations).mean, **style)
    for index, (method, amplitude, note) in enumerate(lines):
        gains = [gain("one_irs", method, count, simulations, amplitude=amplitude) for count in steps]
        series = plotting.Series([2 * n for n in steps], [g.mean for g in gains], [g.ci95 for g in gains])
        look = plotting.look_of(method)
        style = plotting.line_style(method, look.label + note, index if note else 0)
        plotting.draw_line(axes, series, style | {"marker": look.marker, "markersize": 3})
    axes.set(xscale="log", xlabel="Probes (two for each step)", ylabel=plotting.gain_label([]))
    plotting.add_legend(figure)
    plotting.save(figure, [folder / "probes.png"])


def headline() -> None:
    print_header("Phases", "Steps", "Response fit's gain")
    cases = {"Continuous": ("unit", 512)} | {
        f"{bits}-bit": ({"name": "discrete", "bits": bits}, 1000) for bits in (2, 1)
    }
    for name, (amplitude, steps) in cases.items():
        result = gain("one_irs", "response_fit", steps, 2000, amplitude=amplitude)
        print_row(name, f"{steps:,}", f"{result.mean:.3f} ± {result.ci95:.3f}")


def across_scenarios() -> None:
    cases = {
        f"{math.prod(shape)} elements, {power} dBm": Scenario.load("one_irs", irs_shape=shape, power_dbm=power)
        for shape in ([4, 4], [4, 10], [10, 10], [20, 20])
        for power in (-20, 5, 30)
    }
    cases["`line_of_sight`"] = Scenario.load("line_of_sight")
    cases["Zero-mean links"] = Scenario.load("one_irs", **ZERO_MEAN)
    print_header("Scenario", *[f"`{method}`" for method in (*LEARNERS, "first_order")], "95% interval")
    for name, scenario in cases.items():
        simulations = 64 if scenario.elements > 40 else 256
        cells = [cell(*[gain(scenario, method, steps, simulations) for steps in (500, 5000)]) for method in LEARNERS]
        ceiling = gain(scenario, "first_order", 5000, simulations)
        print_row(name, *cells, cell(ceiling), f"± {ceiling.ci95 / ceiling.mean:.0%}")


class PhaseErrors(ElementModel):
    """Each element misses each phase by an angle of its own, 20° in the root mean square."""

    def coefficients(self, theta: Tensor) -> Tensor:
        weights = torch.randn(4, theta.shape[-1], generator=torch.Generator().manual_seed(0)).to(theta)
        waves = [wave(turns * theta) for wave in (torch.cos, torch.sin) for turns in (1, 2)]
        error = sum(weight * wave for weight, wave in zip(weights, waves, strict=True)) / math.sqrt(2)
        return torch.exp(1j * (theta + math.radians(20) * error))


class Coupled(ElementModel):
    """A fifth of each element's wave is reflected again by each of its two neighbours."""

    def coefficients(self, theta: Tensor) -> Tensor:
        c = torch.exp(1j * theta)
        padded = torch.nn.functional.pad(c, (1, 1))
        return c * (1 + 0.2 * (padded[..., :-2] + padded[..., 2:]))


class Lossy(ElementModel):
    """The amplitude falls to 0.2 at one phase."""

    def coefficients(self, theta: Tensor) -> Tensor:
        return torch.polar(0.2 + 0.8 * ((1 - theta.cos()) / 2) ** 1.6, theta)


def wrong_assumptions() -> None:
    cases: dict[str, dict[str, Any]] = {
        "Estimation errors of −20 dB": {"estimation_error_db": -20},
        "Estimation errors of −10 dB": {"estimation_error_db": -10},
        "Phase errors of 20°": {"amplitude": PhaseErrors},
        "Coupling of 0.2 between neighbours": {"amplitude": Coupled},
        "Amplitude from 0.2 to 1 with the phase": {"amplitude": Lossy},
    }
    print_header("What is wrong", *[f"`{method}`" for method in LEARNERS])
    for name, settings in cases.items():
        print_row(name, *[cell(*[gain("one_irs", m, n, 256, **settings) for n in (500, 5000)]) for m in LEARNERS])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the figure")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    headline()
    across_scenarios()
    wrong_assumptions()
    against_probes(folder)


if __name__ == "__main__":
    main()
