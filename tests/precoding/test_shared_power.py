"""One budget for a batch axis is the plain problem of a block-diagonal channel, and with one antenna water-filling."""

import numpy as np
import pytest
import reference
import torch
from reference import channels
from scipy.linalg import block_diag

from zosga_torch import sum_rate, wmmse, wmmse_mimo

WEIGHTS, NOISE = np.array([1, 2.5, 0.7]), np.array([1, 0.5, 2])


def uneven(*shape):
    """`[problems, 3 subcarriers, ...]`, of unequal strength."""
    return channels(shape[0], 3, *shape[1:]) * np.array([1, 0.3, 2]).reshape(3, *[1] * (len(shape) - 1))


@pytest.mark.parametrize("snr_db", [-10, 0, 10, 30])
def test_one_antenna_is_water_filling(snr_db, backend):
    h, power = channels(40, 16, 1, 1), 10 ** (snr_db / 10)
    best = np.array([reference.water_filling(np.sort(abs(x.ravel()) ** 2)[::-1], 16 * power) / 16 for x in h])
    solution = wmmse(h, power, shared_power=True, backend=backend)
    assert 0 <= (best - solution.sum_rate.mean(1)).mean() < 1e-3
    np.testing.assert_allclose((abs(solution.precoder) ** 2).mean((1, 2, 3)), power)
    assert (solution.sum_rate.mean(1) >= wmmse(h, power, backend=backend).sum_rate.mean(1) - 1e-12).all()


@pytest.mark.sampled(2)
def test_one_user_with_two_antennas_fills_the_modes_of_all_subcarriers(backend):
    h = uneven(5, 1, 2, 4)
    modes = np.sort(np.linalg.svd(h, compute_uv=False).reshape(5, -1) ** 2)[:, ::-1]
    solution = wmmse_mimo(h, 0.4, shared_power=True, iterations=400, backend=backend)
    np.testing.assert_allclose(solution.sum_rate.sum(1), [reference.water_filling(x, 1.2) for x in modes], atol=1e-4)


@pytest.mark.parametrize(("antennas", "update"), [(4, "closed_form"), (2, "closed_form"), (2, "bisection")])
def test_it_is_the_textbook_on_a_block_diagonal_channel(antennas, update, backend):
    h, start = uneven(3, 3, antennas), channels(3, 3, antennas, 3, seed=1) * np.array([1, 2, 0.5])[:, None, None]
    powers = np.array([[2.0], [0.3], [9]])
    options = {"weights": WEIGHTS, "init": start, "iterations": 4, "update": update, "backend": backend}
    ours = wmmse(h, powers, NOISE, shared_power=True, **options)
    for b in range(3):
        levels = 3 * powers[b, 0], np.tile(NOISE, 3), np.tile(WEIGHTS, 3)
        expected = reference.wmmse(block_diag(*h[b]), *levels, block_diag(*start[b]), 4, update)
        np.testing.assert_allclose(block_diag(*ours.precoder[b]), expected, atol=1e-6)
    np.testing.assert_allclose(ours.sum_rate, sum_rate(h, ours.precoder, NOISE, weights=WEIGHTS))


