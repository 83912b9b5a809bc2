"""What the host learns of a block of steps. A GPU reduces it first, and hands it over without being waited for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.simulation.boxes import Chunk
from zosga_torch.simulation.statistics import Moments


class Block(NamedTuple):
    """One chunk's block of steps."""

    sum_rates: Moments
    logged: np.ndarray
    """`[steps to log, 3 + K]`: the sums over simulations of `Chunk.step`."""
    gains: Moments
    """At those steps, over the start on the same realization."""


def reduces_on_host(tensor: Tensor) -> bool:
    """In NumPy then: torch would leave its threads spinning on the cores that the next block needs."""
    return tensor.is_cpu


def _joined(tensors: Sequence[Tensor]) -> Any:
    return (
        np.concatenate([x.numpy(force=True) for x in tensors])
        if reduces_on_host(tensors[0])
        else torch.cat(list(tensors)).detach()
    )


def _double(values: Any) -> Any:
    return values.double() if isinstance(values, Tensor) else values.astype(np.float64)


def _mean_and_scatter(values: Any) -> tuple[Any, Any]:
    mean = values.mean(-1)
    return mean, ((values - mean[..., None]) ** 2).sum(-1)


class PendingBlock:
    def __init__(self, chunk: Chunk, parts: list[Tensor], rows: Sequence[int], start_rates: list[Tensor]) -> None:
        """`parts` are what its steps showed. The `rows` of those are logged, and have the `start_rates` `[1, B, K]`."""
        observed, users = _joined(parts), parts[0][:0, :, 3:]
        logged = _double(_joined([parts[0][:0], *[torch.as_tensor(observed[row : row + 1]) for row in rows]]))
        weights = _joined([chunk.boxes.objective.downlink.budget.weights])
        gains = logged[..., 0] - (_double(_joined([users, *start_rates])) * weights).sum(-1)
        self._chunk, self._sum_rates, self._theta = chunk, observed[..., 0], _joined([chunk.state.get("theta", users)])
        with np.errstate(invalid="ignore", over="ignore"):
            sums = [
                *_mean_and_scatter(_double(self._sum_rates)),
                logged.sum(1),
                *_mean_and_scatter(gains),
                self._theta.sum(),
            ]
        self._sums = [x.to("cpu", non_blocking=True) if isinstance(x, Tensor) else x for x in sums]
        self._arrival = torch.cuda.current_stream(parts[0].device).record_event() if parts[0].is_cuda else None

    def read(self) -> Block:
        if self._arrival is not None:
            self._arrival.synchronize()
        mean, scatter, logged, gain, gain_scatter, theta_sum = map(np.asarray, self._sums)
        boxes, end = self._chunk.boxes, self._chunk.steps
        if not np.isfinite(mean).all():
            row = int(np.isfinite(mean).argmin())
            boxes.require_finite(_is_finite(self._sum_rates[row]), f"by step {end - len(mean) + row + 1}")
        if not np.isfinite(theta_sum):
            boxes.require_finite(_is_finite(self._theta).all(-1), f"by step {end}")
        count = len(boxes.simulations)
        return Block(Moments(count, mean, scatter), logged, Moments(count, gain, gain_scatter))


def _is_finite(values: Any) -> Any:
    return torch.as_tensor(values).isfinite().numpy(force=True)
