"""WMMSE as CUDA source with a thread for each user, held to torch."""

import numpy as np
import pytest
import torch
from reference import channels

from zosga_torch import wmmse


@pytest.mark.slow
def test_a_team_hands_a_hard_problem_to_double_and_stops_on_its_own(emulated_gpu):
    h, options = (
        channels(9, 4, 6).astype(np.complex64),
        {"power": np.logspace(0, 8, 9), "tol": 1e-2, "backend": "fused"},
    )
    expected = wmmse(h, **options)
    emulated_gpu()
    np.testing.assert_array_equal(wmmse(h, **options).iterations, expected.iterations)
    np.testing.assert_allclose(wmmse(h, **options).rates, expected.rates, atol=1e-3)


@pytest.mark.parametrize("size", [(4, 6), (5, 3)])
@pytest.mark.sampled(2)
def test_the_backward_pass_of_a_warp_whose_problems_stop_at_different_times(size, emulated_gpu):
    def gradient(backend):
        h = torch.tensor(channels(11, *size), requires_grad=True)
        found = wmmse(h, np.logspace(-1, 2, 11), tol=1e-4, iterations=40, init="matched", backend=backend)
        assert found.iterations.min() < 32 < found.iterations.max()  # the longest go in two stretches
        return torch.autograd.grad(found.rates[:, 1].sum() + found.precoder.abs().sum(), h)

    expected = gradient("torch")
    emulated_gpu()
    torch.testing.assert_close(gradient("fused"), expected, rtol=1e-6, atol=1e-7)


def solved(h, **options):
    h = h.clone().requires_grad_()
    users = h.shape[-2]
    levels = {"noise": torch.linspace(0.5, 2, users), "weights": torch.linspace(2, 1, users)}
    solution = wmmse(h, **{"power": 3.0, "iterations": 3} | levels | options, gradient="analytic")
    return vars(solution), torch.autograd.grad(solution.sum_rate.sum(), h)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        *[((9, 11), {"init": init}) for init in ("auto", "matched", "rzf", "uniform", "greedy", "given")],
        *[((9, 11), {"init": init, "iterations": 0}) for init in ("matched", "rzf", "uniform", "given")],
        ((9, 11), {"init": "matched", "tol": 0.05, "iterations": 30}),
        ((3, 5), {"init": "rzf", "shared_power": True}),
        pytest.param((3, 5), {"init": "matched", "update": "bisection"}, marks=pytest.mark.slow),
        pytest.param((33, 40), {"init": "auto"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.sampled(7)
def test_a_team_that_holds_neither_h_nor_w_gives_torchs_solution(size, options, emulated_gpu):
    h = torch.tensor(channels(5, *size))
    h[0, 1] = 0
    h[1, 0, -1] -= h[1, 0].sum()  # this user hears nothing of a uniform beam
    if options["init"] == "given":
        options = options | {"init": h.flip(0).mT + 0.3}
    expected = solved(h, **options, backend="torch")
    emulated_gpu()
    torch.testing.assert_close(solved(h, **options, backend="fused"), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1.0])
@pytest.mark.slow
def test_in_single_precision_it_is_right_at_any_snr(scale, emulated_gpu):
    h = scale * torch.tensor(channels(8, 9, 11), dtype=torch.complex64)
    h[:, 1] = h[:, 0] + 0.03 * h[:, 1]
    options = {"power": torch.logspace(-4, 10, 8) / scale**2, "init": "matched"}
    expected = wmmse(h, **options, backend="torch")
    emulated_gpu()
    torch.testing.assert_close(wmmse(h, **options, backend="fused").rates, expected.rates, rtol=1e-3, atol=1e-4)
