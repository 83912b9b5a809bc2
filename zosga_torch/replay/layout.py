"""Places a recording's buffers on the tape. Those that are no longer needed make room, so it stays in cache."""

from collections.abc import Sequence

import numpy as np

from zosga_torch.kernels.launch import aligned
from zosga_torch.replay.recording import Call, Recording


class Layout:
    def __init__(self, recording: Recording, outputs: Sequence[int], inputs: Sequence[int]) -> None:
        """The arguments have a place in each buffer that outlives a step. The constants and the schedule come first."""
        self._starts = np.array(recording.starts, np.int64)  # NumPy 1 would take 32 bits on Windows
        self._offsets = np.full_like(self._starts, -1)
        self.calls = self._just_in_time(self._needed(recording.calls, self._buffers(outputs)))
        read = {buffer for call in self.calls for buffer in self._read_by(call)}
        self.length = 0
        self.constants = np.concatenate([np.zeros(0), *recording.constants.values()])
        for buffer in self._buffers([*recording.constants, *recording.columns]):
            self._offsets[buffer], self.length = self.length, self.length + self._length_of(buffer)
        self.length = aligned(self.length)
        self._free: list[tuple[int, int]] = []
        for buffer in [*self._buffers(outputs), *[buffer for buffer in self._buffers(inputs) if buffer in read]]:
            self._place(buffer)
        self._place_temporaries()

    def holds(self, place: int) -> bool:
        return bool(self._offsets[self._buffers([place])[0]] >= 0)

    def offset(self, places: int | np.ndarray) -> np.ndarray:
        buffers = np.searchsorted(self._starts, places, "right") - 1
        return self._offsets[buffers] + places - self._starts[buffers]

    def _buffers(self, places: Sequence[int] | np.ndarray) -> list[int]:
        return list(dict.fromkeys((np.searchsorted(self._starts, places, "right") - 1).tolist()))

    def _length_of(self, buffer: int) -> int:
        return int(self._starts[buffer + 1] - self._starts[buffer])

    def _read_by(self, call: Call) -> list[int]:
        return self._buffers(call.read_places())

    def _needed(self, calls: list[Call], lasting: list[int]) -> list[Call]:
        wanted, needed = set(lasting), []
        for call in reversed(calls):
            if wanted.intersection(self._buffers(list(call.writes.values()))):
                wanted.update(self._read_by(call))
                needed.append(call)
        return needed[::-1]

    def _just_in_time(self, calls: list[Call]) -> list[Call]:
        """Each deferred call moves down to its first reader. None may move into a loop."""
        if any(call.repeats_if is not None for call in calls):
            return calls
        ordered, waiting = list[Call](), dict[int, list[Call]]()
        for call in calls:
            for buffer in self._read_by(call) if waiting else ():
                ordered += waiting.pop(buffer, [])
            if call.kernel.build.signature.is_deferred:
                (buffer,) = self._buffers(list(call.writes.values()))
                waiting.setdefault(buffer, []).append(call)
            else:
                ordered.append(call)
        return ordered + [call for unread in waiting.values() for call in unread]

    def _place(self, buffer: int) -> None:
        if self._offsets[buffer] >= 0:
            return
        length = aligned(self._length_of(buffer))
        for i, (begin, end) in enumerate(self._free):
            if end - begin >= length or end == self.length:
                self._free[i : i + 1] = [(begin + length, end)] * (begin + length < end)
                break
        else:
            begin = self.length
        self._offsets[buffer], self.length = begin, max(self.length, begin + length)

    def _release(self, buffer: int) -> None:
        begin = int(self._offsets[buffer])
        joined: list[tuple[int, int]] = []
        for gap in sorted([*self._free, (begin, begin + aligned(self._length_of(buffer)))]):
            joined += [(joined.pop()[0], gap[1]) if joined and joined[-1][1] == gap[0] else gap]
        self._free = joined

    def _place_temporaries(self) -> None:
        written = [self._buffers(list(call.writes.values())) for call in self.calls]
        touched = [own + self._read_by(call) for own, call in zip(written, self.calls, strict=True)]
        last_use = {buffer: i for i, buffers in enumerate(touched) for buffer in buffers if self._offsets[buffer] < 0}
        for i, buffers in enumerate(touched):
            for buffer in written[i]:
                self._place(buffer)
            for buffer in set(buffers):
                if last_use.get(buffer) == i:
                    self._release(buffer)
