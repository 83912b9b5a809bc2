"""The default methods learn off the paper's network, and a class behaves as its name does."""

import numpy as np
import pytest
import torch
from conftest import small

from zosga_torch import AdaptiveZoSGA, ResponseFit, Scenario, ZoSGA, simulate


@pytest.mark.parametrize("method", [{}, {"method": "tts_ssco"}, {"method": "response_fit"}], ids=str)
def test_they_learn_on_line_of_sight(method):
    assert simulate("line_of_sight", simulations=16, steps=3000, progress=False, **method).gain.mean > 0.2


@pytest.mark.parametrize(
    ("kind", "name"), [(ZoSGA, "zosga"), (AdaptiveZoSGA, "zosga_adaptive"), (ResponseFit, "response_fit")]
)
@pytest.mark.parametrize("surface", ["unit", "discrete"])
@pytest.mark.sampled(3)
def test_an_empty_subclass_is_its_name_under_errors(kind, name, surface):
    settings = {"estimation_error_db": -20, "precision": "double", "surface": surface, "steps": 12}
    torch.testing.assert_close(
        small(method=type("Mine", (kind,), {}), **settings).theta, small(method=name, **settings).theta
    )


def test_ask_and_tell_learns_from_noisy_channels():
    scenario = Scenario.load("one_irs")
    channel, generator = scenario.channel(64), torch.Generator().manual_seed(0)
    optimiser = ZoSGA(torch.zeros(64, 40), scenario.power, scenario.noise)
    for step in range(600):
        h = channel.draw(step).effective(torch.exp(1j * optimiser.ask()))
        size = h.abs().square().mean((-2, -1), keepdim=True).sqrt()
        optimiser.tell(h + 0.1 * size * torch.randn(h.shape, dtype=h.dtype, generator=generator))

    def rate(theta):
        draws = [channel.draw(1000 + step).effective(torch.exp(1j * theta)) for step in range(50)]
        return scenario.precode(torch.stack(draws)).sum_rate.mean()

    assert rate(optimiser.result()) - rate(torch.zeros(64, 40)) > 0.08


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_default_response_fit_takes_either_kind_of_state(adaptive):
    told = np.random.default_rng(0).normal(size=(9, 3, 2, 2, 2)) @ [1, 1j]
    old, new = ResponseFit(np.zeros(3), 1.0, 1.0, adaptive=adaptive), ResponseFit(np.zeros(3), 1.0, 1.0)
    for channels in told[:5]:
        old.tell(channels[: len(old.ask())])
    new.load_state_dict(old.state_dict())
    for channels in told[5:]:
        for optimiser in (old, new):
            optimiser.tell(channels[: len(optimiser.ask())])
    np.testing.assert_array_equal(new.result(), old.result())
