"""The torch functions that a recording follows, and their gradients, against torch itself."""

import math
import re

import numpy as np
import pytest
import torch

from zosga_torch.replay import symbols
from zosga_torch.replay.decompositions import DECOMPOSITIONS
from zosga_torch.replay.differentiation import value_and_gradient
from zosga_torch.replay.program import Outputs, Program
from zosga_torch.replay.symbols import RULES, NotRecordableError

PROBLEMS = 600
EXACT_VALUES = [0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5]
HARD_VALUES = [*EXACT_VALUES, 1e-12, -1e-12, 88.5, -100, 1000, -1e4, 1e12, -1e12, math.nan]
OPERATIONS = """
x + y; x - y; 2 - x; x * y; x / y; 3 / x; -x; +x; x.reciprocal(); x.square(); x.abs(); x.sign(); x.sgn()
x.sqrt(); x.rsqrt(); x.exp(); x.exp2(); x.expm1(); x.log(); x.log2(); x.log10(); x.log1p(); torch.hypot(x, y)
x**1.6; x**-1.6; x**0; x**3; x**11; x**-1; x**-2; x**0.5; x**y; 10 ** (x / 20); (-2) ** x.detach().round()
torch.pow(0, x)
x.cos(); x.sin(); x.tan(); x.atan(); x.asin(); x.acos(); torch.atan2(x, y); x.deg2rad(); x.rad2deg()
x.tanh(); x.sigmoid(); x.relu(); x.angle()
x.round(); x.floor(); x.ceil(); x.trunc(); x.frac(); x % 0.5; x % y; torch.remainder(x, -2); x.fmod(y)
x.detach() // 0.25; torch.floor_divide(x, y).detach()
torch.maximum(x, y); torch.minimum(x, y); torch.max(x, y); torch.min(x, y); x.clamp(min=y)
x.clamp(-1, 0.5); x.clip(max=1); x.clamp_min(0); x.clamp_max(0)
x < y; x <= y; x > y; x >= y; x == y; x != y; z == w; z != 1; x.bool(); (x > 0) == (y > 0)
(x > 0) & ~(y > 0) | (x == 0); x.logical_not(); x.logical_and(y); x.logical_or(y); x.any(-1); (x > 0).all(-1)
torch.where(x > y, x, 2.0); x.masked_fill(y < 0, 1); (x > 0) * y; (x > 0).to(x.dtype); (x > 0).type_as(y) - 1
torch.lerp(x, y, 0.25); torch.addcdiv(x, x, y, value=2); torch.addcmul(x, x, y); torch.addcmul(z, z, w, value=3)
torch.add(x, z, alpha=2); torch.sub(x, z.conj(), alpha=3); z * w; z / w; 2 / z; z / (1 + 2j); z.reciprocal(); z**2
z.abs(); z.angle(); z.sgn(); z.exp(); z.log(); z.sqrt(); torch.polar(x.abs() + 1, y); torch.complex(x, y)
z.mH @ w; z.adjoint(); x @ y; torch.bmm(z, w); torch.linalg.vecdot(z, w); z @ torch.tensor([1, 2j], dtype=z.dtype)
torch.einsum("bij,bkj->bik", z, w.conj()); torch.einsum("...ij,...j->...i", z, w[:, 0]); torch.diag_embed(z[:, 1])
z.sum((-2, -1)); z.mean(1); x.prod(-1); z.cumsum(1); x.var(-1); z.std(1); x.logsumexp(-1); x.softmax(-1)
x.amax((1, 2)); x.amin(1); x.flatten(1).max(1).values; x.min(1, keepdim=True)[0]; x.max(1).indices.to(x.dtype)
z.norm(dim=-1); torch.linalg.norm(x, dim=1); torch.linalg.vector_norm(x, 1, dim=-1); x.norm(math.inf, 1)
torch.concat([x, y.roll(1, 1).flip(2)], 1); torch.cat([x, z], 1); torch.stack([x > 0, y > 0], 1); x.detach() * x
torch.concatenate([x, y], 1); x.index_copy(1, torch.tensor([1]), y[:, :1]); torch.view_as_complex(x.contiguous())
x[:, :1].expand_as(y); x.view_as(y); x.reshape_as(y); torch.full_like(x, 2) * y
x.clone().mul_(2).add_(y).clamp_(max=1); x.clone().copy_(y); x.clone().zero_() + y; x.clone().fill_(2) * y
"""
TEXTS = [text for line in OPERATIONS.strip().splitlines() for text in line.split("; ")]


