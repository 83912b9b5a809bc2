"""Notes the launches and the arithmetic of one step, as calls that read and write buffers."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.clock import Carry, Clock, Round, counted_round
from zosga_torch.kernels.launch import Kernel, aligned, dense
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, Shapes, Step
from zosga_torch.replay.symbols import NotRecordableError, Symbol, as_symbol, places_of

MOST_PLACES = 2**24
"""Single precision counts exactly up to here."""


class Call(NamedTuple):
    kernel: Kernel
    arguments: dict[str, Any]
    sizes: dict[str, int]
    reads: dict[str, int]
    """The first place of each operand. So for `writes`, which has the scratch memory too."""
    writes: dict[str, int]
    sources: np.ndarray | None = None
    """Of arithmetic: the places `[count, operands]`."""
    repeats_if: int | None = None
    """Of a loop's last call, which overwrites what the call before the loop wrote: the place of the rounds left."""

    def read_places(self) -> np.ndarray:
        own = np.array(list(self.reads.values()), np.int64)
        return own if self.sources is None else np.concatenate([own, np.unique(self.sources)])


def flat_places(places: Tensor) -> np.ndarray:
    parts = torch.view_as_real(places) if places.is_complex() else places
    return parts.numpy(force=True).astype(np.int64).ravel()


