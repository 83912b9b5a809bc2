"""The figure and the tables of docs/reference/methods.md: every method on the same channels."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import torch
from timing import print_header, print_row
from torch import Tensor

from zosga_torch import ChannelModel, ElementModel, Links, Scenario, simulate
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.report import plotting
from zosga_torch.report.styles import FILES
from zosga_torch.result import Estimate

PLAIN_FIT = {"name": "response_fit", "adaptive": False}
LEARNERS = {
    "`zosga`": "zosga",
    "`zosga_adaptive`": "zosga_adaptive",
    "`response_fit`": "response_fit",
    "Without `adaptive`": PLAIN_FIT,
}
ZERO_MEAN = {"rician_db": -300, "ap_user": {"rician_db": -300}}


def gain(scenario: Any, method: Any, steps: int, simulations: int, **settings: Any) -> Estimate:
    sizes = {"steps": steps, "simulations": simulations, "log_every": steps}
    return simulate(scenario, method=method, progress=False, **sizes, **settings).gain


def cell(*gains: Estimate) -> str:
    decimals = 2 if gains[-1].mean >= 1 else 3 if gains[-1].mean >= 0.01 else 5
    return " / ".join(f"{one.mean:.{decimals}f}" for one in gains)


def against_probes(folder: Path) -> None:
    steps, simulations = [2**power for power in range(3, 15)], 256
    axes = (figure := plotting.new_figure()).add_subplot()
    lines: list[tuple[Any, Any, str]] = [
        ("response_fit", "unit", "Adaptive response fit"),
        *[("response_fit", {"name": "discrete", "bits": n}, f"The same, {n}-bit phases") for n in (2, 1)],
        (PLAIN_FIT, "unit", "Plain response fit"),
        *[(method, "unit", METHODS[method].look.label) for method in ("zosga_adaptive", "zosga")],
    ]
    for method in ("first_order", "tts_ssco", "random"):
        style = plotting.line_style(method, METHODS[method].look.label)
        axes.axhline(gain("one_irs", method, 5000, simulations).mean, **style | {"marker": ""})
    for index, (method, surface, label) in enumerate(lines):
        gains = [gain("one_irs", method, count, simulations, surface=surface) for count in steps]
        series = plotting.Series([2 * n for n in steps], [g.mean for g in gains], [g.ci95 for g in gains])
        style = plotting.line_style("response_fit", label, index) if index < 4 else plotting.line_style(method, label)
        plotting.draw_line(axes, series, style | {"markersize": 3.5}, marks_points=True)
    axes.set(xscale="log", xlabel="Probes (two for each step)", ylabel="Gain over the random start (bit/s/Hz)")
    plotting.add_legend(figure)
    plotting.save(figure, [folder / "probes.png"])


class Wandering(ChannelModel):
    """Two users who move by centimetres, so that each one's rows turn by a random phase in every realization."""

    def links(self, fixed: Any, fresh: Any) -> Links:
        def turn(random: Any, *shape: int) -> Tensor:
            return torch.exp(2j * math.pi * random.uniform(*shape))

        direct = 4e-6 * fixed.gaussian(2, 4) * turn(fresh, 2, 1)
        irs_user = 3e-4 * turn(fixed, 2, 256) * turn(fresh, 2, 1)
        return Links(direct, irs_user, 3e-4 * turn(fixed, 256, 1) * turn(fixed, 1, 4))


def across_scenarios() -> None:
    cases = {
        f"{math.prod(shape)} elements, {power} dBm": Scenario.load("one_irs", irs_shape=shape, power_dbm=power)
        for shape in ([4, 4], [4, 10], [20, 20])
        for power in (-20, 5, 30)
    }
    cases["`line_of_sight`"] = Scenario.load("line_of_sight")
    cases["Zero-mean links"] = Scenario.load("one_irs", **ZERO_MEAN)
    cases["Wandering users"] = Scenario.load(Wandering, power_dbm=20, noise_dbm=-90)
    print_header("Scenario", *LEARNERS, "`first_order`", "95% interval")
    for name, scenario in cases.items():
        simulations = 16 if name == "Wandering users" else 64 if scenario.elements > 40 else 256
        cells = [
            cell(*[gain(scenario, method, steps, simulations) for steps in (500, 5000)]) for method in LEARNERS.values()
        ]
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
        "Phase errors of 20°": {"surface": PhaseErrors},
        "Coupling of 0.2 between neighbours": {"surface": Coupled},
        "Amplitude from 0.2 to 1 with the phase": {"surface": Lossy},
    }
    print_header("What is wrong", *LEARNERS)
    for name, settings in cases.items():
        print_row(
            name, *[cell(*[gain("one_irs", m, n, 256, **settings) for n in (500, 5000)]) for m in LEARNERS.values()]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the figure")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "response_fit")  # the tables say what it would
    across_scenarios()
    wrong_assumptions()
    with FILES.applied():
        against_probes(folder)


if __name__ == "__main__":
    main()
