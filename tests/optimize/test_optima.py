"""`optimize_surface` against known optima, and against what a few hundred Adam steps reach."""

import itertools

import numpy as np
import pytest
import reference
import torch
from problems import BUDGETED, SIDES, decibels, gaussian, links_of, single

from zosga_torch import optimize_surface, wmmse

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("keywords", "floor"),
    [
        ({}, 18.84),
        ({"surface": {"name": "discrete", "bits": 1}}, 16.46),
        ({"surface": {"name": "discrete", "bits": 2}}, 18.20),
        ({"surface": "star", "user_sides": SIDES}, 18.17),
        ({"surface": "unit", "user_sides": SIDES}, 14.30),
        ({"surface": {"name": "connected", "group": 4}}, 21.04),
        pytest.param({"surface": {"name": "connected", "group": 32}}, 23.77, marks=slow),
        pytest.param({"surface": BUDGETED}, 24.17, marks=slow),
    ],
    ids=str,
)
@pytest.mark.sampled(3)
def test_the_mean_sum_rate_reaches_its_floor(keywords, floor):
    assert floor < optimize_surface(single(links_of()), 10.0, **keywords).sum_rate.mean() < floor + 0.5


def test_the_sinr_objectives_reach_their_floors():
    links = single(links_of())
    assert 5.8 < decibels(optimize_surface(links, None, objective="min_power").power).mean() < 6.09
    least = optimize_surface(links, 10.0, objective="max_min_sinr").rates.min(-1)
    assert 13.90 < decibels(2**least - 1).mean() < 14.2


def best_of_levels(gains, levels):
    """The largest |Σ gains · z|. The best z rounds the phases towards a common one, so try each such rounding."""
    gap = 2 * np.pi / levels
    edges = np.sort((np.angle(gains) + gap / 2) % gap)
    towards = (edges + np.append(edges[1:], edges[0] + gap)) / 2
    turns = np.round((towards[:, None] - np.angle(gains)) / gap)
    return abs((gains * np.exp(1j * gap * turns)).sum(-1)).max()


def test_the_sweep_over_roundings_is_exhaustive():
    gains = gaussian(np.random.default_rng(1), 6)
    settings = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=6)))
    assert best_of_levels(gains, 4) == pytest.approx(abs(settings @ gains).max())


def best_amplitude(surface, direct, to_user, to_surface):
    if surface["name"] == "discrete":
        gains = np.concatenate([direct[:, None], to_user * to_surface], -1)
        return np.array([best_of_levels(row, 2 ** surface["bits"]) for row in gains])
    norms = [np.linalg.norm(x.reshape(len(x), -1, surface.get("group", 1)), axis=-1) for x in (to_user, to_surface)]
    return abs(direct) + (norms[0] * norms[1]).sum(-1)


@pytest.mark.parametrize(
    "surface",
    [
        {"name": "unit"},
        {"name": "adjustable"},
        {"name": "star"},
        {"name": "discrete", "bits": 1},
        {"name": "discrete", "bits": 2},
        {"name": "connected", "group": 4},
        pytest.param({"name": "discrete", "bits": 3}, marks=slow),
        pytest.param({"name": "connected", "group": 16}, marks=slow),
    ],
    ids=str,
)
def test_one_antenna_at_each_end_reaches_the_closed_form_in_every_problem(surface):
    direct, to_user, to_surface = links_of(240, users=1, antennas=1, elements=16)
    direct = direct * np.resize([1, 0.02, 0, 10], 240)[:, None, None]
    power = np.repeat(10 ** (np.array([-20, 0, 20, 50]) / 10), 60)
    solution = optimize_surface(single((direct, to_user, to_surface)), power, surface=surface)
    best = best_amplitude(surface, direct[:, 0, 0], to_user[:, 0], to_surface[..., 0])
    np.testing.assert_allclose(abs(solution.channel[:, 0, 0]), best, rtol=1e-3)
    np.testing.assert_allclose(solution.sum_rate, np.log2(1 + power * best**2), rtol=1e-3)


@pytest.mark.parametrize(("distance", "mean_db"), [(15, 18.38), (40, 7.25), (50, 19.40)])
def test_wu_and_zhangs_single_user_reaches_the_closed_form(distance, mean_db):
    rng = np.random.default_rng(distance)
    ap_irs = np.full((50, 8), (10**-2.5 * 51**-2.2) ** 0.5)
    irs_user = (10**-3.5 * ((51 - distance) ** 2 + 4) ** -1.5) ** 0.5 * gaussian(rng, 1000, 1, 50)
    direct = (1e-4 * (distance**2 + 4) ** -1.5) ** 0.5 * gaussian(rng, 1000, 1, 8)
    power, noise = 10**-2.5, 1e-11
    snr = 2 ** optimize_surface(single((direct, irs_user, ap_irs)), power, noise).sum_rate - 1
    a = ap_irs[0, 0] * abs(irs_user).sum((1, 2))
    best = power / noise * ((abs(direct) ** 2).sum((1, 2)) + 8 * a**2 + 2 * a * abs(direct.sum((1, 2))))
    np.testing.assert_allclose(snr, best, rtol=1e-3)
    assert decibels(snr).mean() == pytest.approx(mean_db, abs=0.15)


def test_one_user_with_several_antennas_gets_the_capacity_of_its_channel_at_any_snr():
    links = links_of(15, users=4, antennas=4, elements=8)
    power = np.repeat(10 ** (np.array([-20, 0, 15, 30, 50]) / 10), 3)
    solution = optimize_surface(links, power, user_antennas=4)
    gains = np.linalg.svd(solution.channel, compute_uv=False) ** 2
    capacity = [reference.water_filling(*each) for each in zip(gains, power, strict=True)]
    np.testing.assert_allclose(solution.sum_rate, capacity, rtol=1e-5)


def test_it_is_a_local_optimum_that_adam_cannot_leave_at_any_snr():
    links = links_of(20, users=3, antennas=4, elements=8, seed=2)
    power = np.repeat(10 ** (np.array([-20, 0, 15, 30, 50]) / 10), 4)
    noise, weights = [1.0, 0.5, 2.0], [1.0, 2.5, 0.7]
    solution = optimize_surface(links, power, noise, weights=weights)
    direct, irs_user, ap_irs = map(torch.tensor, links)
    phase = torch.tensor(solution.theta, requires_grad=True)
    adam = torch.optim.Adam([phase], lr=0.02, maximize=True)
    for _ in range(60):
        h = direct + (irs_user * torch.exp(1j * phase)[:, None]) @ ap_irs
        rates = wmmse(h, power, noise, weights=weights, init="best", gradient="analytic").sum_rate
        assert (rates.detach().numpy() < 1.002 * solution.sum_rate).all()
        adam.zero_grad()
        rates.sum().backward()
        adam.step()
