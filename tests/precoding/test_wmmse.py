"""What the solver computes. test_wmmse_inputs.py has what it accepts."""

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import channels

from zosga_torch import d_matrix, matched_filter, regularized_zero_forcing, sum_rate, wmmse

SHAPES = [(4, 6), (2, 2), (5, 3), (1, 3), (3, 1)]
BACKENDS, UPDATES = ["torch", "fused"], ["closed_form", "bisection"]


@st.composite
def problems(draw):
    users, antennas = draw(st.sampled_from(SHAPES[:3]))
    seed = draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    return {
        "h": channels(3, users, antennas, seed=seed),
        "power": 10 ** draw(st.floats(-2, 3)),
        "noise": rng.uniform(0.3, 3, users),
        "weights": rng.uniform(0.1, 4, users),
        "backend": draw(st.sampled_from(BACKENDS)),
        "update": draw(st.sampled_from(UPDATES)),
    }


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("init", ["matched", "uniform"])
@pytest.mark.sampled(9)
def test_a_plain_numpy_loop_agrees(shape, update, init, backend):
    rng = np.random.default_rng(1)
    h, power = channels(3, *shape), np.array([0.5, 4.0, 30.0])
    noise, weights = rng.uniform(0.5, 2, (2, 3, shape[0]))
    solution = wmmse(h, power, noise, weights=weights, iterations=6, init=init, update=update, backend=backend)
    for b in range(3):
        start = h[b].conj().T / np.sqrt(noise[b]) if init == "matched" else np.ones(shape[::-1])
        w = reference.wmmse(h[b], power[b], noise[b], weights[b], start, 6, update)
        np.testing.assert_allclose(solution.precoder[b], w, atol=2e-4 if update == "bisection" else 1e-9)
        np.testing.assert_allclose(solution.rates[b], reference.rates(h[b], solution.precoder[b], noise[b]), atol=1e-12)
    np.testing.assert_allclose(solution.sum_rate, (weights * solution.rates).sum(-1))


@given(problems(), st.sampled_from(["matched", "rzf", "uniform"]))
def test_the_rate_never_falls(problem, init):
    rates = [wmmse(**problem, init=init, iterations=n).sum_rate for n in range(6)]
    assert np.diff(rates, axis=0).min() > -1e-8


@given(problems())
def test_the_budget_holds_with_unequal_weights(problem):
    np.testing.assert_allclose((abs(wmmse(**problem, iterations=4).precoder) ** 2).sum((1, 2)), problem["power"])


@given(problems(), st.floats(-9, 6))
def test_scaling_channel_and_noise_changes_nothing(problem, exponent):
    scaled = problem | {"h": problem["h"] * 10**exponent, "noise": problem["noise"] * 100**exponent}
    np.testing.assert_allclose(
        wmmse(**scaled, iterations=5).precoder, wmmse(**problem, iterations=5).precoder, atol=1e-7
    )


@given(problems(), st.randoms())
def test_permuting_users_permutes_the_result(problem, random):
    order = random.sample(range(len(problem["noise"])), len(problem["noise"]))
    permuted = problem | {
        "h": problem["h"][:, order],
        "noise": problem["noise"][order],
        "weights": problem["weights"][order],
    }
    expected = wmmse(**problem, iterations=5).precoder[..., order]
    np.testing.assert_allclose(wmmse(**permuted, iterations=5).precoder, expected, atol=1e-7)


@given(st.integers(0, 1000), st.floats(-3, 5), st.sampled_from(BACKENDS))
def test_one_user_gets_the_matched_filter(seed, exponent, backend):
    h, power = channels(1, 3, seed=seed), 10**exponent
    solution = wmmse(h, power, backend=backend)
    np.testing.assert_allclose(solution.precoder, np.sqrt(power) * h.conj().T / np.linalg.norm(h))
    np.testing.assert_allclose(solution.sum_rate, np.log2(1 + power * np.linalg.norm(h) ** 2))


