"""Tensors that note what is done to them, so that plain torch code can be recorded.

A `Symbol`'s values are places on the tape, and a complex one's two parts are two places. torch itself therefore
carries out whatever only rearranges. Arithmetic becomes calls of the kernel elementwise.h.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from zosga_torch.kernels.launch import recorder

UNARY = ("copy", "neg", "sqrt", "sign", "abs", "round", "exp", "log", "log1p")
BINARY = ("add", "sub", "mul", "div", "atan2", "maximum", "minimum", "lt")
OPERATIONS = (*UNARY, *BINARY, "where", "addcmul", "sum", "dot")

DESCRIBING = {
    *("shape", "ndim", "dtype", "device", "layout", "dim", "size", "numel", "__len__", "requires_grad"),
    *("is_complex", "is_floating_point", "is_cpu", "is_cuda", "is_meta", "is_nested"),
}
CONSTANT_MAKING = {"new_zeros", "new_empty", "ones_like", "zeros_like"}
REARRANGING = {
    *("__getitem__", "view", "reshape", "flatten", "unflatten", "movedim", "transpose", "mT", "expand", "unbind"),
    *("chunk", "diagonal", "real", "imag", "view_as_real", "detach", "clone", "contiguous", "index_select"),
    "resolve_conj",
}


class NotRecordableError(Exception):
    """The code does something that a recording cannot follow."""


class Arithmetic(Protocol):
    dtype: torch.dtype

    def constant(self, value: Any) -> Tensor:
        """The places of a number or a tensor that is the same for all problems and steps."""

    def compute(self, operation: str, sources: Tensor) -> Tensor:
        """The places `[...]` of the results, for those of the operands `[..., operands]`."""


def _recording() -> Arithmetic:
    if (recording := recorder.get()) is None:
        raise NotRecordableError("a recorded tensor was used after its recording")
    return cast(Arithmetic, recording)


def _as_plain(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Within this call, torch takes a Symbol for an ordinary tensor."""
    return Tensor.__torch_function__(lambda: function(*arguments, **keywords), (Tensor,), (), {})


def places_of(value: Any) -> Tensor:
    return _as_plain(value.as_subclass, Tensor) if isinstance(value, Symbol) else _recording().constant(value)


def _parts(value: Any) -> tuple[Tensor, Tensor]:
    places = places_of(value)
    return (places.real, places.imag) if places.is_complex() else (places, places_of(0).expand(places.shape))


def _compute(operation: str, *places: Tensor) -> Tensor:
    if any(operand.is_complex() for operand in places):
        raise NotRecordableError(f"{operation} of complex numbers")
    return _recording().compute(operation, torch.stack(torch.broadcast_tensors(*places), -1))


def _is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def _each_part(operation: str, *values: Any, before: Sequence[Tensor] = ()) -> Tensor:
    """For operations that treat real and imaginary parts alike. `before` are real operands of both."""
    if not any(map(_is_complex, values)):
        return _compute(operation, *before, *map(places_of, values))
    pairs = [torch.stack(_parts(value), -1) for value in values]
    return torch.view_as_complex(_compute(operation, *[places[..., None] for places in before], *pairs))


def _scale(operation: str, a: Any, b: Any) -> Tensor:
    """a times, or over, a real b."""
    if not isinstance(b, Symbol) and bool((torch.as_tensor(b) == 1).all()):
        return torch.broadcast_tensors(places_of(a), places_of(b))[0]
    if not _is_complex(a):
        return _compute(operation, places_of(a), places_of(b))
    return torch.view_as_complex(_compute(operation, torch.view_as_real(places_of(a)), places_of(b)[..., None]))


def _real_dot(x: Tensor, y: Tensor) -> Tensor:
    return _recording().compute("dot", torch.cat(torch.broadcast_tensors(x, y), -1))


def _dot(a: Any, b: Any, along: Callable[[Tensor], Tensor], across: Callable[[Tensor], Tensor]) -> Tensor:
    """Σ a b over the last axis, once `along` and `across` have arranged the two."""
    if not (_is_complex(a) or _is_complex(b)):
        return _real_dot(along(places_of(a)), across(places_of(b)))
    (a_real, a_imag), (b_real, b_imag) = _parts(a), _parts(b)
    if _is_zero(a_imag):
        return torch.view_as_complex(
            _real_dot(along(a_real)[..., None, :], torch.stack([across(b_real), across(b_imag)], -2))
        )
    left, negated = torch.cat([along(a_real), along(a_imag)], -1), _compute("neg", b_imag)
    rights = [torch.cat([across(x), across(y)], -1) for x, y in ((b_real, negated), (b_imag, b_real))]
    return torch.view_as_complex(_real_dot(left[..., None, :], torch.stack(rights, -2)))


def _is_zero(places: Tensor) -> bool:
    return bool((places == places_of(0)).all())


