"""Shows that taking TTS-SSCO's gradient at the conjugate of the precoder gives the published gain."""

import warnings
from unittest import mock

import torch
from torch import Tensor

from zosga_torch import Scenario, d_matrix, simulate, sum_rate, wmmse
from zosga_torch.channel.links import coefficient_gradient
from zosga_torch.channel.streams import Purpose
from zosga_torch.methods.catalogue import TtsSscoOptions
from zosga_torch.methods.context import network_of
from zosga_torch.methods.tts_ssco import TtsSsco

SCENARIO, SIMULATIONS = Scenario.load("one_irs"), 1000
PAPERS = {"method": {"name": "tts_ssco", "tau": 0.01}, "wmmse": {"init": "matched"}}


def d_at(h: Tensor, conjugate: bool) -> Tensor:
    w = wmmse(h, SCENARIO.power, SCENARIO.noise, init="matched").precoder
    return d_matrix(h, w.conj() if conjugate else w, SCENARIO.noise)


def cosine(conjugate: bool) -> float:
    """The gradient's mean cosine with finite differences."""
    links = SCENARIO.channel(SIMULATIONS, precision="double").draw(0)
    c = torch.ones(SCENARIO.elements, dtype=torch.complex128)
    w = wmmse(links.effective(c), SCENARIO.power, SCENARIO.noise, init="matched").precoder
    shifts = 1e-5 * torch.view_as_complex(torch.eye(2 * len(c)).double().unflatten(1, (-1, 2)))[:, None]
    above, below = (sum_rate(links.effective(c + shift), w, SCENARIO.noise) for shift in (shifts, -shifts))
    gradient = coefficient_gradient(links, d_at(links.effective(c), conjugate))
    return float(torch.cosine_similarity((above - below).T, torch.view_as_real(gradient).flatten(1)).mean())


def slipped_gradient(self: TtsSsco, c: Tensor, sample: int) -> Tensor:
    network = network_of(self)
    links = network.realize(Purpose.MODEL, self.steps * TtsSscoOptions.samples + sample)
    return network.gradient(links, c, d_at(network.effective(links, c[None])[0], conjugate=True))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "running step by step")
    for place, gradient in (("W", TtsSsco.sample_gradient), ("conj(W)", slipped_gradient)):
        with mock.patch.object(TtsSsco, "sample_gradient", gradient):
            gain = simulate(SCENARIO, **PAPERS, simulations=SIMULATIONS, progress=False).gain
        print(f"gradient at {place:7}: cosine with finite differences {cosine(place != 'W'):.2f}, gain {gain}")
