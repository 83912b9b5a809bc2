"""A kernel's arguments, declared once. The C++ struct, the packing and the checks all follow from the declaration."""

import math
import struct
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

PROBLEMS = "problems"
"""The axis of independent problems. An input may have length 1 there, and then serves them all."""
Axis = str | int
"""A length, one of the build's constants, an integer argument, or a name that the inputs' shapes give a value."""


class Number(Enum):
    """The kind of an operand's entries. The value is its type in C++."""

    REAL = "Real"
    COMPLEX = "Entry"
    INDEX = "i64"

    def dtype(self, real: torch.dtype) -> torch.dtype:
        """Return its dtype in a kernel whose precision is `real`."""
        if self is Number.REAL:
            return real
        if self is Number.COMPLEX:
            return real.to_complex()
        return torch.int64


REAL = Number.REAL
COMPLEX = Number.COMPLEX
INDEX = Number.INDEX


class Operand(NamedTuple):
    """The declaration of one tensor of a kernel."""

    role: Literal["reads", "writes", "scratch", "shares"]
    number: Number
    axes: tuple[Axis, ...]
    only_if: str | None = None
    """The flag that must be set, or the choice that must be made, for it to exist."""
    is_anywhere: bool = False
    """Whether a GPU may leave it in global memory. The kernel passes through it once, or reads it in long rows."""


def reads(number: Number, *axes: Axis, only_if: str | None = None, anywhere: bool = False) -> Operand:
    """Declare an input, which is copied onto the tape."""
    return Operand("reads", number, axes, only_if, anywhere)


def writes(number: Number, *axes: Axis, only_if: str | None = None, anywhere: bool = False) -> Operand:
    """Declare an output, which is copied from the tape."""
    return Operand("writes", number, axes, only_if, anywhere)


def scratch(number: Number, *axes: Axis) -> Operand:
    """Declare working memory of each problem."""
    return Operand("scratch", number, axes)


def shares(number: Number, *axes: Axis) -> Operand:
    """Declare an input that has no axis of problems, and that the kernel reads in place."""
    return Operand("shares", number, axes)


@dataclass(frozen=True)
class Step:
    """A counter of the random streams: `start`, plus `stride` times the step of a block that is being recorded."""

    start: int = 0
    stride: int = 1

    def __add__(self, steps: int) -> "Step":
        return Step(self.start + steps, self.stride)

    def __mul__(self, factor: int) -> "Step":
        return Step(self.start * factor, self.stride * factor)


Field = Operand | type | tuple[str, ...]
"""A tensor; `int`, `float`, `bool` or `Step`; or the names of a choice."""


class Shapes(NamedTuple):
    """The lengths of the named axes, and the operands' shapes, in one checked call."""

    sizes: dict[str, int]
    operands: dict[str, tuple[int, ...]]
    """The shape of each operand that this call has."""


def require_plain(what: str, tensor: Any, dtype: torch.dtype, device: torch.device) -> None:
    """Raise unless `tensor` is an ordinary strided tensor of this dtype on this device."""
    if not isinstance(tensor, Tensor) or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        raise TypeError(f"{what} must be an ordinary tensor; got {type(tensor).__name__}")
    if tensor.dtype != dtype or tensor.device != device or tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(
            f"{what} must be a strided {dtype} on {device}; got a {tensor.layout} {tensor.dtype} on {tensor.device}"
        )


def _setting_types(kind: Field) -> tuple[str, str]:
    """Return the C++ type and the `struct` format of an argument that is not a tensor."""
    if kind is float:
        return "double", "d"
    if kind is Step:
        return "Step", "qq"
    return "i64", "q"


