"""torch's common functions, written in the few that a recording follows directly (symbols.py).

A function here may return `NotImplemented`, to leave its arguments to the direct rule of the same name. In a
recording, a truth is the number 0 or 1.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import squared

Axes = Any
"""One axis or several, as torch's `dim`."""
MOST_MULTIPLIED_POWER = 8


class WholeBatchError(Exception):
    """A reduction has no `dim`."""


def _is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def _for_complex(function: Callable[..., Tensor]) -> Callable[..., Any]:
    """Use `function` only where its last argument is complex."""
    return lambda *arguments: function(*arguments) if _is_complex(arguments[-1]) else NotImplemented


def _polar(size: Any, angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin()) * size


def _angle(z: Tensor) -> Tensor:
    return torch.atan2(z.imag, z.real) if z.is_complex() else (z < 0) * math.pi


def _sgn(z: Tensor) -> Tensor:
    if not z.is_complex():
        return z.sign()
    size = z.abs()
    return z / torch.where(size > 0, size, 1)


def _divide(a: Any, b: Any) -> Tensor:
    if not isinstance(b, Tensor):
        return a * (1 / b)
    return a * b.conj() / squared(b)


def _add(a: Tensor, b: Any, alpha: Any = None) -> Any:
    return NotImplemented if alpha is None else a + alpha * b


def _sub(a: Tensor, b: Any, alpha: Any = None) -> Any:
    return NotImplemented if alpha is None else a - alpha * b


def _addcmul(a: Tensor, b: Tensor, c: Tensor, value: Any = None) -> Any:
    is_direct = value is None and not b.is_complex() and a.is_complex() == c.is_complex()
    return NotImplemented if is_direct else a + (1 if value is None else value) * b * c


def _floor(x: Tensor) -> Tensor:
    nearest = x.round()
    return nearest - (x < nearest)


def _trunc(x: Tensor) -> Tensor:
    return x.sign() * x.abs().floor()


def _remainder(a: Any, b: Any) -> Tensor:
    return a - (a / b).floor() * b


def _pow(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float):
        if exponent < 0:
            return 1 / base**-exponent
        if exponent == int(exponent) and exponent <= MOST_MULTIPLIED_POWER:
            return math.prod([base] * int(exponent)) if exponent else base * 0 + 1
        if exponent == 0.5:
            return base.sqrt()
    if not isinstance(base, Tensor):
        return (exponent * math.log(base)).exp() if isinstance(base, int | float) and base > 0 else NotImplemented
    if base.is_complex() or _is_complex(exponent):
        return (exponent * base.log()).exp()
    size = (exponent * torch.where(base != 0, base.abs(), 1).log()).exp()
    parity = torch.zeros_like(base) + exponent % 2
    # A negative base has a real power only for a whole exponent.
    of_negative = torch.where(parity == 0, 1, torch.where(parity == 1, -1, math.nan))
    of_zero = torch.where(torch.zeros_like(base) + exponent < 0, math.inf, (exponent == 0) * 1.0)
    return torch.where(base != 0, size * torch.where(base < 0, of_negative, 1), of_zero)


def _sigmoid(x: Tensor) -> Tensor:
    return 1 / (1 + (-x).exp())


def _expm1(x: Tensor) -> Tensor:
    """exp(x) − 1, corrected for the rounding of exp(x) where that is near 1."""
    power = x.exp()
    is_near = (x.abs() < 0.5) & (power != 1)
    near = (power - 1) * x / torch.where(is_near, power.log(), 1)
    return torch.where(is_near, near, torch.where(power != 1, power - 1, x))


def _tanh(x: Tensor) -> Tensor:
    less_one = (-2 * x.abs()).expm1()
    return torch.where(x < 0, less_one, -less_one) / (less_one + 2)


def _sinc(x: Tensor) -> Tensor:
    angle = math.pi * x
    return torch.where(x != 0, angle.sin() / torch.where(x != 0, angle, 1), 1)


def _not_equal(a: Any, b: Any) -> Tensor:
    difference = a - b
    return (difference.real.abs() + difference.imag.abs() if difference.is_complex() else difference.abs()) > 0


def _reduction(along_last: Callable[[Tensor], Tensor]) -> Callable[..., Any]:
    """Return a reduction that takes torch's `dim` and `keepdim`, from one along the last axis."""

    def reduce(a: Tensor, dim: Axes = None, keepdim: bool = False, *, axis: Axes = None) -> Any:
        dim = axis if dim is None else dim
        if dim is None:  # it would take in the axis of simulations, which a recording does not see
            raise WholeBatchError
        axes = sorted(each % a.ndim for each in ([dim] if isinstance(dim, int) else dim))
        result = along_last(a.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)))
        for each in axes if keepdim else []:
            result = result.unsqueeze(each)
        return result

    return reduce


