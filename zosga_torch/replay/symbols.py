"""Tensors that note what is done to them, so that plain torch code can be recorded.

A step's numbers lie in one array, the tape. A `Symbol`'s values are not those numbers, but their places on the tape,
and a complex entry has two places. So torch itself carries out whatever only rearranges. Arithmetic becomes calls of
the kernel elementwise.h, and decompositions.py writes the other torch functions in terms of that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.launch import recorder
from zosga_torch.replay.decompositions import DECOMPOSITIONS, WholeBatchError, require_own_axes

UNARY = ("copy", "neg", "sqrt", "sign", "abs", "round", "exp", "log", "log1p", "cos", "sin")
BINARY = ("add", "sub", "mul", "div", "atan2", "hypot", "fmod", "maximum", "minimum", "lt", "le", "eq")
OPERATIONS = (*UNARY, *BINARY, "where", "addcmul", "with_slope", "sum", "dot")
MOST_OPERANDS = 2**24
"""Of one operation. Python's share of a larger one is nothing."""

DESCRIBING = {
    *("shape", "ndim", "dtype", "device", "layout", "dim", "size", "numel", "__len__", "requires_grad"),
    *("is_complex", "is_floating_point", "is_cpu", "is_cuda", "is_meta", "is_nested"),
}
CONSTANT_MAKING = {
    *("new_zeros", "new_ones", "new_empty", "new_full", "new_tensor"),
    *("zeros_like", "ones_like", "empty_like", "full_like"),
}
COPYING = {"index_select", "gather", "roll", "flip", "repeat", "tile", "repeat_interleave", "clone"}
REARRANGING = COPYING | {
    *("__getitem__", "narrow", "select", "diagonal", "real", "imag", "view_as_real"),
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "broadcast_to"),
    *("movedim", "moveaxis", "permute", "transpose", "swapaxes", "mT", "T", "t"),
    *("unbind", "chunk", "split", "contiguous", "resolve_conj"),
}
CONVERTING = {"to", "float", "double", "cfloat", "type_as"}
VIEWING = (
    (REARRANGING - COPYING)
    | CONVERTING
    | {
        *("conj", "mH", "adjoint", "view_as_complex", "detach", "positive", "expand_as", "view_as", "reshape_as"),
        *("data", "numpy", "einsum"),
    }
)
"""In torch, the results of these may share their operand's memory."""
COMPARING = {"lt", "le", "gt", "ge", "eq", "ne", "any", "all", "bool", "logical_not", "logical_and", "logical_or"}
BITWISE = {"__and__", "__or__", "__invert__"}
KEEPING_TRUTHS = REARRANGING | BITWISE | {"cat", "stack", "where", "expand_as", "detach"}


class NotRecordableError(Exception):
    """The code does something that a recording cannot follow. The message names it."""


def current_recording() -> Any:
    """Return the `Recording` that is in progress."""
    recording = recorder.get()
    if recording is None:
        raise NotRecordableError("a recorded tensor after its recording")
    return recording