def inputs(dtype):
    """Half of the problems have hard values, which also tie."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((PROBLEMS, 4, 2, 2))
    is_hard = rng.random(values.shape) < np.linspace(-1, 1, PROBLEMS)[:, None, None, None]
    return torch.tensor(np.where(is_hard, rng.choice(HARD_VALUES, values.shape), values), dtype=dtype)


def function_of(text):
    def function(parts):
        x, y, u, v = parts.unbind(1)
        result = eval(text, globals(), {"x": x, "y": y, "z": torch.complex(x, u), "w": torch.complex(y, v)})
        reals = torch.view_as_real(result.resolve_conj()) if result.is_complex() else result.to(x.dtype)
        return reals.reshape(len(parts), -1)

    return function


def replayed(function, parts):
    program = Program(lambda given, _: Outputs(function(given["parts"]), {}), {"parts": parts}, 0)
    return program.run({"parts": parts}, len(parts), 0, 0, 1).each_step[0]


def assert_alike(function, parts, roundings, rows=slice(None), by_entry=True):
    """Hold a replay to torch, up to what a few roundings of the operands would change."""
    eps = torch.finfo(parts.dtype).eps
    found, expected = replayed(function, parts)[rows].flatten(1), function(parts)[rows].flatten(1)
    may_move = ~torch.isin(parts, parts.new_tensor(EXACT_VALUES))  # these must fall on torch's side of a jump
    shifts = may_move * parts.new_tensor(np.random.default_rng(1).choice([-8 * eps, 8 * eps], (12, *parts.shape)))
    spread = torch.stack([(function(parts * (1 + shift))[rows].flatten(1) - expected).abs() for shift in shifts])
    # A power is an exponential of a logarithm, and so has that logarithm's rounding.
    size = expected.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp(min=1)
    is_wrong = (found - expected).abs() > 4 * spread.nan_to_num(0).amax(0) + (roundings + 2 * size.log()) * eps * size
    is_wrong &= found.isfinite() & expected.isfinite()
    if by_entry:
        is_wrong |= found.isfinite() != expected.isfinite()
    is_wrong = is_wrong.any(1) | (found.isfinite().all(1) != expected.isfinite().all(1))
    assert not is_wrong.any(), [x[is_wrong][0].flatten().tolist() for x in (found, expected, parts[rows])]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.sampled(3)
def test_a_recorded_operation_is_torchs(text, dtype):
    is_real = not re.search(r"\b[zw]\b", text)  # torch lets a NaN spread from one part of a complex number to the other
    assert_alike(function_of(text), inputs(dtype), roundings=50, by_entry=is_real)


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.sampled(3)
def test_its_recorded_gradient_is_autograds(text):
    function, parts = function_of(text), inputs(torch.float64)

    def gradient(parts):
        weights = torch.linspace(0.5, 1.5, function(parts).shape[1], dtype=parts.dtype)
        found = value_and_gradient(function, parts, weights)[1]
        return torch.zeros_like(parts) if found is None else found

    has_gradient = function(parts).isfinite().all(1) & gradient(parts).flatten(1).isfinite().all(1)
    assert has_gradient.sum() >= 10
    assert_alike(gradient, parts, roundings=1e4, rows=has_gradient)


def test_the_list_has_every_operation(monkeypatch):
    used, computed = set(), symbols._computed
    monkeypatch.setattr(symbols, "_computed", lambda name, *rest: used.add(name.strip("_")) or computed(name, *rest))
    for text in [*TEXTS, "x.float() + x.cfloat()"]:
        replayed(function_of(text), inputs(torch.float32))
    replayed(function_of("x.double()"), inputs(torch.float64))
    assert {*DECOMPOSITIONS, *RULES} - used <= {"mod", "full_like"}  # of other torch versions, and of the step


def test_sines_stay_within_one_so_that_their_powers_and_arcs_exist(dtype):
    peaks = math.pi * (torch.arange(-8, 8) + 0.5 + torch.linspace(-1e-3, 1e-3, 4001, dtype=dtype)[:, None])
    assert replayed(lambda x: (x.sin() / 2 + 0.5) ** 1.6 + (x + math.pi / 2).cos().acos(), peaks).isfinite().all()


def test_changes_in_place_and_no_grad_are_torchs():
    def function(parts):
        x, y = parts[:, 0], parts[:, 1]
        filled = torch.zeros_like(x)
        filled[:, 0] = x[:, 1]
        is_positive = y > 0
        loss = is_positive.to(x.dtype)
        loss -= 0.3
        largest = x.detach().amax(1, keepdim=True)
        largest *= 3
        with torch.no_grad():
            still = y.clone()
        return (torch.where(is_positive, loss, filled) * still + largest).flatten(1)

    parts = inputs(torch.float64)[:100]
    assert_alike(function, parts, roundings=4)
    assert_alike(lambda x: value_and_gradient(function, x, x.new_ones(()))[1], parts, roundings=4)


@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("torch.linalg.inv(x)", "torch.linalg.inv"),
        ("x.sort(-1).values", "torch.Tensor.sort"),
        ("x if x[0, 0, 0, 0] > 0 else -x", "a branch on a tensor's value"),
        ("x * x[0, 0, 0, 0].item()", "torch.Tensor.item"),
        ("x[x > 0]", "torch.Tensor.__getitem__"),
        *[(f"x - x.{call}", "over the simulations") for call in ("mean()", "mean(0)", "amax((0, 1))", "cumsum(-4)")],
        ("x.movedim(0, 1).softmax(1)", "over the simulations"),
        ("torch.einsum('bijk->ijk', x)", "over the simulations"),
        ("x.max(1).indices // 2 * 1.0", "result in torch.int64"),
        ("x.floor().long() & 1", "torch.Tensor.long"),
        ("x * ((x > 0) + (x > 1))", "add with a result in torch.bool"),
        ("(x > 0).sum(-1) * 1.0", "sum with a result in torch.int64"),
        ("x * torch.where(x > 0, 1, 2)", "where with a result in torch.int64"),
        ("x * ((x > 0) & torch.tensor(2))", "result in torch.int64"),
        ("x.double().float()", "conversion to torch.float64"),
        ("(x * torch.ones(2, dtype=torch.float64)).float()", "result in torch.float64"),
        ("x[:, 0].mul_(2)", "through a view"),
        ("x.conj().add_(1)", "through a view"),
        ("x[:, 0] + x.mul_(2)[:, 0]", "a view of a tensor that has been changed"),
        ("[zeros := torch.zeros(x.shape), zeros[:, 0], zeros.add_(x)][1]", "through a view"),
        ("(x > 0).logical_and_(x > 1) * x", "not real or complex"),
    ],
)
def test_what_it_cannot_follow_is_named(code, name):
    with pytest.raises(NotRecordableError, match=name):
        replayed(lambda x: eval(code, globals(), {"x": x}), inputs(torch.float32))
