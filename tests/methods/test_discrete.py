"""Gradient methods on discrete surfaces: θ stays continuous, and only its rounding is set."""

import itertools

import numpy as np
import pytest
import torch
from conftest import small

from zosga_torch import AdaptiveZoSGA, Parameter, Scenario, ZoSGA

pytestmark = pytest.mark.filterwarnings("ignore:θ has hardly moved")


def is_at_levels(phases, bits):
    return bool(((phases * 2**bits).cos() > 1 - 1e-5).all())


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("method", ["first_order", "zosga_adaptive"])
@pytest.mark.sampled(2)
def test_it_gets_most_of_what_response_fit_gets(method, bits):
    def run(name):
        return small(method=name, surface={"name": "discrete", "bits": bits}, steps=2000, evaluation_draws=50, seed=9)

    result = run(method)
    assert result.gain.mean > 0.8 * run("response_fit").gain.mean > 0
    assert is_at_levels(result.theta, bits)


@pytest.mark.parametrize("levels", [2, 4])
@pytest.mark.parametrize("kind", [ZoSGA, AdaptiveZoSGA])
@pytest.mark.sampled(2)
def test_a_testbed_is_asked_only_for_levels_and_finds_the_best_of_them(kind, levels):
    paths = 0.2 * np.exp(1j * np.array([0.3, 2.9, -1.3]) ** (levels // 2))
    optimiser = kind(np.zeros(3), 10.0, parameters=[Parameter(levels=levels)])
    for _ in range(300):
        settings = optimiser.ask()
        assert np.allclose(np.cos(levels * settings), 1)
        optimiser.tell((1 + np.exp(1j * settings) @ paths)[:, None, None])
    every = np.array(list(itertools.product(range(levels), repeat=3))) * 2 * np.pi / levels
    assert abs(1 + np.exp(1j * optimiser.result()) @ paths) == pytest.approx(abs(1 + np.exp(1j * every) @ paths).max())


def test_a_probe_that_reaches_no_other_level_is_refused():
    with pytest.raises(ValueError, match=r"method.smoothing .* hardly ever reaches another level.* about 0.79"):
        small(method={"name": "zosga", "smoothing": 0.01}, surface="discrete")


@pytest.mark.parametrize("method", ["first_order", "zosga_adaptive"])
def test_a_star_surface_takes_bits_for_its_phases(method):
    scenario = Scenario.load("one_irs", user_sides=["front", "back", "front", "back"])
    result = small(scenario, method=method, surface={"name": "star", "bits": 2}, steps=1000, evaluation_draws=20)
    phases, splits = result.theta.split([80, 40], -1)
    assert is_at_levels(phases, 2)
    assert not is_at_levels(splits, 2)
    torch.testing.assert_close(result.coefficients.abs().square().sum(-1), torch.ones(19, 40))
    assert result.gain.mean > 0.1
