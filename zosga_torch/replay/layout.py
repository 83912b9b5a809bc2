"""Places a recording's buffers on the tape. Those that are no longer needed make room, so it stays in cache."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zosga_torch.kernels.launch import ADDRESS_LENGTH, aligned, slot_of_address
from zosga_torch.replay.recording import Call, Recording


class Use(NamedTuple):
    """A call, with the buffers that it reads and those that it writes."""

    call: Call
    read: list[int]
    written: list[int]


class BufferLayout:
    """The calls that a recorded step needs, in their order, and the offset of each of their buffers on the tape.

    A place is an index through all of the recording's buffers, and an offset is an index into the tape, which is the
    replay's working memory. The constants and the schedule come first on it. `outputs` and `inputs` have a place in
    each buffer that outlives a step.

    A short tape stays in the cache. So a kernel is joined with the only reader of its outputs where that is possible,
    and a GPU leaves an input in global memory if all readers can take it from there.
    """

    def __init__(self, recording: Recording, outputs: Sequence[int], inputs: Sequence[int]) -> None:
        self._starts = np.array(recording.starts, np.int64)  # NumPy 1 would take 32 bits on Windows
        self._offsets = np.full_like(self._starts, -1)  # by buffer, and -1 until it is placed
        self._free: list[tuple[int, int]] = []  # the gaps on the tape, as (begin, end)
        uses = self._just_in_time(self._needed(recording.calls, self._buffers(outputs)))
        uses = self._joined(uses, self._buffers(outputs))
        self._global: set[int] = set()
        if recording.is_gpu:
            self._global = set(self._buffers(inputs)) - set(self._buffers(outputs)) - self._wanted_on_tape(uses)
        self.calls = [use.call for use in uses]
        self.constants = np.concatenate([np.zeros(0), *recording.constants.values()])
        self.length = 0
        for buffer in self._buffers([*recording.constants, *recording.columns]):
            self._offsets[buffer] = self.length
            self.length += self._length_of(buffer)
        self.length = aligned(self.length)
        for buffer in self._buffers(outputs):
            self._place(buffer)
        read = {buffer for use in uses for buffer in use.read}
        for buffer in self._buffers(inputs):
            if buffer in read:
                self._place(buffer)
        self.last_readers = self._last_readers(uses)
        """For each call, the last that reads what it writes. It is infinite if that outlasts the step or round."""
        self._place_temporaries(uses)

    def holds(self, place: int) -> bool:
        """Tell whether a place's buffer is on the tape."""
        return bool(self._offsets[self._buffers([place])[0]] >= 0)

    def stays_global(self, place: int) -> bool:
        """Tell whether the tape has only the address of a place's buffer."""
        return self._buffers([place])[0] in self._global

    def slot(self, place: int) -> int:
        """Return the argument by which a kernel finds a place."""
        (buffer,) = self._buffers([place])
        if buffer in self._global:
            return slot_of_address(int(self._offsets[buffer]), beyond=place - int(self._starts[buffer]))
        return int(self.offset(place))

    def offset(self, places: int | np.ndarray) -> np.ndarray:
        """Return the offsets on the tape of some places."""
        buffers = np.searchsorted(self._starts, places, "right") - 1
        return self._offsets[buffers] + places - self._starts[buffers]

    def _buffers(self, places: Sequence[int] | np.ndarray) -> list[int]:
        """Return the buffers that the places lie in, each once."""
        return list(dict.fromkeys((np.searchsorted(self._starts, places, "right") - 1).tolist()))

    def _length_of(self, buffer: int) -> int:
        return ADDRESS_LENGTH if buffer in self._global else int(self._starts[buffer + 1] - self._starts[buffer])

    def _needed(self, calls: list[Call], outputs: list[int]) -> list[Use]:
        """Return the calls that the output buffers depend on."""
        wanted = set(outputs)
        needed = []
        for call in reversed(calls):
            written = self._buffers(list(call.writes.values()))
            if wanted.intersection(written):
                read = self._buffers(call.read_places())
                wanted.update(read)
                needed.append(Use(call, read, written))
        return needed[::-1]

    def _just_in_time(self, uses: list[Use]) -> list[Use]:
        """Move each deferred call down to its first reader. With a loop nothing moves, as none may move into it."""
        if any(use.call.repeats_if is not None for use in uses):
            return uses
        ordered: list[Use] = []
        waiting: dict[int, list[Use]] = {}  # by the buffer that they write
        for use in uses:
            for buffer in use.read:
                ordered += waiting.pop(buffer, [])
            if use.call.kernel.build.signature.is_deferred:
                (buffer,) = use.written
                waiting.setdefault(buffer, []).append(use)
            else:
                ordered.append(use)
        return ordered + [use for unread in waiting.values() for use in unread]

    def _wanted_on_tape(self, uses: list[Use]) -> set[int]:
        """Return the buffers that some call cannot reach in global memory."""
        wanted = set()
        for call, read, written in uses:
            wanted.update(written)
            if call.sources is not None:
                wanted.update(self._buffers(call.sources.ravel()))
            elif read:
                operands = call.kernel.build.signature.operands
                wanted.update(self._buffers([at for key, at in call.reads.items() if not operands[key].is_anywhere]))
        return wanted

    def _joined(self, uses: list[Use], outputs: list[int]) -> list[Use]:
        """Join each call that can be with the only reader of its outputs. With a loop none is, as above."""
        if any(use.call.repeats_if is not None for use in uses):
            return uses
        readers = defaultdict(set)
        for index, use in enumerate(uses):
            for buffer in use.read:
                readers[buffer].add(index)
        kept = dict(enumerate(uses))
        for index, (call, _, written) in enumerate(uses):
            indices = set().union(*[readers[buffer] for buffer in written])
            if call.sources is None and len(indices) == 1 and not set(written) & set(outputs):
                (later,) = indices
                both = self._as_one(call, kept[later].call)
                if both:
                    kept[later] = Use(both, self._buffers(both.read_places()), self._buffers([*both.writes.values()]))
                    del kept[index]
        return [*kept.values()]

    @staticmethod
    def _as_one(call: Call, reader: Call) -> Call | None:
        signature = call.kernel.build.signature
        passed = [key for key in call.writes if signature.operands[key].role == "writes"]
        if any(reader.reads.get(key) != call.writes[key] for key in passed):
            return None
        kernel = signature.joined_with(call.kernel, reader.kernel)
        if kernel is None:
            return None
        reads = {key: at for key, at in (call.reads | reader.reads).items() if key not in passed}
        writes = {key: at for key, at in (call.writes | reader.writes).items() if key not in passed}
        return Call(kernel, call.arguments | reader.arguments, call.sizes | reader.sizes, reads, writes)

    def _place(self, buffer: int) -> None:
        """Give a buffer the first gap that fits it or that ends the tape, or else append it."""
        if self._offsets[buffer] >= 0:
            return
        length = aligned(self._length_of(buffer))
        for i, (begin, end) in enumerate(self._free):
            if end - begin >= length or end == self.length:
                if begin + length < end:
                    self._free[i] = (begin + length, end)
                else:
                    del self._free[i]
                break
        else:
            begin = self.length
        self._offsets[buffer] = begin
        self.length = max(self.length, begin + length)

    def _release(self, buffer: int) -> None:
        """Make a buffer's room a gap, and join the gaps that touch."""
        offset = int(self._offsets[buffer])
        released = (offset, offset + aligned(self._length_of(buffer)))
        joined: list[tuple[int, int]] = []
        for begin, end in sorted([*self._free, released]):
            if joined and joined[-1][1] == begin:
                joined[-1] = (joined[-1][0], end)
            else:
                joined.append((begin, end))
        self._free = joined

    def _last_readers(self, uses: list[Use]) -> list[float]:
        writers = Counter(buffer for use in uses for buffer in use.written)
        last: dict[int, float] = {buffer: i for i, use in enumerate(uses) for buffer in use.read}
        last |= {buffer: math.inf for buffer, count in writers.items() if count > 1 or self._offsets[buffer] >= 0}
        return [max(last.get(buffer, 0) for buffer in use.written) for use in uses]

    def _place_temporaries(self, uses: list[Use]) -> None:
        """Place each remaining buffer when it is first written, and release it after its last use."""
        touched = [use.written + use.read for use in uses]
        last_use = {}
        for i, buffers in enumerate(touched):
            for buffer in buffers:
                if self._offsets[buffer] < 0:
                    last_use[buffer] = i
        for i, buffers in enumerate(touched):
            for buffer in uses[i].written:
                self._place(buffer)
            for buffer in set(buffers):
                if last_use.get(buffer) == i:
                    self._release(buffer)
