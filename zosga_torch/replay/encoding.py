"""A recording's calls and arithmetic, as the words that the kernels program.h and elementwise.h read."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, address_of
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import INDEX, PROBLEMS, REAL, Signature, reads, shares, writes
from zosga_torch.replay.layout import BufferLayout
from zosga_torch.replay.recording import Call
from zosga_torch.replay.symbols import BINARY, OPERATIONS, UNARY

ELEMENTWISE = Signature(
    "elementwise",
    operation=OPERATIONS,  # each record has its own, and this only names their numbers in C++
    operations=int,
    count=int,
    records=shares(INDEX, "words"),
    tape=reads(REAL, PROBLEMS, "length"),
    values=writes(REAL, PROBLEMS, "count"),
)
RECORD_LENGTH = 12
"""In 32-bit integers."""
LEAST_RUN = 32
"""An operation is split into runs of evenly spaced operands if those are so long on average."""


class Operation(NamedTuple):
    """One of `OPERATIONS`, with its places as offsets on the tape."""

    name: str
    first: int
    """Of its results, which follow each other."""
    sources: np.ndarray
    """`[count, operands]`"""

    @property
    def operands(self) -> np.ndarray:
        """The sources as `[operand, count, term]`. Only a sum and a dot product have more than one term."""
        count, width = self.sources.shape
        operands = {"sum": 1, "dot": 2}.get(self.name, int(width))
        return self.sources.reshape(count, operands, -1).transpose(1, 0, 2)


def _runs(operation: Operation) -> list[Operation]:
    """Split an operation where its operands' spacing changes, as in a concatenation, if that is seldom."""
    name, first, sources = operation
    steps = np.diff(sources, axis=0)
    bends = np.flatnonzero((steps[1:] != steps[:-1]).any(1)) + 1
    if len(bends) > 2 * (len(sources) // LEAST_RUN):
        return [operation]
    begins = [0]
    for bend in bends.tolist():
        if bend > begins[-1]:
            begins.append(bend + 1)
    ends = [*begins[1:], len(sources)]
    return [Operation(name, first + begin, sources[begin:end]) for begin, end in zip(begins, ends, strict=True)]


def _spacing(places: np.ndarray) -> np.ndarray | None:
    """Return each operand's start, stride and stride between terms, `[3, operand]`, if they describe its places."""
    _, count, terms = places.shape
    start = places[:, :1, :1]
    stride = places[:, min(1, count - 1), None, :1] - start
    term_stride = places[:, :1, min(1, terms - 1), None] - start
    if (places != start + stride * np.arange(count)[:, None] + term_stride * np.arange(terms)).any():
        return None
    return np.stack([start, stride, term_stride])[..., 0, 0]


def encoded(operations: Sequence[Operation], device: torch.device) -> dict[str, Any]:
    """Return the kernel's arguments for these operations: their records, and then the lists of uneven places."""
    runs = [run for operation in operations if len(operation.sources) for run in _runs(operation)]
    records = np.zeros((len(runs), RECORD_LENGTH), np.int32)
    parts = [records.ravel()]
    length = records.size
    for record, run in zip(records, runs, strict=True):
        places = run.operands[:3]
        operands, count, terms = places.shape
        spacing = _spacing(places)
        record[0] = OPERATIONS.index(run.name) | (spacing is None) << 16
        if spacing is None:
            starts = length + count * terms * np.arange(operands)
            spacing = np.stack([starts, np.full(operands, terms), np.ones(operands, int)])
            parts.append(places.astype(np.int32).ravel())
            length += places.size
        record[1:4] = count, run.first, terms
        record[4:] = np.pad(spacing, ((0, 0), (0, 3 - operands))).ravel()[:-1]
    words = np.concatenate([*parts, np.zeros(length % 2, np.int32)]).view(np.int64)
    return {"operation": OPERATIONS[0], "operations": len(runs), "records": torch.tensor(words, device=device)}


def _operands_to_check(name: str, sources: np.ndarray) -> np.ndarray:
    """Choose an operation's operands among the columns of `sources`. The first column is never negative."""
    if name == "log":
        return sources[1:3, [0]]  # these are above 0
    if name in ("sqrt", "log1p"):
        return sources[:, [0]]
    if name == "eq":
        return np.concatenate([sources[:, [1, 1]], sources[:, [1, 2]]])
    if name in ("where", "with_slope"):
        return sources
    counts = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | {"addcmul": 3, "dot": 4, "sum": 5}
    return sources[:, [1, 2, 0, 2, 1][: counts[name]]]


def check_elementwise(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    tape = 3 * check_values(kernel, CHECKED_PROBLEMS, 30)
    tape[:, :10] = tape[:, :10].abs() * (torch.arange(10, device=kernel.device) % 3)
    equations: dict[str, Any] = {name: getattr(torch, name, torch.clone) for name in (*UNARY, *BINARY)} | {
        "where": lambda a, b, c: torch.where(a != 0, b, c),
        "addcmul": torch.addcmul,
        "with_slope": lambda y, *_: y,
        "sum": lambda *terms: sum(terms),
        "dot": lambda a, b, c, d: a * c + b * d,
    }
    for name in OPERATIONS:
        chosen = _operands_to_check(name, np.arange(30).reshape(3, 10).T)
        arguments = encoded([Operation(name, 0, chosen)], kernel.device)
        (values,) = kernel(CHECKED_PROBLEMS, **arguments, count=len(chosen), tape=tape)
        operands = tape[:, torch.as_tensor(chosen, device=kernel.device)].unbind(-1)
        yield values, equations[name](*operands).to(values.dtype)


JUMP = -1


class Entry(NamedTuple):
    """One call of program.h."""

    kernel: Kernel
    sets: list[bytes]
    """The arguments of each of its problems."""
    loop: tuple[int, int] | None
    """At a loop's end: the offset of the rounds left, and the entry that the loop begins with."""


class Encoding:
    """The entries of a layout's calls. It keeps the tensors alive that their arguments point to."""

    def __init__(self, layout: BufferLayout, device: torch.device) -> None:
        self._layout = layout
        self._device = device
        self._shared: list[Tensor] = []
        self._entries: list[Entry] = []
        after_writing: dict[int | None, int] = {}
        for calls in self._together(layout.calls):
            last = calls[-1]
            begin = after_writing.setdefault(last.writes.get("values"), len(self._entries) + 1)
            loop = None if last.repeats_if is None else (int(layout.offset(last.repeats_if)), begin)
            sets = [self._arithmetic(calls)] if last.sources is not None else [*map(self._arguments, calls)]
            self._entries.append(Entry(last.kernel, sets, loop))

    def words(self, target_of: Callable[[Kernel], int]) -> Tensor:
        """Return the calls for these targets. A loop's last call is followed by a jump back."""
        words: list[int] = []
        begins = []
        for kernel, sets, loop in self._entries:
            begins.append(len(words))
            words += [
                target_of(kernel),
                len(sets[0]) // 8,
                len(sets),
                *np.frombuffer(b"".join(sets), np.int64).tolist(),
            ]
            if loop:
                words += [JUMP, 2, 1, loop[0], begins[loop[1]]]
        return torch.tensor(words, dtype=torch.int64, device=self._device)

    @property
    def callees(self) -> tuple[Build, ...]:
        return tuple(dict.fromkeys(entry.kernel.build for entry in self._entries))

    @staticmethod
    def _together(calls: Sequence[Call]) -> Iterator[list[Call]]:
        """Group consecutive arithmetic within a loop's borders, and a solver's problems that may run side by side."""
        carries = {call.writes["values"] for call in calls if call.repeats_if is not None}
        group: list[Call] = []
        for call in calls:
            if group:
                if call.sources is not None:
                    joins = group[-1].sources is not None and group[-1].writes["values"] not in carries
                else:
                    joins = call.is_abreast and call.arguments is group[-1].arguments
                if not joins:
                    yield group
                    group = []
            group.append(call)
        yield from [group] if group else []

    def _arithmetic(self, calls: list[Call]) -> bytes:
        offset = self._layout.offset
        operations = [
            Operation(call.arguments["operation"], int(offset(call.writes["values"])), offset(call.sources))
            for call in calls
            if call.sources is not None
        ]
        arguments = encoded(operations, self._device)
        self._shared.append(arguments["records"])
        return ELEMENTWISE.pack(arguments | {"count": 0}, {}, {"records": address_of(arguments["records"])})

    def _arguments(self, call: Call) -> bytes:
        signature = call.kernel.build.signature
        places = {key: self._layout.slot(place) for key, place in (call.reads | call.writes).items()}
        for key, operand in signature.operands.items():
            if operand.role == "shares":
                self._shared.append(call.arguments[key])
                places[key] = address_of(call.arguments[key])
        return signature.pack(call.arguments, call.sizes, places)
