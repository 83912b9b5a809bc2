"""Places a recording's buffers on the tape. Those that are no longer needed make room, so it stays in cache."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zosga_torch.kernels.launch import aligned
from zosga_torch.replay.recording import Call, Recording


class Use(NamedTuple):
    """A call, with the buffers that it reads and those that it writes."""

    call: Call
    read: list[int]
    written: list[int]


class Layout:
    """The calls that a recorded step needs, in their order, and the offset of each of their buffers on the tape.

    A place is an index through all of the recording's buffers, and an offset is an index into the tape, which is the
    replay's working memory. The constants and the schedule come first on it. `outputs` and `inputs` have a place in
    each buffer that outlives a step.
    """

    def __init__(self, recording: Recording, outputs: Sequence[int], inputs: Sequence[int]) -> None:
        self._starts = np.array(recording.starts, np.int64)  # NumPy 1 would take 32 bits on Windows
        self._offsets = np.full_like(self._starts, -1)  # by buffer, and -1 until it is placed
        self._free: list[tuple[int, int]] = []  # the gaps on the tape, as (begin, end)
        uses = self._just_in_time(self._needed(recording.calls, self._buffers(outputs)))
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
        self._place_temporaries(uses)

    def holds(self, place: int) -> bool:
        """Tell whether a place's buffer is on the tape."""
        return bool(self._offsets[self._buffers([place])[0]] >= 0)

    def offset(self, places: int | np.ndarray) -> np.ndarray:
        """Return the offsets on the tape of some places."""
        buffers = np.searchsorted(self._starts, places, "right") - 1
        return self._offsets[buffers] + places - self._starts[buffers]

    def _buffers(self, places: Sequence[int] | np.ndarray) -> list[int]:
        """Return the buffers that the places lie in, each once."""
        return list(dict.fromkeys((np.searchsorted(self._starts, places, "right") - 1).tolist()))

    def _length_of(self, buffer: int) -> int:
        return int(self._starts[buffer + 1] - self._starts[buffer])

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
