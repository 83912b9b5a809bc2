"""A recording's calls and arithmetic, as the words that the kernels program.h and elementwise.h read."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.kernels.launch import Kernel, address_of
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import INDEX, PROBLEMS, REAL, Signature, reads, shares, writes
from zosga_torch.replay.layout import BufferLayout
from zosga_torch.replay.recording import Call
from zosga_torch.replay.symbols import BINARY, OPERATIONS, UNARY
from zosga_torch.replay.unrolling import MOST_TERMS, Operation, cost_of, unrolled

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
MOST_UNROLLED = 8000
"""The lines of a program. Its arithmetic is interpreted if it would take more, as it would compile too slowly."""


class Entry(NamedTuple):
    """One call of program.h."""

    kernel: Kernel
    sets: list[bytes]
    """The arguments of each of its problems."""
    shared: dict[str, Tensor]
    """The tensors that those point to."""
    code: str | None = None
    """Of unrolled arithmetic, which has no arguments."""
    loop: tuple[int, int] | None = None
    """At a loop's end: the offset of the rounds left, and the entry that the loop begins with."""


class Encoding:
    """The entries of a layout's calls. With `team`, their arithmetic is unrolled for a GPU's team of that size."""

    def __init__(self, layout: BufferLayout, device: torch.device, team: int | None = None) -> None:
        self._layout = layout
        self._device = device
        self._team = team or 1
        self._operations = {
            i: Operation(call.arguments["operation"], int(layout.offset(call.writes["values"])), layout.offset(sources))
            for i, call in enumerate(layout.calls)
            if (sources := call.sources) is not None
        }
        costs = {i: cost_of(operation, team) for i, operation in self._operations.items()} if team else {}
        short = {i: cost for i, cost in costs.items() if cost <= MOST_TERMS}
        self._unrolled = set(short) if sum(short.values()) <= MOST_UNROLLED else set()

        self.entries: list[Entry] = []
        after_writing: dict[int | None, int] = {}
        for indices in self._together(layout.calls):
            last = layout.calls[indices[-1]]
            self.entries += [self._launch(indices)] if last.sources is None else self._arithmetic(indices)
            begin = after_writing.setdefault(last.writes.get("values"), len(self.entries))
            if last.repeats_if is not None:
                self.entries[-1] = self.entries[-1]._replace(loop=(int(layout.offset(last.repeats_if)), begin))

    def words(self, targets: Sequence[int]) -> Tensor:
        """Return the calls, with a target for each entry. A loop's last call is followed by a jump back."""
        words: list[int] = []
        begins = []
        for target, entry in zip(targets, self.entries, strict=True):
            begins.append(len(words))
            arguments = np.frombuffer(b"".join(entry.sets), np.int64).tolist()
            words += [target, len(entry.sets[0]) // 8, len(entry.sets), *arguments]
            if entry.loop:
                words += [JUMP, 2, 1, entry.loop[0], begins[entry.loop[1]]]
        return torch.tensor(words, dtype=torch.int64, device=self._device)

    @staticmethod
    def _together(calls: Sequence[Call]) -> Iterator[list[int]]:
        """Group consecutive arithmetic within a loop's borders, and a solver's problems that may run side by side."""
        carries = {call.writes["values"] for call in calls if call.repeats_if is not None}
        group: list[int] = []
        for i, call in enumerate(calls):
            if group:
                before = calls[i - 1]
                if call.sources is not None:
                    joins = before.sources is not None and before.writes["values"] not in carries
                else:
                    joins = call.is_abreast and call.arguments is before.arguments
                if not joins:
                    yield group
                    group = []
            group.append(i)
        yield from [group] if group else []

    def _arithmetic(self, indices: list[int]) -> Iterator[Entry]:
        layout = self._layout
        kernel = layout.calls[indices[0]].kernel
        for is_unrolled, alike in itertools.groupby(indices, self._unrolled.__contains__):
            stretch = list(alike)
            operations = [self._operations[i] for i in stretch]
            if is_unrolled:
                are_read_later = [layout.last_readers[i] > stretch[-1] for i in stretch]
                yield Entry(kernel, [b""], {}, unrolled(operations, are_read_later, self._team, layout.length))
            else:
                arguments = encoded(operations, self._device)
                records = arguments["records"]
                packed = ELEMENTWISE.pack(arguments | {"count": 0}, {}, {"records": address_of(records)})
                yield Entry(kernel, [packed], {"records": records})

    def _launch(self, indices: list[int]) -> Entry:
        calls = [self._layout.calls[i] for i in indices]
        kernel, arguments, sizes, *_ = calls[0]
        signature = kernel.build.signature
        shared = {key: arguments[key] for key, operand in signature.operands.items() if operand.role == "shares"}
        addresses = {key: address_of(tensor) for key, tensor in shared.items()}
        slots = [{key: self._layout.slot(at) for key, at in (call.reads | call.writes).items()} for call in calls]
        return Entry(kernel, [signature.pack(arguments, sizes, own | addresses) for own in slots], shared)
