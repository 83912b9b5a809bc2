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
    REAL = "Real"
    COMPLEX = "Entry"
    INDEX = "i64"

    def dtype(self, real: torch.dtype) -> torch.dtype:
        return real if self is Number.REAL else real.to_complex() if self is Number.COMPLEX else torch.int64


REAL, COMPLEX, INDEX = Number.REAL, Number.COMPLEX, Number.INDEX


class Operand(NamedTuple):
    role: Literal["reads", "writes", "scratch", "shares"]
    number: Number
    axes: tuple[Axis, ...]
    only_if: str | None = None
    """The flag that must be set, or the choice that must be made, for it to exist."""


def reads(number: Number, *axes: Axis, only_if: str | None = None) -> Operand:
    return Operand("reads", number, axes, only_if)


def writes(number: Number, *axes: Axis, only_if: str | None = None) -> Operand:
    return Operand("writes", number, axes, only_if)


def scratch(number: Number, *axes: Axis) -> Operand:
    """Working memory of each problem."""
    return Operand("scratch", number, axes)


def shares(number: Number, *axes: Axis) -> Operand:
    """An input that has no axis of problems, and that the kernel reads where it lies."""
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
    """What one call's checked arguments imply."""

    sizes: dict[str, int]
    operands: dict[str, tuple[int, ...]]
    """Without those that this call does not have."""


def require_plain(what: str, tensor: Any, dtype: torch.dtype, device: torch.device) -> None:
    if not isinstance(tensor, Tensor) or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__:
        raise TypeError(f"{what} must be an ordinary tensor; got {type(tensor).__name__}")
    if tensor.dtype != dtype or tensor.device != device or tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(
            f"{what} must be a strided {dtype} on {device}; got a {tensor.layout} {tensor.dtype} on {tensor.device}"
        )


class Signature:
    """`name` is also that of the header with the kernel's `run`."""

    is_deferred = False
    """Whether a replay runs it only just before its output is read, so that this stays in cache."""

    def __init__(self, name: str, /, **fields: Field) -> None:
        self.name, self.fields = name, fields
        self.operands = {key: field for key, field in fields.items() if isinstance(field, Operand)}
        self._settings = {key: field for key, field in fields.items() if not isinstance(field, Operand)}
        named = [axis for operand in self.operands.values() for axis in operand.axes if isinstance(axis, str)]
        self._lengths = sorted({axis for axis in named if axis.islower()} - {PROBLEMS, *fields})
        codes = ["d" if kind is float else "qq" if kind is Step else "q" for kind in self._settings.values()]
        self._layout = struct.Struct("".join(codes) + "q" * (len(self._lengths) + len(self.operands)))

    def declaration(self) -> str:
        """The C++ `Arguments`, in the order of `pack`. Every field takes whole eight-byte words."""
        enums, members = [], []
        for key, kind in self._settings.items():
            if isinstance(kind, tuple):
                enums.append(f"enum {{ {', '.join(choice.upper() for choice in kind)} }};")
            members.append(f"{'double' if kind is float else 'Step' if kind is Step else 'i64'} {key};")
        members += [f"i64 {length};" for length in self._lengths]
        for key, (role, number, _, _) in self.operands.items():
            if role == "shares":
                members.append(f"Table<{'i64' if number is INDEX else 'Scalar'}> {key};")
            else:
                members.append(f"Slot<{'const ' * (role == 'reads')}{number.value}> {key};")
        return "\n".join([*enums, "struct Arguments {", *members, "};"])

    def _check_settings(self, arguments: Mapping[str, Any], sizes: dict[str, int]) -> set[str]:
        """Returns the flags that are set and the choices that are made."""
        conditions = set()
        for key, kind in self._settings.items():
            value = arguments.get(key)
            if not (value in kind if isinstance(kind, tuple) else type(value) in (kind, int if kind is Step else kind)):
                raise TypeError(f"{key} of the {self.name} kernel must be {kind}; got {value!r}")
            if kind is int:
                sizes[key] = arguments[key]
            elif value is True or isinstance(value, str):
                conditions.add(key if value is True else value)
        return conditions

    def look_of(self, arguments: Mapping[str, Any]) -> Hashable:
        """All of the arguments that `check` reads."""
        look: list[tuple[Any, ...]] = []
        for key, value in arguments.items():
            if isinstance(value, Tensor):
                look.append((key, type(value), value.dtype, value.device, value.layout, value.is_nested or value.shape))
            else:
                is_read = isinstance(value, (int, str)) and self.fields.get(key) is not Step
                look.append((key, type(value), value if is_read else None))
        return tuple(look)

    def check(
        self, arguments: Mapping[str, Any], known: Mapping[str, Any], dtype: torch.dtype, device: torch.device
    ) -> Shapes:
        """Raises unless every argument is what was declared. `known` has the constants and the problems' number."""
        if unknown := arguments.keys() - self.fields.keys():
            raise TypeError(f"the {self.name} kernel has no argument {unknown.pop()}")
        sizes, shapes = dict(known), {}
        conditions = self._check_settings(arguments, sizes)
        for key, (role, number, axes, only_if) in self.operands.items():
            if only_if is not None and only_if not in conditions:
                continue
            if role in ("writes", "scratch"):
                shapes[key] = tuple([axis if isinstance(axis, int) else sizes[axis] for axis in axes])
                continue
            require_plain(f"{key} of the {self.name} kernel", arguments.get(key), number.dtype(dtype), device)
            shape = shapes[key] = tuple(arguments[key].shape)
            fits = len(shape) == len(axes)
            for axis, length in zip(axes, shape, strict=False):
                wanted = axis if isinstance(axis, int) else sizes.setdefault(axis, length)
                fits &= type(length) is int and (length == wanted or (axis == PROBLEMS and length == 1))
            if not fits:
                expected = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else str(axis) for axis in axes)
                raise ValueError(f"{key} of the {self.name} kernel must be [{expected}]; got {list(shape)}")
        return Shapes(sizes, shapes)

    def pack(self, arguments: Mapping[str, Any], sizes: Mapping[str, int], places: Mapping[str, int]) -> bytes:
        """`places` has each operand's offset on the tape, or the address of a shared one."""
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
        """An operand as `[blocks, problems, reals]`."""
        _, number, axes, _ = self.operands[key]
        reals = 2 if number is COMPLEX else 1
        if PROBLEMS not in axes:
            return 1, 1, reals * math.prod(shape)
        at = axes.index(PROBLEMS)
        return math.prod(shape[:at]), shape[at], reals * math.prod(shape[at + 1 :])


class Deferred(Signature):
    is_deferred = True


class Banded(Signature):
    """The same kernel, where each problem has several bands, and each band all the operands."""

    def __init__(self, plain: Signature) -> None:
        fields = {
            key: operand._replace(
                axes=(*operand.axes[: role != "scratch"], "bands", *operand.axes[role != "scratch" :])
            )
            for key, operand in plain.operands.items()
            if (role := operand.role) != "shares"
        }
        super().__init__(plain.name, **plain.fields | fields)

    def declaration(self) -> str:
        moves = [
            f"a.{key}.offset += {' * '.join(map(str, ('band', 1 + (number is COMPLEX), *axes[2:])))};"
            for key, (role, number, axes, _) in self.operands.items()
            if role in ("reads", "writes")
        ]
        return "\n".join(
            [super().declaration(), "INLINE Arguments of_band(Arguments a, i64 band) {", *moves, "return a; }"]
        )
