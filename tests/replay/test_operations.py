"""The torch functions that a recording follows, and their gradients, against torch itself."""

import math

import pytest
import torch
from reference import channels

from zosga_torch.replay.differentiation import value_and_gradient
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.symbols import NotRecordableError

PROBLEMS = 11
SMOOTH = """
x.cos() + (7 * x).sin() + x.tan() / 9
torch.exp(1j * x) * z.exp()
torch.polar(x.abs(), 3 * x)
z.abs() + z.angle()
z.sgn() + z.log() + z.sqrt()
z / z.mT + 2 / z + z / (1 + 2j) + z.reciprocal()
z.mH @ z + z.adjoint()
10 ** (x / 20) + x.abs() ** 1.7 + x**3 + x**-2 / 1e4 + z**2 + x.abs() ** x + x.abs() ** 0.5
x.abs().rsqrt() + torch.hypot(x, z.real) + x.exp2() + (x / 9).expm1()
x.abs().log2() + x.abs().log10()
x.atan() + (x / 9).asin() + (x / 9).acos() + x.sinc()
(9 * x).tanh() + torch.sigmoid(x) + torch.relu(x) + x.deg2rad() + x.rad2deg()
torch.lerp(x, z.real, 0.3) + torch.addcdiv(x, x, z.imag, value=2) + torch.addcmul(x, x, x, value=3)
torch.add(x, z, alpha=2) - torch.sub(x, z.conj(), alpha=3)
x.clip(-0.3, 0.5) + x.clamp_min(0.1) + x.clamp_max(0.2) + torch.max(x, z.real) + torch.min(x, z.imag)
z.sum((-2, -1)) + z.mean((1, 2)) + x.prod(-1).sum(-1)
x.amax(-1) + x.amin(1) + x.max(2).values + x.min(1)[0]
z.norm(dim=-1) + torch.linalg.norm(z, dim=1) + torch.linalg.vector_norm(x, 1, dim=-1) + x.norm(math.inf, 1)
x.var(-1) + z.std(1) + x.logsumexp(-1)
x.softmax(-1) + z.cumsum(1) + x.mean(-1, keepdim=True)
torch.einsum("bij,bkj->bik", z, z.conj()) + torch.einsum("...ij,...j->...i", z, z[:, 0])[..., None]
torch.bmm(z, z) + (z @ torch.tensor([1, 2j, 3], dtype=z.dtype))[..., None] + torch.diag_embed(z[:, 1])
torch.concat([x, x.roll(1, 1).flip(2)], 1) * x.detach().repeat(1, 2, 1)
x.clone().mul_(2).add_(z.real).clamp_(max=1)
""".strip().splitlines()
STEPPED = """
(3 * x).floor() + (3 * x).ceil() + (3 * x).trunc() + (3 * x).frac() + x.round().floor() + x.round().ceil()
x % 0.7 + x // 0.7 + torch.remainder(x, -2)
(x > 0) * 1.0 + 2 * (x.round() <= 0) + 4 * (x.round() >= 0) + 8 * (x.round() == 0) + 16 * (x.round() != 1)
torch.where((x > 0) & ~(z.real > 0) | (z.imag > 1), x, z.imag)
(x > 0).any(-1).to(x.dtype) + 2 * (x > -1).all(-1).to(x.dtype)
x.round().max(-1).indices + x.round().min(-1).indices + 0 * x[:, 0]
x.round() ** z.real.round().abs() + (0 * z).sgn().real + (0 * x).sinc() + (0 * x).tanh()
""".strip().splitlines()


def inputs(dtype):
    z = torch.tensor(channels(PROBLEMS, 3, 3, seed=1), dtype=dtype.to_complex())
    return {"x": torch.tensor(channels(PROBLEMS, 3, 3).real, dtype=dtype), "z": z}


def function_of(text):
    return eval(f"lambda x, z: {text}", {"torch": torch, "math": math})


def assert_replayed_alike(function, dtype, roundings):
    def as_reals(**given):
        y = function(**given)
        return torch.view_as_real(y.resolve_conj()) if y.is_complex() else y.to(dtype)

    given = inputs(dtype)
    program = Program(lambda symbols, _: Outputs(as_reals(**symbols), {}), given, 0)
    tolerance = roundings * torch.finfo(dtype).eps
    replayed = program.run(given, PROBLEMS, 0, 0, 1).each_step[0]
    torch.testing.assert_close(replayed, as_reals(**given), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("text", SMOOTH + STEPPED)
def test_a_recorded_function_is_torchs(text, dtype):
    assert_replayed_alike(function_of(text), dtype, roundings=200)


@pytest.mark.parametrize("text", SMOOTH)
def test_its_recorded_gradient_is_autograds(text):
    def gradient(x, z):
        def value(leaf):
            y = function_of(text)(leaf.imag * 0.7 + leaf.real.mT, leaf)
            return (y * (0.3 - 1j)).real.flatten(1).sum(1) if y.ndim > 1 else y.real + y.imag

        return value_and_gradient(value, z, torch.ones((), dtype=x.dtype))[1]

    assert_replayed_alike(gradient, torch.float64, roundings=1e5)


def test_an_assignment_changes_the_views_of_its_target_as_in_torch():
    def function(x, z):
        filled = torch.zeros_like(x)
        filled[:, 0] = x[:, 1]
        copy = x.clone()
        row = copy[:, 2]
        copy[:, :, 1] += z.real[:, 0]
        row *= 3
        return filled + copy + row[:, None]

    assert_replayed_alike(function, torch.float64, roundings=4)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("torch.linalg.inv(z)", "torch.linalg.inv"),
        ("x.sort(-1).values", "torch.Tensor.sort"),
        ("x - x.mean()", "a reduction without dim"),
        ("x if x[0, 0, 0] > 0 else -x", "a branch on a tensor's value"),
        ("x * x[0, 0, 0].item()", "torch.Tensor.item"),
        ("x[x > 0]", "torch.Tensor.__getitem__"),
    ],
)
def test_what_it_cannot_follow_is_named(text, name):
    with pytest.raises(NotRecordableError, match=name):
        assert_replayed_alike(function_of(text), torch.float32, roundings=0)
