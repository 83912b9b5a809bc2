"""The manual's table and figure of ask/tell without a phase reference, and after the users move."""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from timing import print_header, print_row
from torch import Tensor

from zosga_torch import AdaptiveZoSGA, Method, ResponseFit, Scenario, ZoSGA, wmmse
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.report import plotting
from zosga_torch.report.styles import FILES

SURFACES = 128
OPTIMISERS = {"zosga": ZoSGA, "zosga_adaptive": AdaptiveZoSGA, "response_fit": ResponseFit}


def learn(
    scenario: Scenario, make: Callable[..., Method], seeds: list[int], drift: float = 0, **options: object
) -> np.ndarray:
    """The gain over the start at each step. The seed chooses the links, and `drift` bounds each measurement's phase."""
    generator = torch.Generator().manual_seed(0)
    start = 2 * math.pi * torch.rand(SURFACES, scenario.elements, generator=generator)
    optimiser = make(start, scenario.power, scenario.noise, **options)
    channels, gains = {seed: scenario.channel(SURFACES, seed) for seed in set(seeds)}, []
    for step, seed in enumerate(seeds):
        settings: Tensor = torch.cat([start[None], optimiser.ask()])
        h = channels[seed].draw(step).effective(torch.exp(1j * settings))
        turns = torch.exp(1j * drift * (2 * torch.rand(3, SURFACES, 1, 1, generator=generator) - 1))
        rate = optimiser.tell(h[1:] * turns).sum_rate
        gains.append(float((rate - wmmse(h[0], scenario.power, scenario.noise).sum_rate).mean()))
    return np.array(gains)


def phase_reference() -> None:
    blocked = Scenario.load("one_irs", noise_dbm=-100, ap_user={"blocked": True})
    print_header("Scenario", "Optimiser", "Common reference", "Random phases", "The same, `align_phase=True`")
    warnings.filterwarnings("ignore")  # the table says what they would
    for name, scenario in {"`one_irs`": Scenario.load("one_irs"), "No direct link, noise −100 dBm": blocked}.items():
        for make in OPTIMISERS.values():
            cases = [(0, False), (math.pi, False), (math.pi, True)]
            gains = [
                learn(scenario, make, [0] * 1000, drift, align_phase=aligns)[-100:].mean() for drift, aligns in cases
            ]
            print_row(name, f"`{make.__name__}`", *[f"{gain:.2f}" for gain in gains])


def changing_world(folder: Path) -> None:
    axes, window = (figure := plotting.new_figure()).add_subplot(), 25
    for method, memory in (("response_fit", 200), ("zosga_adaptive", 200)):
        for variant, options in enumerate([{"memory": memory}, {}]):
            gains = learn(Scenario.load("one_irs"), OPTIMISERS[method], [0] * 4000 + [1] * 2000, **options)
            series = plotting.Series(*[x.reshape(-1, window).mean(1) for x in (np.arange(len(gains)), gains)])
            label = METHODS[method].look.label + f", memory={memory}" * bool(options)
            plotting.draw_line(axes, series, plotting.line_style(method, label, variant))
    axes.set(xlabel=plotting.STEP_LABEL, ylabel="Gain over the random start (bit/s/Hz)")
    plotting.add_legend(figure)
    plotting.save(figure, [folder / "memory.png"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the figure")
    with FILES.applied():
        changing_world(parser.parse_args().folder)
    phase_reference()