@given(st.integers(0, 1000))
def test_orthogonal_users_get_water_filling(seed):
    gains, weights = np.random.default_rng(seed).uniform(0.1, 2, (2, 4))
    h = np.sqrt(gains)[:, None] * np.linalg.qr(channels(6, 4, seed=seed))[0].T
    low, high = 0, 100
    for _ in range(60):
        powers = np.maximum(weights * (low + high) / 2 - 1 / gains, 0)
        low, high = (low, (low + high) / 2) if powers.sum() > 3 else ((low + high) / 2, high)
    solution = wmmse(h, 3.0, weights=weights, iterations=5000)
    np.testing.assert_allclose((abs(solution.precoder) ** 2).sum(0), powers, atol=2e-3)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("shape", SHAPES[:3])
def test_a_converged_point_meets_the_kkt_conditions(shape, update, backend):
    h, weights = torch.tensor(channels(4, *shape)), torch.linspace(0.5, 2, shape[0], dtype=torch.float64)
    w = wmmse(
        h, 2.0, weights=weights, iterations=2000, tol=1e-13, update=update, backend=backend
    ).precoder.requires_grad_()
    (gradient,) = torch.autograd.grad(sum_rate(h, w, weights=weights).sum(), w)
    multiplier = (gradient * w.conj()).real.sum((1, 2), keepdim=True) / 2.0
    assert (multiplier > 0).all()
    assert (gradient - multiplier * w).abs().max() < 1e-5


def test_starts_are_the_linear_precoders_and_warm_starts_continue(backend):
    h = channels(11, 4, 6)
    for name, linear in (("matched", matched_filter), ("rzf", regularized_zero_forcing)):
        np.testing.assert_allclose(wmmse(h, 5.0, init=name, iterations=0, backend=backend).precoder, linear(h, 5.0))
        halfway = wmmse(h, 5.0, init=7 * linear(h, 5.0), iterations=3, backend=backend).precoder
        continued = wmmse(h, 5.0, init=halfway, iterations=4, backend=backend).precoder
        np.testing.assert_allclose(
            continued, wmmse(h, 5.0, init=name, iterations=7, backend=backend).precoder, atol=1e-10
        )


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_each_problem_stops_on_its_own(shape, backend):
    h = channels(13, *shape)
    history = [wmmse(h, 10.0, init="matched", iterations=n, backend=backend) for n in range(16)]
    is_small = abs(np.diff([solution.sum_rate for solution in history], axis=0)) < 5e-3
    expected = np.where(is_small.any(0), is_small.argmax(0) + 1, 15)
    solution = wmmse(h, 10.0, init="matched", iterations=15, tol=5e-3, backend=backend)
    assert len(set(expected)) > 3
    np.testing.assert_array_equal(solution.iterations, expected)
    np.testing.assert_allclose(solution.precoder, [history[n].precoder[b] for b, n in enumerate(expected)], atol=1e-12)


def test_restarts_are_seeded_and_keep_the_best(backend):
    h, state = channels(40, 5, 3), torch.get_rng_state()
    one, few, many = (wmmse(h, 300.0, init="matched", restarts=n, backend=backend) for n in (1, 4, 9))
    assert (few.sum_rate >= one.sum_rate).all()
    assert (many.sum_rate >= few.sum_rate).all()
    assert many.sum_rate.mean() > one.sum_rate.mean() + 0.3
    np.testing.assert_allclose(sum_rate(h, many.precoder), many.sum_rate)
    np.testing.assert_allclose(
        wmmse(h[7:9], 300.0, init="matched", restarts=9, backend=backend).sum_rate, many.sum_rate[7:9]
    )
    assert not np.allclose(wmmse(h, 300.0, init="matched", restarts=9, seed=1, backend=backend).sum_rate, many.sum_rate)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