def _pairwise(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return a reduction along the last axis that halves it again and again, and so takes few calls."""

    def reduce(a: Tensor) -> Tensor:
        while a.shape[-1] > 1:
            half = a.shape[-1] // 2
            a = torch.cat([combine(a[..., :half], a[..., half : 2 * half]), a[..., 2 * half :]], -1)
        return a[..., 0]

    return reduce


def _sum(a: Tensor, dim: Axes = None, keepdim: bool = False, *, axis: Axes = None) -> Any:
    if isinstance(dim, int):
        return NotImplemented
    return _reduction(lambda x: x.sum(-1))(a, dim, keepdim, axis=axis)


def _extreme(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Any]:
    """Return `torch.max` or `torch.min`, which take a second tensor or an axis."""
    reduce = _reduction(_pairwise(combine))

    def extreme(a: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Tensor):
            return combine(a, dim)
        values = reduce(a, dim, True)
        last = a.shape[dim] - 1
        places = torch.arange(last + 1, dtype=a.dtype, device=a.device)
        first = torch.where((a == values).movedim(dim, -1), places, last).amin(-1, keepdim=True).movedim(-1, dim)
        return torch.return_types.max((values, first) if keepdim else (values.squeeze(dim), first.squeeze(dim)))

    return extreme


def _norm(a: Tensor, p: Any = 2, dim: Axes = None, keepdim: bool = False, **others: Any) -> Any:
    if any(value is not None for value in others.values()):
        return NotImplemented
    if p in (2, "fro", None):
        return (squared(a) if a.is_complex() else a.square()).sum(dim, keepdim).sqrt()
    if p == math.inf:
        return a.abs().amax(dim, keepdim)
    return (a.abs() ** p).sum(dim, keepdim) ** (1 / p) if isinstance(p, int | float) and p > 0 else NotImplemented


def _vector_norm(a: Tensor, ord: Any = 2, dim: Axes = None, keepdim: bool = False) -> Any:
    return _norm(a, ord, dim, keepdim)


def _linalg_norm(a: Tensor, ord: Any = None, dim: Axes = None, keepdim: bool = False) -> Any:
    is_of_entries = ord in (None, "fro") or isinstance(dim, int)
    return _norm(a, ord, dim, keepdim) if is_of_entries else NotImplemented


def _variance(a: Tensor, dim: Axes = None, *, correction: int = 1, keepdim: bool = False) -> Tensor:
    mean = a.mean(dim, keepdim=True)
    count = a.numel() // mean.numel()
    return (a - mean).abs().square().sum(dim, keepdim) / (count - correction)


def _softmax(a: Tensor, dim: int, **_: Any) -> Tensor:
    powers = (a - a.amax(dim, keepdim=True).detach()).exp()
    return powers / powers.sum(dim, keepdim=True)


def _logsumexp(a: Tensor) -> Tensor:
    largest = a.amax(-1).detach()
    return largest + (a - largest[..., None]).exp().sum(-1).log()


def _cumsum(a: Tensor, dim: int) -> Tensor:
    totals = a.movedim(dim, -1)
    reach = 1
    while reach < totals.shape[-1]:
        totals = torch.cat([totals[..., :reach], totals[..., reach:] + totals[..., :-reach]], -1)
        reach *= 2
    return totals.movedim(-1, dim)


def _matmul(a: Tensor, b: Tensor) -> Any:
    if b.ndim == 1:
        return (a @ b[:, None])[..., 0]
    return (a[None] @ b)[..., 0, :] if a.ndim == 1 else NotImplemented


def _einsum(equation: str, *operands: Any) -> Any:
    """Multiply the operands with their axes aligned, and sum those that the output lacks."""
    operands = tuple(operands[0]) if isinstance(operands[0], list | tuple) else operands
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    terms = inputs.split(",")
    own_letters = [term.removeprefix("...") for term in terms]
    kept = output.removeprefix("...")
    is_plain = all(letters.isalpha() and len(set(letters)) == len(letters) for letters in own_letters if letters)
    if not arrow or not is_plain or "." in kept or ("..." in inputs) != ("..." in output):
        return NotImplemented
    order = kept + "".join(sorted(set("".join(own_letters)) - set(kept)))
    factors = []
    for operand, letters in zip(operands, own_letters, strict=True):
        named = letters + "".join(letter for letter in order if letter not in letters)
        padded = operand[(..., *[None] * (len(order) - len(letters)))]
        targets = [order.index(letter) - len(order) for letter in named]
        factors.append(padded.movedim(list(range(-len(order), 0)), targets))
    product = functools.reduce(torch.mul, factors)
    return product if order == kept else product.flatten(len(kept) - len(order)).sum(-1)


def _diag_embed(a: Tensor) -> Tensor:
    return torch.where(torch.eye(a.shape[-1], dtype=torch.bool, device=a.device), a[..., None], 0)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": _sub,
    "addcmul": _addcmul,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "div": _for_complex(_divide),
    "rdiv": lambda a, b: _divide(b, a) if a.is_complex() else NotImplemented,
    "reciprocal": _for_complex(lambda z: _divide(1, z)),
    "positive": lambda a: a,
    "pow": _pow,
    "rpow": lambda a, b: _pow(b, a),
    "ipow": _pow,
    "rsqrt": lambda a: 1 / a.sqrt(),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "exp2": lambda a: (a * math.log(2)).exp(),
    "expm1": _expm1,
    "log2": lambda a: a.log() / math.log(2),
    "log10": lambda a: a.log() / math.log(10),
    "tan": lambda a: a.sin() / a.cos(),
    "atan": lambda a: torch.atan2(a, torch.ones_like(a)),
    "asin": lambda a: torch.atan2(a, ((1 - a) * (1 + a)).sqrt()),
    "acos": lambda a: torch.atan2(((1 - a) * (1 + a)).sqrt(), a),
    "sinc": _sinc,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "relu": lambda a, inplace=False: NotImplemented if inplace else a.clamp(min=0),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "floor": _floor,
    "ceil": lambda a: -(-a).floor(),
    "trunc": _trunc,
    "frac": lambda a: a - a.trunc(),
    "remainder": _remainder,
    "mod": _remainder,
    "floordiv": lambda a, b: (a / b).floor(),
    "floor_divide": lambda a, b: (a / b).floor(),
    "clip": lambda a, min=None, max=None: a.clamp(min, max),
    "clamp_min": lambda a, min: a.clamp(min=min),
    "clamp_max": lambda a, max: a.clamp(max=max),
    "copy": lambda a, source: source.expand(a.shape),
    "fill": lambda a, value: torch.zeros_like(a) + value,
    "zero": torch.zeros_like,
}
COMPLEX: dict[str, Callable[..., Any]] = {
    "abs": _for_complex(lambda z: squared(z).sqrt()),
    "angle": _angle,
    "sgn": _sgn,
    "polar": _polar,
    "exp": _for_complex(lambda z: _polar(z.real.exp(), z.imag)),
    "log": _for_complex(lambda z: torch.complex(z.abs().log(), z.angle())),
    "sqrt": _for_complex(lambda z: _polar(z.abs().sqrt(), z.angle() / 2)),
    "mH": lambda a: a.conj().mT,
    "adjoint": lambda a: a.conj().mT,
}
LOGICAL: dict[str, Callable[..., Any]] = {
    "le": lambda a, b: 1 - (a > b),
    "ge": lambda a, b: 1 - (a < b),
    "ne": _not_equal,
    "eq": lambda a, b: 1 - (a != b),
    "invert": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: torch.maximum(a, b),
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: (a != 0) * (b != 0),
    "logical_or": lambda a, b: torch.maximum(a != 0, b != 0),
}
REDUCING: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _reduction(lambda a: a.sum(-1) / a.shape[-1]),
    "prod": _reduction(_pairwise(torch.mul)),
    "amax": _reduction(_pairwise(torch.maximum)),
    "amin": _reduction(_pairwise(torch.minimum)),
    "any": _reduction(lambda a: (a != 0).sum(-1) > 0),
    "all": _reduction(lambda a: (a == 0).sum(-1) < 1),
    "max": _extreme(torch.maximum),
    "min": _extreme(torch.minimum),
    "norm": _norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_norm": _linalg_norm,
    "var": _variance,
    "std": lambda *arguments, **keywords: _variance(*arguments, **keywords).sqrt(),
    "softmax": _softmax,
    "logsumexp": _reduction(_logsumexp),
    "cumsum": _cumsum,
    "matmul": _matmul,
    "bmm": lambda a, b: a @ b,
    "einsum": _einsum,
}
CONVERTING: dict[str, Callable[..., Any]] = {
    "float": lambda a: a.to(torch.float32),
    "double": lambda a: a.to(torch.float64),
    "cfloat": lambda a: a.to(torch.complex64),
    "long": _trunc,
    "int": _trunc,
    "bool": lambda a: a != 0,
    "type_as": lambda a, other: a.to(other.dtype),
    "expand_as": lambda a, other: a.expand(other.shape),
    "view_as": lambda a, other: a.view(other.shape),
    "reshape_as": lambda a, other: a.reshape(other.shape),
    "full_like": lambda a, value: torch.zeros_like(a) + value,
    "concat": lambda tensors, dim=0: torch.cat(tensors, dim),
    "concatenate": lambda tensors, dim=0: torch.cat(tensors, dim),
    "diag_embed": _diag_embed,
}
DECOMPOSITIONS = ELEMENTWISE | COMPLEX | LOGICAL | REDUCING | CONVERTING
