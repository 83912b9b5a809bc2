"""`min_power` and `max_min_sinr`."""

import numpy as np
import pytest
import torch

from zosga_torch import max_min_sinr, min_power, sinr


def channels(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return torch.from_numpy((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5)


def textbook_power(h, targets, noise):
    """λ_k = 1 / ((1 + 1/γ_k) g_k (I + Σ λ_j g_jᴴ g_j)⁻¹ g_kᴴ), in the antennas' space. The power is Σ λ."""
    g = h / noise.sqrt()[:, None]
    duals = torch.zeros(len(h), dtype=torch.float64)
    for _ in range(1500):
        inverse = torch.linalg.inv(torch.eye(h.shape[1]) + g.mH @ (duals[:, None] * g))
        duals = 1 / ((1 + 1 / targets) * (g @ inverse @ g.mH).diagonal().real)
    return duals.sum()


def test_the_values_of_a_cone_program(backend, dtype):
    h = channels(200, 4, 6).to(dtype.to_complex()).requires_grad_()
    least = min_power(h, 10.0, backend=backend)
    level = max_min_sinr(h, 10.0, backend=backend).sinr.amin(-1)
    assert least.power.dtype == level.dtype == dtype
    assert least.power[:3].tolist() == pytest.approx([19.148723, 43.457255, 14.059757], rel=1e-6)
    assert level[:3].tolist() == pytest.approx([5.400262, 3.001154, 7.222575], rel=1e-6)
    assert [least.power.mean().item(), level.mean().item()] == pytest.approx([17.952142, 7.101595], rel=1e-6)
    norms = [torch.autograd.grad(x[0], h)[0].norm().item() / 2 for x in (least.power, level)]
    assert norms == pytest.approx([12.467089, 3.154517], rel=1e-5)
    assert least.iterations.max() <= 8


@pytest.mark.parametrize(("users", "antennas", "scale"), [(4, 6, 1), (5, 3, 0.1)])
def test_unequal_targets_and_noises_against_the_textbook_iteration(users, antennas, scale, backend):
    h = channels(3, users, antennas, seed=1)
    targets = scale * torch.tensor([4.0, 0.5, 9, 2, 6], dtype=torch.float64)[:users]
    noise = torch.tensor([1.0, 0.2, 3, 0.7, 2], dtype=torch.float64)[:users]
    solution = min_power(h, targets, noise, backend=backend)
    torch.testing.assert_close(solution.power[0], textbook_power(h[0], targets, noise))
    torch.testing.assert_close(sinr(h, solution.precoder, noise), targets.expand(3, -1))
    torch.testing.assert_close(solution.precoder.abs().square().sum((1, 2)), solution.power)
    fair = max_min_sinr(h, solution.power, noise, weights=7 * targets, backend=backend)
    torch.testing.assert_close(sinr(h, fair.precoder, noise), targets.expand(3, -1))
    torch.testing.assert_close(fair.rates, (1 + fair.sinr).log2())


@pytest.mark.parametrize("power", [1e-2, 10, 1e3, 1e5])
@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_users_with_similar_channels_and_unequal_weights_are_balanced(shape, power, backend):
    h = channels(50, *shape, seed=2) * torch.logspace(-1, 1, shape[0])[:, None]
    h[:, 1] = h[:, 0] + 1e-2 * h[:, 1]
    weights = torch.tensor([0.1, 8, 1, 3, 0.5], dtype=torch.float64)[: shape[0]]
    solution = max_min_sinr(h, power, weights=weights, backend=backend)
    ratios = sinr(h, solution.precoder) / weights
    assert (ratios.amax(-1) / ratios.amin(-1)).max() < 1 + 1e-6
    again = min_power(h, solution.sinr, max_power=2 * power, backend=backend)
    torch.testing.assert_close(again.power, torch.full_like(again.power, power), rtol=1e-4, atol=0)


def test_feasibility_is_judged_rightly_near_the_limit(backend, dtype):
    # With more users than antennas, equal targets are feasible if and only if γ < M / (K − M).
    h = channels(200, 5, 3).to(dtype.to_complex())
    assert min_power(h, 1.5 * 0.999, backend=backend).feasible.all()
    assert not min_power(h, 1.5 * 1.001, backend=backend).feasible.any()
    needed = min_power(h, 1.0, backend=backend).power
    assert min_power(h, 1.0, max_power=needed * 1.0001, backend=backend).feasible.all()
    assert not min_power(h, 1.0, max_power=needed * 0.9999, backend=backend).feasible.any()


def test_an_infeasible_problem_spoils_neither_the_others_nor_their_gradients(backend):
    h = channels(4, 4, 6)
    h[1, 2] = 0
    h[2, 1] = h[2, 0]
    h.requires_grad_()
    solution = min_power(h, 10.0, backend=backend)
    assert solution.feasible.tolist() == [True, False, False, True]
    assert solution.power[1:3].tolist() == [torch.inf] * 2
    assert not solution.precoder[1:3].any()
    alone = min_power(h[[0, 3]], 10.0, backend=backend)
    gradients = [torch.autograd.grad(x.power.sum() + x.precoder.real.sum(), h)[0] for x in (solution, alone)]
    torch.testing.assert_close(*gradients)


def test_a_zero_target_or_a_zero_channel_leaves_the_other_users_alone(backend):
    h = channels(3, 4, 6)
    h[:, 3] *= torch.tensor([1, 0, 0])[:, None]
    fewer = min_power(h[:, :3], 5.0, backend="torch")
    torch.testing.assert_close(min_power(h, [5.0, 5, 5, 0], backend=backend).power, fewer.power)
    fair = max_min_sinr(h, fewer.power, backend=backend)
    assert fair.sinr[1:].flatten().tolist() == pytest.approx([5, 5, 5, 0] * 2)
    assert min_power(0 * h, 0.0, backend=backend).power.tolist() == [0] * 3
    assert not max_min_sinr(h, 0.0, backend=backend).precoder.any()
    assert not max_min_sinr(0 * h, 1.0, backend=backend).sinr.any()


@pytest.mark.parametrize("shape", [(3, 4), (3, 2)])
def test_all_derivatives_against_finite_differences(shape):
    h = channels(2, *shape, seed=3).requires_grad_()
    targets, noise, power = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([0.4, 1.1, 0.7], [1, 0.5, 2], [3.0, 8])
    )

    def least(h, targets, noise):
        solution = min_power(h, targets, noise, backend="torch")
        return solution.power, solution.sinr, solution.precoder

    def fair(h, targets, noise, power):
        solution = max_min_sinr(h, power, noise, weights=targets, backend="torch")
        return solution.power, solution.sum_rate, solution.precoder

    options = {"eps": 1e-4, "atol": 1e-3, "rtol": 1e-3, "fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(least, (h, targets, noise), **options)
    assert torch.autograd.gradcheck(fair, (h, targets, noise, power), **options)


def test_numpy_arrays_and_batch_axes_in_watts():
    h = 1e-5 * channels(2, 1, 4, 6).numpy().astype(np.complex64)
    solution = min_power(h, np.array([1.0, 10, 100])[:, None], 1e-11)
    assert isinstance(solution.power, np.ndarray)
    assert solution.precoder.shape == (2, 3, 6, 4)
    assert solution.power[1, 1] == pytest.approx(min_power(1e5 * h[1, 0], 10.0).power / 10, rel=1e-5)
    assert max_min_sinr(h[:0], 1.0).sinr.shape == (0, 1, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: min_power(h, -3.0), "not in dB"),
        (lambda h: min_power(h, [1.0, 2, 3]), r"sinr must broadcast against \[..., 4\]"),
        (lambda h: min_power(h * torch.nan, 1.0), "h must be finite"),
        (lambda h: min_power(h, 1.0, 0.0), "noise"),
        (lambda h: min_power(h, 1.0, max_power=[1.0, 2]), "max_power has batch axes"),
        (lambda h: min_power(h, 1.0, max_power=-1), "max_power must be"),
        (lambda h: max_min_sinr(h[0, 0], 1.0), "users, antennas"),
        (lambda h: max_min_sinr(h, 1.0, weights=[1, 2]), "weights must broadcast"),
        (lambda h: max_min_sinr(h[0, :1, :1].expand(10**5, 1), 1.0), "past the limit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(channels(3, 4, 6))


@pytest.mark.parametrize("users", [4, 6])
@pytest.mark.sampled(2)
def test_users_on_one_line_share_an_sinr_of_one_at_any_snr_or_are_refused(users, backend):
    h = torch.as_tensor(channels(60, users, 4))
    h[:, 1] = (0.5 + 0.2j) * h[:, 0]
    for snr_db in (80, 100, 110):
        solution = max_min_sinr(h, 10 ** (snr_db / 10), backend=backend)
        np.testing.assert_allclose(solution.sinr.amin(-1), 1, rtol=2e-3)
    with pytest.raises(ValueError, match="past double precision"):
        max_min_sinr(h, 1e15, backend=backend)
    unchecked = max_min_sinr(h, 1e15, backend=backend, check=False)
    assert (unchecked.sinr[unchecked.feasible] > 0.98).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda h: min_power(h, [2.0, 0.5], [1.0, 3.0]).power,
        lambda h: min_power(h, 2.0).precoder.abs(),
        lambda h: max_min_sinr(h, 10.0).sinr,
        lambda h: max_min_sinr(h, 10.0, weights=[1.0, 3.0]).precoder.abs(),
    ],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.sampled(2)
def test_forward_mode_and_second_derivatives_are_finite_differences(function):
    symmetric = [[1, 0.5, 0.2], [0.5, 1, 0.2]]  # its start is its optimum
    h = torch.tensor(np.stack([np.asarray(channels(2, 3)), symmetric]), requires_grad=True)
    assert torch.autograd.gradcheck(function, h, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, h, fast_mode=True)
    (expected,) = torch.autograd.grad(function(h).sum(), h)
    torch.testing.assert_close(torch.func.grad(lambda x: function(x).sum())(h.detach()), expected)


@pytest.mark.parametrize("solve", [min_power, max_min_sinr])
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # of the checks of shapes
@pytest.mark.slow
def test_a_trace_serves_other_values_of_its_shape(solve):
    def value(h):
        solution = solve(h, 3.0)
        return solution.power + solution.sum_rate

    easy = torch.eye(3, 4, dtype=torch.complex128).repeat(7, 1, 1)
    hard = channels(7, 3, 4).requires_grad_()
    expected = value(hard)
    (gradient,) = torch.autograd.grad(expected.sum(), hard)
    found = torch.jit.trace(value, easy, check_trace=False)(hard)
    torch.testing.assert_close((found, *torch.autograd.grad(found.sum(), hard)), (expected, gradient))