def test_gradcheck(shape):
    def outputs(h, power, noise, weights):
        solution = wmmse(h, power, noise, weights=weights, iterations=3, backend="torch")
        return solution.precoder, solution.sum_rate

    inputs = [channels(*shape), 2.0, np.linspace(0.5, 1, shape[0]), np.linspace(1, 2, shape[0])]
    assert torch.autograd.gradcheck(outputs, [torch.tensor(np.array(x), requires_grad=True) for x in inputs])


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_gradients_are_finite_with_users_switched_off(shape, dtype):
    h = torch.tensor(channels(3, *shape), dtype=dtype.to_complex())
    h[0, 0], h[1, 0], h[2] = 0, 1e-3 * h[1, 0], 0
    weights = [1, 0, *[1] * (shape[0] - 2)]
    solution = wmmse(h.requires_grad_(), 1.0, weights=weights, iterations=300, backend="torch")
    solution.sum_rate.sum().backward()
    assert not solution.rates[:, :2].any()
    # At a converged point only the explicit dependence on H is left.
    expected = 2 * d_matrix(h.detach(), solution.precoder.detach(), weights=weights)
    torch.testing.assert_close(h.grad, expected, atol=1e-4, rtol=0)


def hard_channels(shape):
    h = channels(5, 40, *shape)
    h[1, :, 0], h[2], h[3, :, -1], h[4, :, -1] = 0, 0, h[3, :, 0], (0.6 + 0.3j) * h[4, :, 0]
    return 1e-8 * h


@pytest.mark.parametrize("snr_db", [-60, 0, 30, 50, 80])
@pytest.mark.parametrize(("shape", "update"), [*[(shape, "closed_form") for shape in SHAPES], ((2, 2), "bisection")])
@pytest.mark.sampled(9)
def test_hard_inputs_in_physical_units(shape, update, snr_db, device):
    h, power = torch.tensor(hard_channels(shape), device=device), 100 * 10 ** (snr_db / 10)
    reference_solution = wmmse(h, power, 1e-14, update=update, backend="torch")
    expected = reference_solution.sum_rate.mean(1)
    others = [(torch.complex64, "torch"), (torch.complex64, "fused"), (torch.complex128, "fused")]
    solutions = [wmmse(h.to(dtype), power, 1e-14, update=update, backend=backend) for dtype, backend in others]
    for solution in (reference_solution, *solutions):
        assert (solution.precoder.abs().square().sum((-1, -2)) <= power * (1 + 1e-5)).all()
        torch.testing.assert_close(solution.sum_rate.mean(1).double(), expected, rtol=0.02, atol=0)
        achieved = sum_rate(h, solution.precoder, 1e-14).mean(1)
        torch.testing.assert_close(achieved, expected, rtol=0.02, atol=0)


def test_of_two_users_with_one_channel_one_is_served(backend):
    h = channels(1, 2).repeat(2, 0).astype(np.complex64)
    np.testing.assert_allclose(
        wmmse(h, 1e4, backend=backend).sum_rate, np.log2(1 + 1e4 * np.linalg.norm(h[0]) ** 2), rtol=1e-4
    )


@pytest.mark.parametrize("bad", [0, np.nan, np.inf, 1e6])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_bad_problem_never_changes_its_neighbours(bad, tol, backend):
    h = channels(21, 4, 6).astype(np.complex64)
    spoiled = h.copy()
    with np.errstate(invalid="ignore"):
        spoiled[5] *= bad
    clean, other = (wmmse(x, 10.0, tol=tol, backend=backend, check=False) for x in (h, spoiled))
    np.testing.assert_array_equal(np.delete(other.precoder, 5, 0), np.delete(clean.precoder, 5, 0))
    assert np.isfinite(other.sum_rate[5]) == np.isfinite(bad)


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
@pytest.mark.parametrize(("faint", "scale"), [("channel", 1e-20), ("start", 1e-30), ("start", 1e-45)])
def test_the_only_user_who_counts_may_start_out_faint(faint, scale, kind):
    """As after a warm start with other weights. That user then gets all the power, in a matched beam."""
    h = channels(20, 4, 6).astype(kind)
    start = h.conj().swapaxes(1, 2).astype(np.complex128)
    if faint == "channel":
        h[:, 0] *= scale
    else:
        start[..., 0] *= scale if kind == np.complex128 else max(scale, 1e-30)
    beams = wmmse(h, 0.3, weights=[1, 0, 0, 0], init=start, backend="fused").precoder
    own = h[:, 0].astype(np.complex128)
    np.testing.assert_allclose(abs((own * beams[..., 0]).sum(1)), 0.3**0.5 * np.linalg.norm(own, axis=1), rtol=1e-5)
