"""How many steps go into one launch. Python answers Ctrl-C only between launches."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch

LAUNCH_SECONDS = 0.25
MOST_IN_FLIGHT = 2


class Pace:
    """Sizes each launch by the time that earlier ones took, so that it lasts about `LAUNCH_SECONDS`."""

    def __init__(self) -> None:
        self.work = 1.0
        """The simulation-steps of a launch. So a pace that few simulations set is a safe one for many."""
        self._in_flight = deque[tuple[int, Any, Any]]()

    def steps(self, simulations: int) -> int:
        """Return the steps of the next launch."""
        if len(self._in_flight) >= MOST_IN_FLIGHT:
            work, began, ended = self._in_flight.popleft()
            ended.synchronize()
            self._learn(work, began.elapsed_time(ended) / 1000)
        return max(1, int(self.work / simulations))

    def _learn(self, work: int, seconds: float) -> None:
        self.work = work * LAUNCH_SECONDS / max(seconds, 1e-6)

    @contextlib.contextmanager
    def timing(self, work: int, device: torch.device) -> Iterator[None]:
        """Time the launch within. A GPU times itself, and is asked once it has another launch to go on with."""
        if device.type == "cuda":
            stream = torch.cuda.current_stream(device)
            began = stream.record_event(torch.cuda.Event(enable_timing=True))
            yield
            self._in_flight.append((work, began, stream.record_event(torch.cuda.Event(enable_timing=True))))
        else:
            clock = time.perf_counter()
            yield
            self._learn(work, time.perf_counter() - clock)
