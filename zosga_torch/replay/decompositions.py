"""torch's common functions, written in the few that a recording follows directly (symbols.py).

A function here may return `NotImplemented`, to leave its arguments to the direct rule of the same name.
"""

import functools
import math
import operator
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import squared

Axes = Any
"""One axis or several, as torch's `dim`."""
MOST_MULTIPLIED_POWER = 8
RECORDER = Path(__file__).parent


class WholeBatchError(Exception):
    """A reduction takes in the axis of simulations, of which a recording sees only one."""


def require_own_axes(a: Tensor, axes: Sequence[int]) -> None:
    """Refuse a user's reduction that leaves no axis of length 1, as one of those counts the simulations."""
    single = {axis for axis, length in enumerate(a.shape) if length == 1}
    if single and single <= {axis % a.ndim for axis in axes}:
        files = (Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(None))
        caller = next(file for file in files if not {RECORDER, Path(torch.__file__).parent} & {*file.parents})
        if RECORDER.parent not in caller.parents:  # our own code may have flattened that axis into another
            raise WholeBatchError


def with_slope(y: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    """Return y, with this derivative in x and no other."""
    return y if type(x) is Tensor else type(x).__torch_function__(with_slope, (), (y, x, slope))


def _given_slope(function: Callable[[Tensor], Tensor], slope: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Any]:
    """Return a real function with torch's derivative `slope(x, y)`. That of its formula could be NaN or a wrong 0."""

    def differentiable(x: Tensor) -> Any:
        if x.is_complex():
            return NotImplemented
        y = function(x.detach())
        return with_slope(y, x, slope(x.detach(), y))

    return differentiable


def _is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def _for_complex(function: Callable[..., Tensor]) -> Callable[..., Any]:
    """Use `function` only where its last argument is complex."""
    return lambda *arguments: function(*arguments) if _is_complex(arguments[-1]) else NotImplemented


def _polar(size: Any, angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin()) * size


def _angle(z: Tensor) -> Tensor:
    return torch.atan2(z.imag, z.real) if z.is_complex() else torch.where(z < 0, math.pi, z.detach().clamp(0, 0))


def _sgn(z: Tensor) -> Tensor:
    if not z.is_complex():
        return z.sign()
    size = z.abs()
    return torch.where(size == 0, 0, z / torch.where(size == 0, 1, size))


def _divide(a: Any, b: Any) -> Tensor:
    if not isinstance(b, Tensor):
        return a * (1 / b)
    size = b.abs()
    return a * (b / size).conj() / size


def _add(a: Tensor, b: Any, alpha: Any = None) -> Any:
    return NotImplemented if alpha is None else a + alpha * b


def _sub(a: Tensor, b: Any, alpha: Any = None) -> Any:
    return NotImplemented if alpha is None else a - alpha * b


def _addcmul(a: Tensor, b: Tensor, c: Tensor, value: Any = None) -> Any:
    is_direct = value is None and not b.is_complex() and a.is_complex() == c.is_complex()
    return NotImplemented if is_direct else a + (1 if value is None else value) * b * c


def _floor(x: Tensor) -> Tensor:
    nearest = x.round()
    return torch.where(x < nearest, nearest - 1, nearest)


def _trunc(x: Tensor) -> Tensor:
    return x.sign() * x.abs().floor()


def _remainder(a: Tensor, b: Any) -> Tensor:
    rest = torch.fmod(a, b)
    return torch.where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


def _floor_divide(a: Tensor, b: Any) -> Tensor:
    return torch.where(_like(a, b) == 0, a / b, ((a - a % b) / b).round())


def _like(a: Tensor, value: Any) -> Tensor:
    return torch.zeros_like(a) + value


def _real_power(base: Tensor, exponent: Tensor) -> Tensor:
    size = torch.where(base.abs() == 1, 1, (exponent * base.abs().log()).exp())
    parity = exponent % 2
    of_negative = torch.where(parity == 0, size, torch.where(parity == 1, -size, math.nan))
    return torch.where(exponent == 0, 1, torch.where(base < 0, of_negative, size))


def _pow(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, int | float):
        if exponent in range(1, MOST_MULTIPLIED_POWER + 1):
            return math.prod([base] * int(exponent))
        if exponent == 0.5:
            return base.sqrt()
        if exponent == -1:
            return 1 / base
    if isinstance(base, int | float) and base > 0:
        return (exponent * math.log(base)).exp()
    if _is_complex(base) or _is_complex(exponent):
        return NotImplemented
    like = base + exponent
    base = _like(like, base)
    exponent = _like(like, exponent)
    a = base.detach()
    b = exponent.detach()
    y = _real_power(a, b)
    through_base = with_slope(y, base, torch.where(b == 0, 0, b * _real_power(a, b - 1)))
    return through_base + with_slope(torch.zeros_like(y), exponent, torch.where((a == 0) & (b >= 0), 0, y * a.log()))


def _expm1(x: Tensor) -> Tensor:
    """exp(x) − 1, corrected for the rounding of exp(x) where that is near 1."""
    power = x.exp()
    is_near = (x.abs() < 0.5) & (power != 1)
    near = (power - 1) * x / torch.where(is_near, power.log(), 1)
    return torch.where(is_near, near, torch.where(power != 1, power - 1, x))


def _other_side(a: Tensor) -> Tensor:
    return ((1 - a) * (1 + a)).sqrt()


def _tanh(x: Tensor) -> Tensor:
    less_one = (-2 * x.abs()).expm1()
    return torch.where(x < 0, less_one, -less_one) / (less_one + 2)


def _equal(a: Tensor, b: Any) -> Any:
    if not (_is_complex(a) or _is_complex(b)):
        return NotImplemented
    difference = a - b
    return (difference.real == 0) & (difference.imag == 0)


def _reduction(along_last: Callable[[Tensor], Tensor]) -> Callable[..., Any]:
    """Return a reduction that takes torch's `dim` and `keepdim`, from one along the last axis."""

    def reduce(a: Tensor, dim: Axes = None, keepdim: bool = False, *, axis: Axes = None) -> Any:
        dim = axis if dim is None else dim
        if dim in (None, (), []):
            raise WholeBatchError
        axes = sorted(each % a.ndim for each in ([dim] if isinstance(dim, int) else dim))
        require_own_axes(a, axes)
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


def _extreme_of_last(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return `amax` or `amin` along the last axis. Ties share the derivative evenly."""

    def extreme(a: Tensor) -> Tensor:
        value = _pairwise(combine)(a.detach())
        shares = (a == value[..., None]).to(a.dtype)
        return with_slope(value, torch.where(shares > 0, a, 0).sum(-1), 1 / shares.sum(-1))

    return extreme


def _extreme(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Any]:
    """Return `torch.max` or `torch.min`, which take a second tensor or an axis. The first tie has the derivative."""

    def extreme(a: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Tensor):
            return combine(a, dim)
        values = _reduction(_pairwise(combine))(a.detach(), dim, True)
        later_axes = [1] * (a.ndim - 1 - dim % a.ndim)
        numbers = torch.arange(a.shape[dim], dtype=a.dtype, device=a.device).view(-1, *later_axes)
        first = torch.where((a == values) | (a != a), numbers, math.inf).amin(dim, keepdim=True)
        values = with_slope(values, torch.where(numbers == first, a, 0).sum(dim, True), torch.ones_like(values))
        return torch.return_types.max((values, first) if keepdim else (values.squeeze(dim), first.squeeze(dim)))

    return extreme


_root = _given_slope(torch.sqrt, lambda _, y: torch.where(y == 0, 0, 0.5 / y))
"""The square root in a norm or a standard deviation, which has no slope at 0."""


def _squared(a: Tensor) -> Tensor:
    return squared(a) if a.is_complex() else a.square()


def _norm(a: Tensor, p: Any = 2, dim: Axes = None, keepdim: bool = False, **others: Any) -> Any:
    if any(value is not None for value in others.values()):
        return NotImplemented
    if p in (2, "fro", None):
        return _root(_squared(a).sum(dim, keepdim))
    if p == math.inf:
        return a.abs().amax(dim, keepdim)
    return a.abs().sum(dim, keepdim) if p == 1 else NotImplemented


def _vector_norm(a: Tensor, ord: Any = 2, dim: Axes = None, keepdim: bool = False) -> Any:
    return _norm(a, ord, dim, keepdim)


def _linalg_norm(a: Tensor, ord: Any = None, dim: Axes = None, keepdim: bool = False) -> Any:
    is_of_entries = ord in (None, "fro") or isinstance(dim, int)
    return _norm(a, ord, dim, keepdim) if is_of_entries else NotImplemented


def _variance(a: Tensor, dim: Axes = None, *, correction: int = 1, keepdim: bool = False) -> Tensor:
    mean = a.mean(dim, keepdim=True)
    count = a.numel() // mean.numel()
    return _squared(a - mean).sum(dim, keepdim) / (count - correction)


def _softmax(a: Tensor, dim: int, _stacklevel: int = 0, dtype: Any = None) -> Tensor:
    a = a.to(dtype or a.dtype)
    powers = (a - a.amax(dim, keepdim=True).detach()).exp()
    return powers / powers.sum(dim, keepdim=True)


def _logsumexp(a: Tensor) -> Tensor:
    largest = a.amax(-1).detach()
    largest = torch.where(largest.abs() == math.inf, 0, largest)
    return largest + (a - largest[..., None]).exp().sum(-1).log()


def _cumsum(a: Tensor, dim: int) -> Tensor:
    require_own_axes(a, [dim])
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
    "rsqrt": lambda a: 1 / a.sqrt(),
    "exp2": lambda a: (a * math.log(2)).exp(),
    "expm1": _given_slope(_expm1, lambda _, y: y + 1),
    "log2": lambda a: a.log() / math.log(2),
    "log10": lambda a: a.log() / math.log(10),
    "tan": lambda a: a.sin() / a.cos(),
    "atan": lambda a: torch.atan2(a, torch.ones_like(a)),
    "asin": _given_slope(lambda a: torch.atan2(a, _other_side(a)), lambda a, _: 1 / _other_side(a)),
    "acos": _given_slope(lambda a: torch.atan2(_other_side(a), a), lambda a, _: -1 / _other_side(a)),
    "tanh": _given_slope(_tanh, lambda _, y: 1 - y * y),
    "sigmoid": _given_slope(lambda a: 1 / (1 + (-a).exp()), lambda _, y: y * (1 - y)),
    "relu": lambda a, inplace=False: NotImplemented if inplace else torch.where(a <= 0, 0, a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "floor": _floor,
    "ceil": lambda a: -(-a).floor(),
    "trunc": _trunc,
    "frac": lambda a: a - a.trunc(),
    "remainder": _remainder,
    "mod": _remainder,
    "floordiv": _floor_divide,
    "floor_divide": _floor_divide,
    "clip": lambda a, min=None, max=None: a.clamp(min, max),
    "clamp_min": lambda a, min: a.clamp(min=min),
    "clamp_max": lambda a, max: a.clamp(max=max),
    "copy": lambda a, source: source.expand(a.shape),
    "fill": _like,
    "zero": torch.zeros_like,
}
COMPLEX: dict[str, Callable[..., Any]] = {
    "abs": _for_complex(lambda z: torch.hypot(z.real, z.imag)),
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
    "eq": _equal,
    "ne": lambda a, b: ~(a == b),
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: (a != 0) & (b != 0),
    "logical_or": lambda a, b: (a != 0) | (b != 0),
}
REDUCING: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _reduction(lambda a: a.sum(-1) / a.shape[-1]),
    "prod": _reduction(_pairwise(torch.mul)),
    "amax": _reduction(_extreme_of_last(torch.maximum)),
    "amin": _reduction(_extreme_of_last(torch.minimum)),
    "any": _reduction(lambda a: _pairwise(operator.or_)(a != 0)),
    "all": _reduction(lambda a: _pairwise(operator.and_)(a != 0)),
    "max": _extreme(torch.maximum),
    "min": _extreme(torch.minimum),
    "norm": _norm,
    "linalg_vector_norm": _vector_norm,
    "linalg_norm": _linalg_norm,
    "var": _variance,
    "std": lambda *arguments, **keywords: _root(_variance(*arguments, **keywords)),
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
    "bool": lambda a: a != 0,
    "type_as": lambda a, other: a.to(other.dtype),
    "expand_as": lambda a, other: a.expand(other.shape),
    "view_as": lambda a, other: a.view(other.shape),
    "reshape_as": lambda a, other: a.reshape(other.shape),
    "full_like": _like,
    "concat": lambda tensors, dim=0: torch.cat(tensors, dim),
    "concatenate": lambda tensors, dim=0: torch.cat(tensors, dim),
    "diag_embed": _diag_embed,
}
DECOMPOSITIONS = ELEMENTWISE | COMPLEX | LOGICAL | REDUCING | CONVERTING