class Signature:
    """The arguments of a kernel, in order. `name` is also that of the header with the kernel's `run`."""

    is_deferred = False
    """Whether a replay runs it only just before its output is read, so that this stays in cache."""

    def __init__(self, name: str, /, **fields: Field) -> None:
        self.name = name
        self.fields = fields
        self.operands = {key: field for key, field in fields.items() if isinstance(field, Operand)}
        self._settings = {key: field for key, field in fields.items() if not isinstance(field, Operand)}
        named = [axis for operand in self.operands.values() for axis in operand.axes if isinstance(axis, str)]
        # The axes whose lengths come from the inputs' shapes. The kernel gets them as further arguments.
        self._lengths = sorted({axis for axis in named if axis.islower()} - {PROBLEMS, *fields})
        codes = [_setting_types(kind)[1] for kind in self._settings.values()]
        self._layout = struct.Struct("".join(codes) + "q" * (len(self._lengths) + len(self.operands)))
        of_settings = [key for key, code in zip(self._settings, codes, strict=True) for _ in code]
        self.word_names = (*of_settings, *self._lengths, *self.operands)
        """The field behind each eight bytes that `pack` gives."""
        choices = {key for key, kind in self._settings.items() if kind is bool or isinstance(kind, tuple)}
        places = {key for key, operand in self.operands.items() if operand.role != "shares"}
        self.structural = {*named, *choices, *places}
        """The fields that say where things lie and which branches are taken."""

    def joined_with(self, kernel: Any, reader: Any) -> Any:
        """Return a kernel that does the work of this one and of the only `reader` of its outputs, or None.

        Those outputs are then never stored. The other arguments of both keep their names.
        """
        return None

    def declaration(self) -> str:
        """Return the C++ struct `Arguments`, in the order of `pack`. Every field takes whole eight-byte words."""
        enums = []
        members = []
        for key, kind in self._settings.items():
            if isinstance(kind, tuple):
                enums.append(f"enum {{ {', '.join(choice.upper() for choice in kind)} }};")
            cpp_type, _ = _setting_types(kind)
            members.append(f"{cpp_type} {key};")
        members += [f"i64 {length};" for length in self._lengths]
        for key, (role, number, _, _, is_anywhere) in self.operands.items():
            slot = "Anywhere" if is_anywhere else "Slot"
            if role == "shares":
                members.append(f"Table<{'i64' if number is INDEX else 'Scalar'}> {key};")
            elif role == "reads":
                members.append(f"{slot}<const {number.value}> {key};")
            else:
                members.append(f"{slot}<{number.value}> {key};")
        return "\n".join([*enums, "struct Arguments {", *members, "};"])

    def _check_settings(self, arguments: Mapping[str, Any], sizes: dict[str, int]) -> set[str]:
        """Check the arguments that are not tensors, and add the integers among them to `sizes`.

        Return the flags that are set and the choices that are made.
        """
        conditions = set()
        for key, kind in self._settings.items():
            value = arguments.get(key)
            if isinstance(kind, tuple):
                is_valid = value in kind
            elif kind is Step:
                is_valid = type(value) in (Step, int)
            else:
                is_valid = type(value) is kind
            if not is_valid:
                raise TypeError(f"{key} of the {self.name} kernel must be {kind}; got {value!r}")
            if kind is int:
                sizes[key] = arguments[key]
            elif value is True:
                conditions.add(key)
            elif isinstance(value, str):
                conditions.add(value)
        return conditions

    def cache_key(self, arguments: Mapping[str, Any]) -> Hashable:
        """Return all that `check` reads of the arguments, so that equal keys need only one check."""
        parts: list[tuple[Any, ...]] = []
        for key, value in arguments.items():
            if isinstance(value, Tensor):
                shape = None if value.is_nested else value.shape
                parts.append((key, type(value), value.dtype, value.device, value.layout, shape))
            else:
                is_read = isinstance(value, (int, str)) and self.fields.get(key) is not Step
                parts.append((key, type(value), value if is_read else None))
        return tuple(parts)

    def check(
        self, arguments: Mapping[str, Any], known: Mapping[str, Any], dtype: torch.dtype, device: torch.device
    ) -> Shapes:
        """Raise unless every argument is what was declared, and return the shapes.

        `known` has the build's constants and the number of problems.
        """
        unknown = arguments.keys() - self.fields.keys()
        if unknown:
            raise TypeError(f"the {self.name} kernel has no argument {unknown.pop()}")
        sizes = dict(known)
        shapes = {}
        conditions = self._check_settings(arguments, sizes)
        for key, (role, number, axes, only_if, _) in self.operands.items():
            if only_if is not None and only_if not in conditions:
                continue
            if role in ("writes", "scratch"):
                shapes[key] = tuple([axis if isinstance(axis, int) else sizes[axis] for axis in axes])
                continue
            require_plain(f"{key} of the {self.name} kernel", arguments.get(key), number.dtype(dtype), device)
            shape = tuple(arguments[key].shape)
            shapes[key] = shape
            fits = len(shape) == len(axes)
            for axis, length in zip(axes, shape, strict=False):
                wanted = axis if isinstance(axis, int) else sizes.setdefault(axis, length)
                fits &= type(length) is int and (length == wanted or (axis == PROBLEMS and length == 1))
            if not fits:
                expected = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else str(axis) for axis in axes)
                raise ValueError(f"{key} of the {self.name} kernel must be [{expected}]; got {list(shape)}")
        return Shapes(sizes, shapes)

    def pack(self, arguments: Mapping[str, Any], sizes: Mapping[str, int], places: Mapping[str, int]) -> bytes:
        """Return the bytes of the C++ struct `Arguments`.

        `places` has each operand's offset on the tape, or the address of a shared one.
        """
        words: list[Any] = []
        for key, kind in self._settings.items():
            value = arguments[key]
            if kind is Step:
                words += (value.start, value.stride) if isinstance(value, Step) else (value, 0)
            else:
                words.append(kind.index(value) if isinstance(kind, tuple) else value)
        words += [sizes.get(length, 0) for length in self._lengths]
        return self._layout.pack(*words, *[places.get(key, 0) for key in self.operands])

    def extent(self, key: str, shape: tuple[int, ...]) -> tuple[int, int, int]:
        """Return an operand's shape as `[blocks, problems, reals]`, by merging the axes before and after `problems`."""
        _, number, axes, *_ = self.operands[key]
        reals = 2 if number is COMPLEX else 1
        if PROBLEMS not in axes:
            return 1, 1, reals * math.prod(shape)
        at = axes.index(PROBLEMS)
        return math.prod(shape[:at]), shape[at], reals * math.prod(shape[at + 1 :])