def _vecdot(a: Tensor, b: Tensor) -> Tensor:
    """Σ conj(a) b over the last axis."""
    pairs, (real, imag) = torch.stack(_parts(a), -1).flatten(-2), _parts(b)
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
    if a.ndim < 2 or b.ndim < 2:
        raise NotRecordableError("a product with a vector")
    return _dot(a, b, lambda x: x[..., :, None, :], lambda x: x.mT[..., None, :, :])


def _sum(a: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    terms = places_of(a).movedim(dim, -1)
    total = _recording().compute("sum", torch.view_as_real(terms).mT if a.is_complex() else terms)
    total = torch.view_as_complex(total) if a.is_complex() else total
    return total.unsqueeze(dim) if keepdim else total


def _clamp(a: Tensor, min: Any = None, max: Any = None) -> Tensor:
    places = places_of(a) if min is None else _compute("maximum", places_of(a), places_of(min))
    return places if max is None else _compute("minimum", places, places_of(max))


def _where(condition: Tensor, a: Any, b: Any) -> Tensor:
    if isinstance(condition, Symbol):
        return _each_part("where", a, b, before=[places_of(condition)])
    return _join(lambda pair: torch.where(condition, pair[0], pair[1]), [a, b])


def _join(function: Callable[..., Tensor], values: Sequence[Any], *arguments: Any, **keywords: Any) -> Tensor:
    is_complex = any(map(_is_complex, values))
    return function([torch.complex(*_parts(v)) if is_complex else places_of(v) for v in values], *arguments, **keywords)


def _to(a: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    places = places_of(a)
    converted = places.to(*arguments, **keywords)
    if converted.dtype.to_real() != places.dtype.to_real() or (places.is_complex() and not converted.is_complex()):
        raise NotRecordableError(f"a conversion to {converted.dtype}")
    return torch.complex(*_parts(a)) if converted.is_complex() else places


def _plain(operation: str) -> Callable[..., Tensor]:
    return lambda *values: _compute(operation, *map(places_of, values))


RULES: dict[str, Callable[..., Any]] = {
    **{
        name: _plain(name)
        for name in ("sqrt", "sign", "abs", "round", "exp", "log", "log1p", "atan2", "maximum", "minimum", "lt")
    },
    "add": lambda a, b: _each_part("add", a, b),
    "sub": lambda a, b: _each_part("sub", a, b),
    "rsub": lambda a, b: _each_part("sub", b, a),
    "neg": lambda a: _each_part("neg", a),
    "mul": _mul,
    "div": lambda a, b: _scale("div", a, b),
    "rdiv": lambda a, b: _scale("div", b, a),
    "reciprocal": lambda a: _scale("div", 1, a),
    "square": lambda a: _mul(a, a),
    "gt": lambda a, b: _plain("lt")(b, a),
    "matmul": _matmul,
    "linalg_vecdot": _vecdot,
    "conj": _conj,
    "addcmul": _addcmul,
    "sum": _sum,
    "clamp": _clamp,
    "where": _where,
    "masked_fill": lambda a, mask, value: _where(mask, value, a),
    "cat": lambda *arguments, **keywords: _join(torch.cat, *arguments, **keywords),
    "stack": lambda *arguments, **keywords: _join(torch.stack, *arguments, **keywords),
    "index_copy": lambda a, dim, index, b: _join(lambda pair: pair[0].index_copy(dim, index, pair[1]), [a, b]),
    "complex": lambda a, b: torch.complex(places_of(a), places_of(b)),
    "view_as_complex": lambda a: torch.view_as_complex(places_of(a).clone(memory_format=torch.contiguous_format)),
    "to": _to,
    "long": places_of,  # of counts, which are whole already
}


def _holds_a_symbol(value: Any) -> bool:
    return isinstance(value, Symbol) or (isinstance(value, tuple | list) and any(map(_holds_a_symbol, value)))


def _follow(function: Any, arguments: Any, keywords: Any) -> Any:
    name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
    if name in DESCRIBING or name in CONSTANT_MAKING:
        return function(*arguments, **keywords)
    if name in REARRANGING and not _holds_a_symbol(arguments[1:]):
        result = function(places_of(arguments[0]), *arguments[1:], **keywords)
    elif name.strip("_") in RULES and (name.startswith("__") or not name.endswith("_")):  # none in place
        try:
            result = RULES[name.strip("_")](*arguments, **keywords)
        except TypeError as error:
            raise NotRecordableError(f"{name} with these arguments") from error
    else:
        raise NotRecordableError(name)
    return tuple(map(as_symbol, result)) if isinstance(result, tuple) else as_symbol(result)


class Symbol(Tensor):
    """One problem's tensor: the axis of problems has length 1."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return _as_plain(_follow, function, arguments, keywords or {})


def as_symbol(places: Tensor) -> Tensor:
    return places.as_subclass(Symbol)
