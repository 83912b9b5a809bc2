"""The backward kernel, against autograd through the torch code."""

import pytest
import torch
from reference import channels

from zosga_torch import wmmse

PROBLEMS = 11


def inputs_of(users, antennas, snr_db=10, has_start=False):
    h = torch.tensor(channels(PROBLEMS, users, antennas))
    h[0], h[1, 0], h[2, -1] = 0, 0, h[2, 0]
    levels = 0.5 + torch.tensor(channels(3, PROBLEMS, users, seed=1)).abs()
    inputs = {"h": h, "power": levels[0, :, 0] * 10 ** (snr_db / 10), "noise": levels[1, 0], "weights": levels[2]}
    inputs["noise"][-1] = inputs["noise"][0]  # so that the twins stay twins
    if has_start:
        inputs["init"] = torch.tensor(channels(PROBLEMS, antennas, users, seed=2))
    return {name: x.clone().requires_grad_() for name, x in inputs.items()}


def loss_of(inputs, backend, **options):
    solution = wmmse(**inputs, backend=backend, **options)
    towards = torch.tensor(channels(*solution.precoder.shape, seed=3))
    of_precoder = (solution.precoder * towards / inputs["power"].sqrt().detach()[:, None, None]).real.sum()
    return solution.sum_rate.square().sum() + (solution.rates * towards[:, 0].imag).sum() + of_precoder


@pytest.mark.parametrize("size", [(4, 6), (5, 3)], ids=str)
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        ({}, {}),
        ({"snr_db": -30}, {}),
        ({"snr_db": 50}, {}),
        ({"has_start": True}, {}),
        ({"has_start": True}, {"iterations": 0}),
        ({}, {"iterations": 70}),
        ({}, {"iterations": 100, "tol": 1e-3}),
        ({}, {"init": "greedy"}),
        ({}, {"init": "rzf", "restarts": 2, "iterations": 3}),
    ],
    ids=str,
)
def test_every_gradient_is_autograds(size, problem, options):
    inputs = inputs_of(*size, **problem)
    ours, theirs = (
        torch.autograd.grad(loss_of(inputs, backend, **options), list(inputs.values()))
        for backend in ("fused", "torch")
    )
    for found, expected in zip(ours, theirs, strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-6 * float(expected.abs().max()))


@pytest.mark.slow
def test_single_precision_agrees_to_its_rounding_and_an_output_may_be_changed_in_place():
    h = torch.tensor(channels(2, 7, 4, 6)).to(torch.complex64).requires_grad_()
    ours, theirs = (
        torch.autograd.grad(wmmse(h, 10.0, backend=backend).rates.mul_(2).amin(-1).sum(), h)[0]
        for backend in ("fused", "torch")
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4)


def test_second_derivatives_and_batched_gradients_go_through_torch():
    h = torch.tensor(channels(4, 6)).requires_grad_()
    power = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)

    def derivatives(backend):
        rates = wmmse(h * power, power, iterations=3, backend=backend).rates
        jacobian = torch.autograd.grad(rates, h, torch.eye(4).double(), is_grads_batched=True, retain_graph=True)
        (first,) = torch.autograd.grad(rates[0], power, create_graph=True)
        return jacobian, first, torch.autograd.grad(first, (h, power))

    torch.testing.assert_close(derivatives("fused"), derivatives("torch"))