def _as_plain(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call `function`, and within it let torch take a `Symbol` for an ordinary tensor."""
    return Tensor.__torch_function__(lambda: function(*arguments, **keywords), (Tensor,), (), {})


def places_of(value: Any) -> Tensor:
    """Return the places of a `Symbol`, or give places to a constant number or tensor."""
    if not isinstance(value, Symbol):
        return current_recording().constant(value)
    if value.viewed is not None and value.viewed[0].writes != value.viewed[1]:
        raise NotRecordableError("a view of a tensor that has been changed in place since")
    return value.as_subclass(Tensor)


def as_symbol(places: Tensor) -> Tensor:
    return places.as_subclass(Symbol)


def _parts(value: Any) -> tuple[Tensor, Tensor]:
    """Return the places of the real and the imaginary part."""
    places = places_of(value)
    if places.is_complex():
        return places.real, places.imag
    return places, places_of(0).expand(places.shape)


def _broadcast(*places: Tensor) -> list[Tensor]:
    """Broadcast the operands' places, and give up before a table of them would fill the memory."""
    expanded = list(torch.broadcast_tensors(*places))
    if expanded[0].numel() * len(expanded) > MOST_OPERANDS:
        raise OverflowError("a step this large is not recorded")
    return expanded


def _compute(operation: str, *places: Tensor) -> Tensor:
    """Record one of `OPERATIONS` on real operands, and return the places of its results."""
    if any(operand.is_complex() for operand in places):
        raise NotRecordableError(f"{operation} of complex numbers")
    return current_recording().compute(operation, torch.stack(_broadcast(*places), -1))


def _is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def _is_zero(places: Tensor) -> bool:
    return bool((places == places_of(0)).all())


def _each_part(operation: str, *values: Any, before: Sequence[Tensor] = ()) -> Tensor:
    """Record an operation that treats real and imaginary parts alike. `before` are real operands of both."""
    if not any(map(_is_complex, values)):
        return _compute(operation, *before, *map(places_of, values))
    pairs = [torch.stack(_parts(value), -1) for value in values]
    return torch.view_as_complex(_compute(operation, *[places[..., None] for places in before], *pairs))


def _scale(operation: str, a: Any, b: Any) -> Tensor:
    """Record a times, or over, a real b."""
    if not isinstance(b, Symbol) and bool((torch.as_tensor(b, device="cpu") == 1).all()):
        return torch.broadcast_tensors(places_of(a), places_of(b))[0].clone()
    if not _is_complex(a):
        return _compute(operation, places_of(a), places_of(b))
    return torch.view_as_complex(_compute(operation, torch.view_as_real(places_of(a)), places_of(b)[..., None]))


def _real_dot(x: Tensor, y: Tensor) -> Tensor:
    return current_recording().compute("dot", torch.cat(_broadcast(x, y), -1))


def _dot(a: Any, b: Any, left_of: Callable[[Tensor], Tensor], right_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Record Σ a b over the last axis, once `left_of` and `right_of` have arranged the places of a and b."""
    if not (_is_complex(a) or _is_complex(b)):
        return _real_dot(left_of(places_of(a)), right_of(places_of(b)))
    a_real, a_imag = _parts(a)
    b_real, b_imag = _parts(b)
    if _is_zero(a_imag):
        left = left_of(a_real)
        rights = [right_of(b_real), right_of(b_imag)]
    else:
        left = torch.cat([left_of(a_real), left_of(a_imag)], -1)
        for_real = torch.cat([right_of(b_real), right_of(_compute("neg", b_imag))], -1)
        for_imag = torch.cat([right_of(b_imag), right_of(b_real)], -1)
        rights = [for_real, for_imag]
    return torch.view_as_complex(_real_dot(left[..., None, :], torch.stack(rights, -2)))


def _vecdot(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    """Record Σ conj(a) b along an axis."""
    if dim != -1:
        a, b = (as_symbol(places.movedim(dim, -1)) for places in _broadcast(places_of(a), places_of(b)))
    if not (a.is_complex() or b.is_complex()):
        return _real_dot(places_of(a), places_of(b))
    pairs = torch.stack(_parts(a), -1).flatten(-2)
    real, imag = _parts(b)
    rights = [torch.stack(pair, -1).flatten(-2) for pair in ((real, imag), (imag, _compute("neg", real)))]
    product = torch.view_as_complex(_real_dot(pairs[..., None, :], torch.stack(rights, -2)))
    return product if a.is_complex() else product.real


def _conj(a: Tensor) -> Tensor:
    real, imag = _parts(a)
    return torch.complex(real, _compute("neg", imag)) if a.is_complex() else real


def _addcmul(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    if not (a.is_complex() and c.is_complex()) or b.is_complex():
        return _compute("addcmul", *map(places_of, (a, b, c)))
    pairs = [torch.view_as_real(places_of(x)) for x in (a, c)]
    return torch.view_as_complex(_compute("addcmul", pairs[0], places_of(b)[..., None], pairs[1]))


def _mul(a: Any, b: Any) -> Tensor:
    if _is_complex(a) and _is_complex(b):
        return _dot(a, b, lambda x: x[..., None], lambda x: x[..., None])
    swaps = _is_complex(b) or (not _is_complex(a) and not isinstance(a, Symbol))
    return _scale("mul", b, a) if swaps else _scale("mul", a, b)


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    return _dot(a, b, lambda x: x[..., :, None, :], lambda x: x.mT[..., None, :, :])


def _sum(a: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    require_own_axes(places_of(a), [dim])
    terms = places_of(a).movedim(dim, -1)
    if a.is_complex():
        total = torch.view_as_complex(current_recording().compute("sum", torch.view_as_real(terms).mT))
    else:
        total = current_recording().compute("sum", terms)
    return total.unsqueeze(dim) if keepdim else total


def _clamp(a: Tensor, min: Any = None, max: Any = None) -> Tensor:
    places = places_of(a)
    for operation, bound in (("maximum", min), ("minimum", max)):
        if bound is not None:
            clamped = _compute(operation, places, places_of(bound))
            if current_recording().is_differentiating:  # at the bound, the whole derivative goes to `a`
                clamped = _compute("where", _compute("eq", places, clamped), places, clamped)
            places = clamped
    return places


def _where(condition: Tensor, a: Any, b: Any) -> Tensor:
    if isinstance(condition, Symbol):
        return _each_part("where", a, b, before=[places_of(condition)])
    return _join(lambda pair: torch.where(condition, pair[0], pair[1]), [a, b])


def _join(function: Callable[..., Tensor], values: Sequence[Any], *arguments: Any, **keywords: Any) -> Tensor:
    """Let a `function` such as `torch.cat` rearrange the places of several tensors."""
    is_complex = any(map(_is_complex, values))
    places = [torch.complex(*_parts(value)) if is_complex else places_of(value) for value in values]
    return function(places, *arguments, **keywords)


def _to(a: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    places = places_of(a)
    converted = places.to(*arguments, **keywords)
    if converted.dtype not in (places.dtype, places.dtype.to_complex()) or converted.device != places.device:
        raise NotRecordableError(f"a conversion to {converted.dtype} on {converted.device}")
    return places if converted.dtype == places.dtype else torch.complex(*_parts(a))


def _detach(a: Tensor) -> Tensor:
    if not current_recording().is_differentiating:
        return places_of(a)
    with torch.no_grad():  # the copy is where the gradient stops
        return _each_part("copy", a)


def _with_slope(y: Tensor, x: Tensor, slope: Tensor) -> Tensor:
    is_needed = current_recording().is_differentiating
    return _compute("with_slope", *map(places_of, (y, x, slope))) if is_needed else places_of(y)


def _assign(target: Tensor, index: Any, value: Any) -> Tensor:
    """Record `target[index] = value`. The target gets new places, so nothing that shares its old ones changes."""
    recording = current_recording()
    if _holds_a_symbol(index):
        raise NotRecordableError("an assignment at a computed index or mask; use torch.where")
    if is_whole(target) or target.dtype not in (recording.dtype, recording.dtype.to_complex()):
        raise NotRecordableError(f"a change in place to a tensor that is not real or complex, in {recording.dtype}")
    if not (target.viewed is None if isinstance(target, Symbol) else id(target) in recording.made_in_step):
        raise NotRecordableError("a change in place that also changes another tensor, such as through a view")
    places = places_of(target).clone()
    places[index] = torch.complex(*_parts(value)) if target.is_complex() else places_of(value)
    target.data = places
    target.__class__ = Symbol
    target.writes += 1  # type: ignore[attr-defined]
    return target


def _real_operation(operation: str) -> Callable[..., Tensor]:
    return lambda *values: _compute(operation, *map(places_of, values))


REAL_OPERATIONS = (*UNARY[2:], *BINARY[4:])
RULES: dict[str, Callable[..., Any]] = {
    **{name: _real_operation(name) for name in REAL_OPERATIONS},
    "add": lambda a, b: _each_part("add", a, b),
    "sub": lambda a, b: _each_part("sub", a, b),
    "rsub": lambda a, b: _each_part("sub", b, a),
    "neg": lambda a: _each_part("neg", a),
    "mul": _mul,
    "div": lambda a, b: _scale("div", a, b),
    "rdiv": lambda a, b: _scale("div", b, a),
    "reciprocal": lambda a: _scale("div", 1, a),
    "square": lambda a: _mul(a, a),
    "gt": lambda a, b: _compute("lt", places_of(b), places_of(a)),
    "ge": lambda a, b: _compute("le", places_of(b), places_of(a)),
    "invert": lambda a: _compute("sub", places_of(1), places_of(a)),
    "and": lambda a, b: _compute("mul", places_of(a), places_of(b)),
    "or": lambda a, b: _compute("maximum", places_of(a), places_of(b)),
    "matmul": _matmul,
    "linalg_vecdot": _vecdot,
    "conj": _conj,
    "addcmul": _addcmul,
    "sum": _sum,
    "with_slope": _with_slope,
    "clamp": _clamp,
    "where": _where,
    "masked_fill": lambda a, mask, value: _where(mask, value, a),
    "cat": lambda *arguments, **keywords: _join(torch.cat, *arguments, **keywords),
    "stack": lambda *arguments, **keywords: _join(torch.stack, *arguments, **keywords),
    "index_copy": lambda a, dim, index, b: _join(lambda pair: pair[0].index_copy(dim, index, pair[1]), [a, b]),
    "complex": lambda a, b: torch.complex(places_of(a), places_of(b)),
    "view_as_complex": lambda a: torch.view_as_complex(places_of(a).clone(memory_format=torch.contiguous_format)),
    "to": _to,
    "detach": _detach,
}
"""The torch functions that are recorded directly. Each returns the places of its result."""


def _holds_a_symbol(value: Any) -> bool:
    return isinstance(value, Symbol) or (isinstance(value, tuple | list) and any(map(_holds_a_symbol, value)))


def _operands(arguments: Any, keywords: Any) -> list[Any]:
    values = (*arguments, *keywords.values())
    return [x for value in values for x in (value if type(value) in (tuple, list) else [value])]


def _stand_in(value: Any) -> Any:
    """Return an ordinary tensor in place of a symbol, from which torch can tell a result's type."""
    if type(value) in (tuple, list):
        return type(value)(map(_stand_in, value))
    if not isinstance(value, Symbol):
        return value
    return torch.ones_like(places_of(value), dtype=value.stands_for)


def _kind_of_result(name: str, function: Any, arguments: Any, keywords: Any) -> type["Symbol"]:
    """Return `Truth` or `Symbol`. Refuse what torch would compute in integers, or in another precision."""
    if name.strip("_") in COMPARING:
        return Truth
    real = current_recording().dtype
    tensors = [x for x in _operands(arguments, keywords) if isinstance(x, Tensor)]
    is_wider = (not isinstance(x, Symbol) and x.dtype.to_real().itemsize > real.itemsize for x in tensors)
    if not any(map(is_whole, tensors)) and not any(is_wider) and name not in BITWISE:
        return Symbol
    result = function(*_stand_in(arguments), **{key: _stand_in(x) for key, x in keywords.items()})
    dtype = (result[0] if isinstance(result, tuple) else result).dtype
    if dtype == torch.bool and name in KEEPING_TRUTHS:
        return Truth
    # A truth times a plain number has torch's default precision, and is exact but for that number's rounding.
    if not (dtype.is_floating_point or dtype.is_complex) or dtype.to_real().itemsize > real.itemsize:
        raise NotRecordableError(f"{_title(function, name)} with a result in {dtype}, where the rest is in {real}")
    return Symbol


def _as_result(result: Any, kind: type["Symbol"], base: Any) -> Any:
    """Make new symbols of a rule's places or of a decomposition's symbols. With a `base` they are views of it."""
    if isinstance(result, torch.return_types.max):
        return type(result)((_as_result(result.values, kind, base), _as_result(result.indices, Index, base)))
    if isinstance(result, tuple):
        return type(result)([_as_result(each, kind, base) for each in result])
    if current_recording().is_differentiating and not torch.is_grad_enabled():
        result = _as_plain(_detach, as_symbol(result))
    symbol = (places_of(result) if isinstance(result, Symbol) else result).as_subclass(kind)
    if isinstance(base, Symbol):
        symbol.viewed = base.viewed or (base, base.writes)
    return symbol


def _computed(name: str, function: Any, arguments: Any, keywords: Any) -> Any:
    if name in REARRANGING:
        is_constant = not _holds_a_symbol([*arguments[1:], *keywords.values()])
        return function(places_of(arguments[0]), *arguments[1:], **keywords) if is_constant else NotImplemented
    operation = name.strip("_")
    if operation in DECOMPOSITIONS:
        result = DECOMPOSITIONS[operation](*arguments, **keywords)
        if result is not NotImplemented:
            return result if _holds_a_symbol(result) else as_symbol(places_of(result))
    return _as_plain(RULES[operation], *arguments, **keywords) if operation in RULES else NotImplemented


def _follow(name: str, function: Any, arguments: Any, keywords: Any) -> Any:
    """Record a call of torch's function `name`. Return `NotImplemented` if there is no rule for it."""
    is_of_whole = is_whole(next(iter(arguments), None))
    if name in DESCRIBING or (name in CONSTANT_MAKING and not _holds_a_symbol([*arguments[1:], *keywords.values()])):
        return _as_plain(function, *(_stand_in(arguments) if is_of_whole else arguments), **keywords)
    if name in ("__bool__", "__float__", "__int__", "__complex__"):
        return NotImplemented
    if name == "__setitem__":
        return _as_plain(_assign, *arguments)
    if name.endswith("_") and not name.startswith("__"):
        result = NotImplemented if name[:-1] in REARRANGING else _computed(name[:-1], None, arguments, keywords)
        return result if result is NotImplemented else _as_plain(_assign, arguments[0], ..., as_symbol(result))

    result = _computed(name, function, arguments, keywords)
    if result is NotImplemented:
        return result
    kind = _kind_of_result(name, function, arguments, keywords)
    is_view = name in VIEWING and not (is_of_whole and kind is Symbol)
    tensors = arguments[1:] if name == "einsum" else arguments
    return _as_result(result, kind, next(iter(tensors), None) if is_view else None)


def name_of(function: Any) -> str:
    """Return the name of a torch function, or of an attribute."""
    return function.__self__.__name__ if function.__name__ == "__get__" else function.__name__


class Symbol(Tensor):
    """One problem's tensor in a recording. Its axis of problems has length 1."""

    writes = 0
    """How often it has been changed in place."""
    viewed: tuple["Symbol", int] | None = None
    """Of a view: its base, and the writes which that had then."""
    stands_for: torch.dtype | None = None
    """torch's type, where that is not the tape's."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = name_of(function)
        try:
            result = _follow(name, function, arguments, keywords or {})
        except WholeBatchError as error:
            raise NotRecordableError("a reduction over the simulations; give it the dim of another axis") from error
        except TypeError as error:
            raise NotRecordableError(f"{_title(function, name)} with these arguments") from error
        if result is NotImplemented:
            raise NotRecordableError(_title(function, name))
        return result


class Truth(Symbol):
    """A tensor of booleans, which the tape holds as 0 and 1."""

    stands_for = torch.bool


class Index(Symbol):
    """The places of maxima or minima. They can be compared, or become real."""

    stands_for = torch.int64


def is_whole(value: Any) -> bool:
    """Tell whether this is a symbol for booleans or integers."""
    return isinstance(value, Symbol) and value.stands_for is not None


def _title(function: Any, name: str) -> str:
    """Return a torch function's name as a user writes it."""
    if name == "__bool__":
        return "a branch on a tensor's value; use torch.where"
    return (torch.overrides.resolve_name(function) or name).removesuffix(".__get__")
