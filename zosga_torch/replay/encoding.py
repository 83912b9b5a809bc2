"""The calls of a recorded step, as the words that the kernel program.h reads."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, address_of
from zosga_torch.replay.arithmetic import ELEMENTWISE, Operation, encoded
from zosga_torch.replay.layout import Layout
from zosga_torch.replay.recording import Call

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

    def __init__(self, layout: Layout, device: torch.device) -> None:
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
