"""What every solver of the family offers."""

from functools import partial

import numpy as np
import pytest
import torch
from reference import channels

from zosga_torch import power_control, wmmse, wmmse_mimo

pytestmark = pytest.mark.filterwarnings("ignore:using the slower", "ignore::DeprecationWarning")
SERVING = torch.tensor([[1, 1, 0], [0, 1, 1], [1, 0, 1]]) > 0
# Each with the axes of its channel and of its power.
SOLVERS = {
    "per antenna": (partial(wmmse, transmitters=range(6)), (4, 6), (6,)),
    "best": (partial(wmmse, init="best"), (4, 6), ()),
    "mimo cells": (partial(wmmse_mimo, transmitters=[0, 0, 1, 1, 2, 2], serving=SERVING), (3, 2, 6), (3,)),
    "mimo, fewer streams": (partial(wmmse_mimo, streams=2), (3, 3, 4), ()),
    "power control": (lambda h, *levels, **options: power_control(abs(h) ** 2, *levels, **options), (4, 4), (4,)),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
@pytest.mark.sampled(3)
def test_any_batch_axes_and_numpy_in_and_out(batch, solver, backend):
    solve, shape, _ = solver
    h = channels(*batch, *shape)
    solution = solve(h, 2.0, iterations=3, backend=backend)
    assert (type(solution.rates), solution.rates.shape, solution.iterations.shape) == (
        np.ndarray,
        (*batch, shape[0]),
        batch,
    )
    for index in np.ndindex(batch):
        np.testing.assert_allclose(solution.sum_rate[index], solve(h[index], 2.0, iterations=3).sum_rate)


@pytest.mark.parametrize("snr_db", [-60, 0, 30, 50, 80])
@pytest.mark.sampled(9)
def test_hard_inputs_in_physical_units(snr_db, solver, device):
    solve, shape, _ = solver
    h = channels(4, 20, *shape)
    h[1, :, 0], h[2], h[3, :, -1] = 0, 0, h[3, :, 0]
    h, power = torch.tensor(1e-8 * h, device=device), 100 * 10 ** (snr_db / 10)
    expected = solve(h, power, 1e-14, iterations=20, backend="torch").sum_rate.mean(1)
    assert (expected > 0).tolist() == [True, True, False, True]
    for dtype in (torch.complex64, torch.complex128):
        rate = solve(h.to(dtype), power, 1e-14, iterations=20, backend="fused").sum_rate
        assert rate.dtype == dtype.to_real()
        torch.testing.assert_close(rate.mean(1).double(), expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "best"])
def test_each_problem_stops_on_its_own(name, backend):
    solve, shape, _ = SOLVERS[name]
    solve = partial(solve, init="full" if name == "power control" else "matched")
    h = channels(9, *shape)
    history = np.array([solve(h, 3.0, iterations=n).sum_rate for n in range(31)])

    def stop(rates):
        """With several budgets, the rate must stay put for 3 iterations and a quarter of all."""
        moved_at = 0
        for n in range(1, 31):
            moved_at = n if abs(rates[n] - rates[moved_at]) >= 2e-2 else moved_at
            if n - moved_at >= (3 + n / 4 if name in ("per antenna", "mimo cells") else 1):
                break
        return n

    expected = [stop(rates) for rates in history.T]
    solution = solve(h, 3.0, iterations=30, tol=2e-2, backend=backend)
    assert len(set(expected)) > 2
    np.testing.assert_array_equal(solution.iterations, expected)
    np.testing.assert_allclose(solution.sum_rate, history[expected, range(9)])


@pytest.mark.parametrize(("gradient", "iterations"), [("unrolled", 2), ("analytic", 3000)])
@pytest.mark.sampled(3)
def test_both_gradients_are_finite_differences(gradient, iterations, solver):
    solve, shape, budgets = solver
    rng = np.random.default_rng(0)
    values = [channels(2, *shape), rng.uniform(0.5, 1, budgets), *rng.uniform(0.5, 2, (2, shape[0]))]

    def rate(h, power, noise, weights):
        return solve(h, power, noise, weights=weights, iterations=iterations, gradient=gradient).sum_rate

    assert torch.autograd.gradcheck(
        rate, [torch.tensor(x, requires_grad=True) for x in values], atol=1e-5, fast_mode=True
    )