class Deferred(Signature):
    """The signature of a kernel that a replay runs only just before its output is read."""

    is_deferred = True


class Banded(Signature):
    """The signature of a kernel whose problems each have several bands, such as subcarriers that share a budget.

    Every operand of `plain` but the shared ones gets an axis `bands`.
    """

    def __init__(self, plain: Signature) -> None:
        fields = dict(plain.fields)
        for key, operand in plain.operands.items():
            if operand.role == "shares":
                continue
            at = 0 if operand.role == "scratch" else 1  # after the axis of problems, which scratch lacks
            fields[key] = operand._replace(axes=(*operand.axes[:at], "bands", *operand.axes[at:]), is_anywhere=False)
        super().__init__(plain.name, **fields)

    def declaration(self) -> str:
        """Return the struct, and the C++ function `of_band`, which moves its inputs and outputs to one band."""
        lines = [super().declaration(), "INLINE Arguments of_band(Arguments a, i64 band) {"]
        for key, (role, number, axes, *_) in self.operands.items():
            if role in ("reads", "writes"):
                reals = 2 if number is COMPLEX else 1
                offset = " * ".join(map(str, ("band", reals, *axes[2:])))
                lines.append(f"a.{key}.offset += {offset};")
        return "\n".join([*lines, "return a; }"])
