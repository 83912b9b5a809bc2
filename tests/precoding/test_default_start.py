"""`init="auto"`: how near it comes to the best start, and its race against a plain loop."""

import itertools

import numpy as np
import pytest
import reference
import torch
from reference import channels

from zosga_torch import AdaptiveZoSGA, matched_filter, power_control, wmmse, wmmse_mimo, zero_forcing
from zosga_torch.precoding.beams import TRIAL_ITERATIONS
from zosga_torch.precoding.options import TIE

SIZES = [(4, 4), (8, 8), (4, 6), (8, 4), (8, 16)]
SOLVERS = ["wmmse", "each antenna", "two cells", "wmmse_mimo", "power_control"]


def solver_of(name, users, antennas):
    """Its channels are `[SNR, equal or unequal users, equal or unequal weights, 256, ...]`."""
    shape = {"wmmse_mimo": (2, antennas), "power_control": (users,)}.get(name, (antennas,))
    gains_db = np.array([0, 20, 40])[:, None, None] + np.outer([0, 1], np.linspace(0, -20, users))
    gains = (10 ** (gains_db / 20)).reshape(3, 2, 1, 1, users, *[1] * len(shape))
    h = (gains * channels(256, users, *shape, seed=3) / 2**0.5).astype(np.complex64)
    weights = np.stack([np.ones(users), np.linspace(0.5, 2, users)])[:, None]
    cells = {"transmitters": np.arange(antennas) * 2 // antennas, "serving": np.arange(users) % 2 == [[0], [1]]}
    return {
        "wmmse": lambda **o: wmmse(h, 1.0, weights=weights, **o),
        "each antenna": lambda **o: wmmse(h, 1 / antennas, weights=weights, transmitters=range(antennas), **o),
        "two cells": lambda **o: wmmse(h, 0.5, weights=weights, **cells, **o),
        "wmmse_mimo": lambda **o: wmmse_mimo(h, 1.0, weights=weights, **o),
        "power_control": lambda **o: power_control(abs(h) ** 2, 1.0, weights=weights, **o),
    }[name]


@pytest.mark.parametrize(
    ("size", "name"), list(itertools.product(SIZES[:2], SOLVERS)) + [(s, "wmmse") for s in SIZES[2:]], ids=str
)
@pytest.mark.sampled(13)
def test_the_default_is_near_the_best_start_after_1000_iterations(size, name):
    solve = solver_of(name, *size)
    share = solve().sum_rate.mean(-1) / solve(init="best", iterations=1000).sum_rate.mean(-1)
    assert share.min() > (0.98 if name == "wmmse_mimo" else 0.988)


def test_it_beats_zero_forcing_at_high_snr_in_ask_and_tell_too():
    h = channels(64, 4, 6)
    floor = np.mean([reference.rates(one, zero_forcing(one, 1e3, equal_power=True), np.ones(4)).sum() for one in h])
    optimiser = AdaptiveZoSGA(np.zeros((64, 2)), 1e3, 1.0)
    told = optimiser.tell(np.stack([h] * len(optimiser.ask())))
    assert told.sum_rate.mean() == pytest.approx(wmmse(h, 1e3).sum_rate.mean())
    assert told.sum_rate.mean() > floor > wmmse(h, 1e3, init="matched").sum_rate.mean()


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_it_goes_on_from_the_winner_of_a_plain_race(shape, backend):
    h = channels(40, *shape) * np.geomspace(0.3, 30, 40)[:, None, None]
    noise, weights = np.linspace(1, 2, shape[0]), np.linspace(2, 0.5, shape[0])
    found = wmmse(h, 2.0, noise, weights=weights, backend=backend)
    greedy = wmmse(h, 2.0, noise, weights=weights, init="greedy", iterations=0).precoder
    winners = []
    for one, *starts, rate in zip(h, matched_filter(h, 2.0, noise), greedy, found.sum_rate, strict=True):
        tried = [reference.wmmse(one, 2.0, noise, weights, w, TRIAL_ITERATIONS) for w in starts]
        first, second = (reference.rates(one, w, noise) @ weights for w in tried)
        winners.append(int(second > first * (1 + TIE)))
        end = reference.wmmse(one, 2.0, noise, weights, tried[winners[-1]], 20 - TRIAL_ITERATIONS)
        assert rate == pytest.approx(reference.rates(one, end, noise) @ weights, rel=1e-7)
    assert 0 < sum(winners) < len(winners)


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
@pytest.mark.sampled(2)
def test_its_gradient_is_a_finite_difference_whichever_start_wins(shape, backend):
    h = torch.tensor(channels(12, *shape) * np.geomspace(0.3, 30, 12)[:, None, None], requires_grad=True)
    nudge = 1e-6 * h.detach() * torch.tensor(channels(12, *shape, seed=1))

    def loss(x):
        solution = wmmse(x, 2.0, weights=np.linspace(2, 0.5, shape[0]), backend=backend)
        return solution.rates[:, 0] + solution.sum_rate + solution.precoder[:, 0].real.sum(-1)

    (gradient,) = torch.autograd.grad(loss(h).sum(), h)
    expected = (loss(h.detach() + nudge) - loss(h.detach() - nudge)) / 2
    torch.testing.assert_close((gradient.conj() * nudge).real.sum((1, 2)), expected, rtol=1e-4, atol=1e-11)