def test_each_transmitter_pools_its_own_budget(backend):
    h, start, serving = uneven(1, 3, 4)[0], channels(3, 4, 3, seed=1), np.array([[1, 1, 0], [0, 1, 1]])
    options = {"iterations": 6, "backend": backend}
    ours = wmmse(
        h, [2, 0.5], NOISE, transmitters=[0, 0, 1, 1], serving=serving, init=start, shared_power=True, **options
    )
    whole = {"transmitters": [0, 0, 1, 1] * 3, "serving": np.tile(serving, 3), "init": block_diag(*start)}
    expected = wmmse(block_diag(*h), [6, 1.5], np.tile(NOISE, 3), iterations=6, backend="torch", **whole)
    np.testing.assert_allclose(block_diag(*ours.precoder), expected.precoder, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"init": "best"}, {"tol": 1e-3, "iterations": 99}, {"restarts": 3}, {"init": "uniform", "iterations": 0}],
    ids=str,
)
@pytest.mark.parametrize(("solver", "shape"), [(wmmse, (3, 4)), (wmmse_mimo, (1, 2, 4))])
def test_starts_and_stops_are_those_of_all_subcarriers_together(solver, shape, options):
    h = uneven(9, *shape)
    h[0, 1] = 0
    fused, plain = (solver(h, 3, shared_power=True, backend=name, **options) for name in ("fused", "torch"))
    np.testing.assert_allclose(fused.sum_rate.mean(1), plain.sum_rate.mean(1), atol=1e-7)
    np.testing.assert_allclose((abs(fused.precoder) ** 2).reshape(9, -1).sum(1), 9)
    assert (fused.iterations == fused.iterations[:, :1]).all()


def test_single_precision_hands_a_strong_subcarrier_to_double():
    h = uneven(11, 4, 6) * np.array([1, 1, 1e4])[:, None, None]
    single = wmmse(h.astype(np.complex64), 5, shared_power=True, backend="fused")
    np.testing.assert_allclose(single.rates, wmmse(h, 5, shared_power=True, backend="torch").rates, atol=2e-3)


@pytest.mark.parametrize(("solver", "shape"), [(wmmse, (3, 4)), (wmmse_mimo, (1, 2, 4))])
@pytest.mark.sampled(2)
def test_both_gradients_are_the_slope_of_the_mean_rate(solver, shape):
    h, nudge = torch.tensor(uneven(2, *shape)), torch.tensor(channels(2, 3, *shape, seed=2))
    power, noise = torch.tensor([[0.5], [1.0]]).double(), torch.tensor(NOISE[: shape[0]])

    def rate(h, power, noise, **options):
        return solver(h, power, noise, shared_power=True, iterations=300, **options).sum_rate.mean()

    slope = (rate(h + 1e-6 * nudge, power + 2e-6, noise - 3e-6) - rate(h, power, noise)) / 1e-6
    for gradient in ("unrolled", "analytic"):
        leaves = [x.clone().requires_grad_() for x in (h, power, noise)]
        backend = "torch" if gradient == "unrolled" else "fused"
        of_h, of_power, of_noise = torch.autograd.grad(rate(*leaves, gradient=gradient, backend=backend), leaves)
        found = (of_h.conj() * nudge).real.sum() + 2 * of_power.sum() - 3 * of_noise.sum()
        assert float(found) == pytest.approx(float(slope), rel=1e-3)


def test_the_first_watt_goes_to_the_best_subcarrier():
    h, power = torch.tensor([1.0, 3, 2]).view(3, 1, 1), torch.zeros((), requires_grad=True)
    wmmse(h, power, shared_power=True, gradient="analytic").sum_rate.mean().backward()
    assert float(power.grad) == pytest.approx(9 / np.log(2))


def test_vmap_does_not_pool_its_own_axis():
    h = torch.tensor(uneven(4, 3, 4))
    mapped = torch.vmap(lambda x: wmmse(x, 2.0, shared_power=True).sum_rate)
    torch.testing.assert_close(mapped(h), wmmse(h, 2.0, shared_power=True).sum_rate)
    with pytest.raises(ValueError, match="subcarriers, users, antennas"):
        mapped(h[:, 0])


def test_what_has_no_meaning_is_refused():
    h = torch.tensor(uneven(3, 3, 4), requires_grad=True)
    with pytest.raises(ValueError, match=r"power\[\.\.\., None\]"):
        wmmse(h, [1, 2, 3], shared_power=True)
    with pytest.raises(ValueError, match="not single subcarriers"):
        wmmse(h, 1, shared_power=True, gradient="analytic").sum_rate[:, 0].sum().backward()
