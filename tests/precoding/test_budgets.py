"""transmitters= and serving=, and the starts that give the highest rate."""

from functools import partial

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import channels, standard_channels

from zosga_torch import sum_rate, wmmse

CELLS = {"transmitters": np.arange(12) // 4, "serving": np.arange(3)[:, None] == np.arange(6) // 2}
IN_CELLS = standard_channels(100, 3, 6, 1, 4).transpose(0, 2, 3, 1, 4).reshape(100, 6, 12)


@given(
    st.integers(0, 999),
    st.floats(-6, 8),
    st.sampled_from(["torch", "fused"]),
    st.sampled_from(["matched", "best", "uniform"]),
)
def test_budgets_hold_and_nobody_sends_to_a_user_whom_it_does_not_serve(seed, exponent, backend, init):
    rng, owners = np.random.default_rng(seed), np.array([0, 1, 2, 2, 1, 0])
    h, serving, power = (
        channels(5, 4, 6, seed=seed),
        rng.random((5, 3, 4)) < 0.6,
        10**exponent * rng.integers(0, 4, (5, 3)),
    )
    levels = {"noise": rng.uniform(0.5, 2, 4), "weights": rng.uniform(0, 2, 4)}
    solution = wmmse(h, power, **levels, transmitters=owners, serving=serving, init=init, iterations=5, backend=backend)
    assert not solution.precoder[~serving[:, owners]].any()
    assert ((abs(solution.precoder) ** 2).sum(2) @ np.eye(3)[owners] <= power * (1 + 1e-12)).all()
    for b in range(5):
        np.testing.assert_allclose(
            solution.rates[b], reference.rates(h[b], solution.precoder[b], levels["noise"]), atol=1e-6
        )


@pytest.mark.slow
def test_bisection_is_shis_rule_for_cells():
    rates = [
        wmmse(IN_CELLS, 10.0, **CELLS, update="bisection", init="matched", iterations=n).sum_rate.mean()
        for n in (20, 100)
    ]
    assert rates == pytest.approx([14.35004, 14.45442], abs=1e-5)  # by lsky96/gcnwmmse


PROBLEMS = {
    "per antenna": (standard_channels(60, 4, 6), np.arange(6), np.ones((6, 4), bool)),
    "cells": (IN_CELLS, *CELLS.values()),
    "stations that should switch off": (standard_channels(200, 4, 4), np.arange(4), np.eye(4, dtype=bool)),
    "clusters": (
        standard_channels(60, 4, 6),
        np.arange(6) // 2,
        np.array([[1, 1, 0, 0], [0, 1, 1, 1], [1, 0, 0, 1]], bool),
    ),
}


@pytest.mark.parametrize("power", [0.03, 1, 10, 1000])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.sampled(9)
def test_it_ends_within_a_percent_of_solving_block_by_block(name, power):
    h, owners, serving = PROBLEMS[name]
    ours = wmmse(h, power, transmitters=owners, serving=None if serving.all() else serving, iterations=100).precoder
    assert (
        sum_rate(h, ours).mean() > 0.99 * sum_rate(h, reference.blockwise_wmmse(h, power, owners, serving, 100)).mean()
    )


@pytest.mark.parametrize(("power", "carried"), [(10, 14.343), (1000, 39.543)])
@pytest.mark.sampled(2)
def test_and_of_plainly_carrying_the_multipliers(power, carried):
    h = standard_channels(200, 4, 8).astype(np.complex64)
    assert wmmse(h, power / 8, transmitters=range(8), iterations=100).sum_rate.mean() > 0.999 * carried


@pytest.mark.parametrize("power", [125, 1e7])
def test_a_good_start_is_never_spoiled(power, backend):
    h, solve = standard_channels(20, 4, 8), partial(wmmse, power=power, transmitters=range(8), backend=backend)
    settled = solve(h, init="greedy", iterations=50)
    assert (solve(h, init=settled.precoder, iterations=1).sum_rate > settled.sum_rate - 1e-6).all()
    moved = h + 0.01 * h[::-1]
    assert solve(moved, init=settled.precoder, iterations=1).sum_rate.mean() > 0.96 * settled.sum_rate.mean()


@pytest.mark.parametrize("gradient", ["analytic", "unrolled"])
def test_a_budget_of_zero_leaves_the_gradient_of_a_shared_power(gradient):
    h, power = torch.tensor(channels(4, 6)), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    options = {"gradient": gradient, "iterations": 100, "backend": "torch"}
    both = wmmse(h, power * torch.tensor([1, 0]), transmitters=[0, 0, 0, 0, 1, 1], **options).sum_rate
    alone = wmmse(h[:, :4], power, **options).sum_rate
    torch.testing.assert_close(torch.autograd.grad(both, power), torch.autograd.grad(alone, power), rtol=1e-3, atol=0)


def test_one_user_gets_equal_gain_beams_and_one_budget_is_the_total(backend):
    h, power = channels(3, 1, 6), np.arange(1.0, 7)
    rate = wmmse(h, power, transmitters=range(6), iterations=100, backend=backend).sum_rate
    np.testing.assert_allclose(rate, np.log2(1 + (abs(h[:, 0]) @ np.sqrt(power)) ** 2))
    h = channels(3, 4, 6)
    as_one_budget = wmmse(h, 5.0, transmitters=[0] * 6, init="matched", backend=backend)
    np.testing.assert_allclose(as_one_budget.precoder, wmmse(h, 5.0, init="matched").precoder, atol=1e-10)


def test_a_station_that_only_does_harm_switches_off(backend):
    solution = wmmse(
        [[10.0, 10.0], [10.0, 1.0]], 1.0, transmitters=[0, 1], serving=np.eye(2), iterations=50, backend=backend
    )
    np.testing.assert_allclose(abs(solution.precoder), [[1, 0], [0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("users", "antennas", "power", "best_known"),
    [(4, 4, 100, 19.412), (4, 4, 1000, 30.668), (8, 8, 1000, 59.572), (8, 4, 100, 23.544)],
)
@pytest.mark.sampled(7)
def test_best_is_within_a_percent_of_33_long_starts(users, antennas, power, best_known):
    h = standard_channels(500, users, antennas).astype(np.complex64)
    *named, best = (wmmse(h, power, init=init).sum_rate for init in ("matched", "rzf", "uniform", "greedy", "best"))
    np.testing.assert_array_equal(best, np.max(named, 0))
    assert 0.99 * best_known < best.mean() < best_known


def test_greedy_knows_who_serves_whom():
    greedy, restarts = (wmmse(IN_CELLS[:30], 1000.0, **CELLS, **how) for how in ({"init": "greedy"}, {"restarts": 16}))
    assert greedy.sum_rate.mean() == pytest.approx(restarts.sum_rate.mean(), rel=0.01)


def test_tol_does_not_stop_several_budgets_at_a_turning_point():
    solve = partial(wmmse, standard_channels(32, 4, 6), 1000.0, transmitters=range(6), iterations=20000)
    assert np.mean(solve().sum_rate - solve(tol=1e-4).sum_rate > 0.1) < 0.05


def test_a_uniform_start_that_nobody_hears_is_the_matched_beam(backend):
    h = np.array([[1, -1, 0], [0.1, 0.2, -0.3]])
    assert wmmse(h[:1], 3.0, init="uniform", backend=backend).sum_rate == pytest.approx(np.log2(7))
    assert wmmse(h, 30.0, init="uniform", iterations=200, backend=backend).sum_rate == pytest.approx(
        wmmse(h, 30.0, iterations=200).sum_rate, abs=1e-4
    )


def test_greedy_adds_the_user_who_raises_the_zero_forcing_rate_most():
    def rate(h, users):
        return reference.water_filling(
            np.sort(1 / np.linalg.inv(h[users] @ h[users].conj().T).diagonal().real)[::-1], 30
        )

    for h in channels(20, 5, 3):
        chosen, best = [], 0
        while (
            len(chosen) < 3 and (top := max((rate(h, [*chosen, k]), k) for k in range(5) if k not in chosen))[0] > best
        ):
            best, chosen = top[0], [*chosen, top[1]]
        assert wmmse(h, 30.0, init="greedy", iterations=0).sum_rate == pytest.approx(best)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transmitters": [0, 1]}, "each of the 6 antennas"),
        ({"transmitters": [1, 1, 1, 2, 2, 2]}, "from 0 without a gap"),
        ({"transmitters": 6}, "must list each antenna"),
        ({"transmitters": np.zeros(6)}, "whole number"),
        ({"power": np.ones(5)}, r"power\[..., None\]"),
        ({"serving": np.ones((4, 6))}, r"serving must have shape \[..., 6, 4\]"),
        ({"transmitters": None, "power": np.ones(6)}, "needs transmitters="),
        ({"init": None}, "got NoneType"),
        ({"serving": np.full((6, 4), 0.5)}, "true or false"),
    ],
)
def test_bad_input_gets_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        wmmse(**{"h": channels(5, 4, 6), "power": 1.0, "transmitters": range(6)} | change)