def test_it_passes_through_torchs_transforms(solver):
    solve, shape, budgets = solver
    h, power = torch.tensor(channels(5, *shape)), 1 + torch.arange(5.0).view(5, *[1] * len(budgets)).expand(5, *budgets)
    expected = solve(h, power, iterations=2)
    torch.testing.assert_close(vars(torch.vmap(partial(solve, iterations=2))(h, power)), vars(expected))
    compiled = torch.compile(lambda h, power: solve(h, power, iterations=2), fullgraph=True, backend="eager")
    torch.testing.assert_close(vars(compiled(h, power)), vars(expected))
    traced = torch.jit.trace(lambda h, power: solve(h, power, iterations=2).rates, (h[:2], power[:2]))
    torch.testing.assert_close(traced(h, power), expected.rates)


def test_no_step_meets_the_host(solver):
    solve, shape, _ = solver
    h = torch.empty(5, *shape, dtype=torch.complex64, device="meta")
    assert solve(h, 1.0, iterations=1, check=False, backend="torch").rates.shape == (5, shape[0])


def test_tol_watches_the_weighted_rate(backend):
    h, weights = channels(9, 4, 6), [8, 0.1, 3, 0.5]
    history = np.array([wmmse(h, 3.0, weights=weights, init="matched", iterations=n).sum_rate for n in range(41)])
    expected = (abs(np.diff(history, axis=0)) < 2e-3).argmax(0) + 1
    assert len(set(expected)) > 3
    solution = wmmse(h, 3.0, weights=weights, init="matched", iterations=40, tol=2e-3, backend=backend)
    np.testing.assert_array_equal(solution.iterations, expected)


def test_best_never_ends_below_a_named_start(solver):
    solve, shape, _ = solver
    h, weights = channels(30, *shape), np.linspace(0.5, 2, shape[0])
    names = ("full", "greedy") if len(shape) == 2 and shape[0] == shape[1] else ("matched", "rzf", "uniform", "greedy")
    ends = [solve(h, 100.0, weights=weights, init=name).sum_rate for name in names]
    assert (solve(h, 100.0, weights=weights, init="best").sum_rate >= np.max(ends, 0)).all()


def test_a_billion_restarts_are_refused():
    with pytest.raises(ValueError, match="restarts"):
        wmmse(np.ones((2, 2)), 1.0, restarts=10**9)


def test_a_masked_entry_is_refused():
    h = np.ma.masked_array(channels(2, 3))
    assert wmmse(h, 1.0).sum_rate == wmmse(h.data, 1.0).sum_rate
    h[1, 2] = np.ma.masked
    for masked in (h, [h, h]):
        with pytest.raises(ValueError, match="h has masked entries"):
            wmmse(masked, 1.0)


def test_huge_input_is_solved_or_refused_at_once():
    with pytest.raises(ValueError, match="each of the 6 antennas; got 1000000000"):
        wmmse(channels(4, 6), 1.0, transmitters=range(10**9))
    with pytest.raises(ValueError, match="past the limit"):
        wmmse_mimo(torch.ones(1, 1, 1).expand(300, 300, 300), 1.0)
    h = channels(1, 300, 300, 2)
    solution = wmmse_mimo(h, 1.0, iterations=2, backend="torch")
    received = h[0, 7] @ np.concatenate(solution.precoder[0], 1)
    with_all, without = (np.linalg.svd(x)[1] ** 2 for x in (received, np.delete(received, [14, 15], 1)))
    assert solution.rates[0, 7] == pytest.approx(np.log2(1 + with_all).sum() - np.log2(1 + without).sum())