class Recording:
    """Places count from 0 through all buffers. A `Program` later lays out those that it needs."""

    def __init__(self, elementwise: Kernel, step: int) -> None:
        self._elementwise, self._step = elementwise, step
        self.dtype, self.device = elementwise.build.dtype, elementwise.device
        self.starts, self.calls = [0], list[Call]()
        """Buffer i has the places from `starts[i]` to `starts[i + 1]`."""
        self.constants: dict[int, np.ndarray] = {}
        self.columns: dict[int, Callable[[int], Any]] = {}
        """The formula behind each buffer that changes with the step alone."""
        self.conditions: list[tuple[Callable[[int], Any], bool]] = []
        self._known: dict[bytes, int] = {}

    def buffer_of(self, place: int) -> int:
        return bisect.bisect_right(self.starts, place) - 1

    def _allocate(self, length: int) -> int:
        first = self.starts[-1]
        if first + length > MOST_PLACES:
            raise OverflowError("a step this large is not recorded")
        self.starts.append(first + max(length, 1))
        return first

    def _places(self, first: int, shape: tuple[int, ...], is_complex: bool) -> Tensor:
        places = torch.arange(first, first + math.prod(shape) * (1 + is_complex), device=self.device).to(self.dtype)
        return torch.view_as_complex(places.view(*shape, 2)) if is_complex else places.view(shape)

    def input(self, shape: tuple[int, ...], is_complex: bool) -> tuple[int, Tensor]:
        first = self._allocate(math.prod(shape) * (1 + is_complex))
        return first, as_symbol(self._places(first, shape, is_complex))

    def scheduled(self, formula: Callable[[int], Any]) -> Any:
        """Numbers come from a table at each step. A truth is fixed, and the program ends where it would change."""
        if isinstance(value := formula(self._step), bool):
            self.conditions.append((formula, value))
            return value
        first, symbol = self.input(np.shape(value), False)
        self.columns[first] = formula
        return symbol

    def _constant_buffer(self, values: np.ndarray) -> int:
        if values.tobytes() not in self._known:
            length = aligned(max(values.size, 1))
            first = self._known[values.tobytes()] = self._allocate(length)
            self.constants[first] = np.pad(values, (0, length - values.size))
        return self._known[values.tobytes()]

    def _as_reals(self, value: Any) -> tuple[np.ndarray, Tensor]:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        tensor = dense(tensor.detach().to(self.dtype.to_complex() if tensor.is_complex() else self.dtype))
        return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).numpy(force=True).ravel(), tensor

    def constant(self, value: Any) -> Tensor:
        reals, tensor = self._as_reals(value)
        distinct, index = np.unique(reals, return_inverse=True)
        places = torch.as_tensor(self._constant_buffer(distinct) + index, dtype=self.dtype, device=self.device)
        return (
            torch.view_as_complex(places.view(*tensor.shape, 2)) if tensor.is_complex() else places.view(tensor.shape)
        )

    def add_arithmetic(self, operation: str, sources: np.ndarray, first: int | None = None) -> int:
        first = self._allocate(len(sources)) if first is None else first
        sizes = {"count": sources.shape[0], "operands": sources.shape[1]}
        self.calls.append(Call(self._elementwise, {"operation": operation}, sizes, {}, {"values": first}, sources))
        return first

    def compute(self, operation: str, sources: Tensor) -> Tensor:
        rows = flat_places(sources).reshape(-1, sources.shape[-1])
        distinct, index = np.unique(rows, axis=0, return_inverse=True) if len(rows) else (rows, rows[:, 0])
        if len(distinct) == len(rows):  # their own order is likelier to be the one that a kernel wants
            distinct, index = rows, np.arange(len(rows))
        places = self.add_arithmetic(operation, distinct) + index.ravel()
        return torch.tensor(places, dtype=self.dtype, device=self.device).view(sources.shape[:-1])

    def contiguous(self, tensor: Tensor) -> int:
        """The first of consecutive places with its values. Complex ones begin at an even place."""
        if not isinstance(tensor, Symbol):
            return self._constant_buffer(self._as_reals(tensor)[0])
        return self._consecutive(flat_places(places_of(tensor)), tensor.is_complex())

    def gathered(self, tensor: Tensor) -> Tensor:
        return as_symbol(self._places(self.contiguous(tensor), tensor.shape, tensor.is_complex()))

    def _consecutive(self, places: np.ndarray, is_complex: bool) -> int:
        if len(places) and (np.diff(places) == 1).all() and self.buffer_of(places[0]) == self.buffer_of(places[-1]):
            is_astride = is_complex and (places[0] - self.starts[self.buffer_of(places[0])]) % 2
            if not is_astride:
                return int(places[0])
        return self.add_arithmetic("copy", places[:, None])

    def repeat(self, one_round: Round, carry: Carry) -> Carry:
        """The last tensor has the rounds left. All lie in one buffer, which each round overwrites at its end."""

        def sources(tensors: Carry) -> np.ndarray:
            return np.concatenate([flat_places(places_of(tensor)) for tensor in tensors])[:, None]

        first = self.add_arithmetic("copy", sources(carry))
        ends = first + np.cumsum([0, *[tensor.numel() * (1 + tensor.is_complex()) for tensor in carry]])
        held = tuple(as_symbol(self._places(at, x.shape, x.is_complex())) for at, x in zip(ends, carry, strict=False))
        begun = len(self.calls)
        self.add_arithmetic("copy", sources(counted_round(one_round, held)), first)
        read = np.concatenate([call.read_places() for call in self.calls[begun:]])
        outliving = {str(buffer): self.starts[buffer] for buffer in map(self.buffer_of, np.unique(read[read < first]))}
        self.calls[-1] = self.calls[-1]._replace(reads=outliving, repeats_if=int(ends[-2]))
        return held

    def _rows(self, tensor: Tensor, count: int) -> list[int]:
        """`contiguous` for each of `count` problems, which lie along the first axis, or all have its one row."""
        if len(tensor) == 1:
            return [self.contiguous(tensor)] * count
        if not isinstance(tensor, Symbol):
            first, length = self.contiguous(tensor), tensor[0].numel() * (1 + tensor.is_complex())
            return [first + row * length for row in range(count)]
        rows = flat_places(places_of(tensor)).reshape(count, -1)
        if (rows == rows[0]).all():
            return [self.contiguous(tensor[0])] * count
        return [self._consecutive(row, tensor.is_complex()) for row in rows]

    def add_launch(self, kernel: Kernel, arguments: dict[str, Any], shapes: Shapes) -> list[Tensor]:
        """Several problems, such as a simulation's several channels, become a call for each."""
        signature, problems = kernel.build.signature, shapes.sizes[PROBLEMS]
        if problems > 1 and Step in signature.fields.values():
            raise NotRecordableError(f"several problems at once in the {signature.name} kernel")
        reads, writes, outputs = {}, {}, []
        for key, shape in shapes.operands.items():
            role, number, axes, _ = signature.operands[key]
            at = axes.index(PROBLEMS) if PROBLEMS in axes else None
            if role == "shares":
                if isinstance(arguments[key], Symbol):
                    raise NotRecordableError(f"{key} of the {signature.name} kernel, which differs between problems")
                arguments = arguments | {key: dense(arguments[key])}
            elif role == "reads":
                reads[key] = self._rows(arguments[key][None] if at is None else arguments[key].movedim(at, 0), problems)
            elif at is None:
                writes[key] = [self.input(shape if kernel.module.has_scratch else (), number is COMPLEX)[0]] * problems
            else:
                own = (*shape[:at], *shape[at + 1 :])
                first, symbol = self.input((problems, *own), number is COMPLEX)
                writes[key] = [first + row * math.prod(own) * (1 + (number is COMPLEX)) for row in range(problems)]
                outputs.append(symbol.movedim(0, at))
        for problem in range(problems):
            own_reads, own_writes = ({key: rows[problem] for key, rows in each.items()} for each in (reads, writes))
            self.calls.append(Call(kernel, arguments, shapes.sizes, own_reads, own_writes))
        return outputs


@dataclass(frozen=True)
class RecordedClock(Clock):
    step: Any
    recording: Recording

    def every(self, stride: int, offset: int = 0) -> Clock:
        return replace(self, step=self.step * stride + offset)

    def scheduled(self, formula: Callable[[int], Any], like: Tensor | None = None) -> Any:
        start, stride = self.step.start, self.step.stride
        return self.recording.scheduled(lambda step: formula(start + stride * step))

    def repeat(self, one_round: Round, carry: Carry, most: int) -> Carry:
        return self.recording.repeat(one_round, (*carry, torch.zeros_like(carry[0]) + most))[:-1]
