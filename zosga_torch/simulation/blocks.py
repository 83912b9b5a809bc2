"""What the host learns of a block of steps. A GPU reduces it first, and hands it over without being waited for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.statistics import Moments


class Block(NamedTuple):
    """The statistics over one chunk's simulations, for a block of steps."""

    sum_rates: Moments
    """At every step."""
    logged: np.ndarray
    """The sums of the metrics at the logged steps, `[logged steps, 3 + K]`."""
    gains: Moments
    """At the logged steps, over the start on the same realization."""


def reduces_on_host(tensor: Tensor) -> bool:
    """Tell whether to reduce in NumPy. On a CPU, torch would leave its threads spinning on the next block's cores."""
    return tensor.is_cpu


def _joined(tensors: Sequence[Tensor]) -> Any:
    """Concatenate tensors, into a NumPy array if they are reduced on the host."""
    if reduces_on_host(tensors[0]):
        arrays = [x.numpy(force=True) for x in tensors]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)  # while it copies, all other cores wait
    return torch.cat(list(tensors)).detach()


def _double(values: Any) -> Any:
    """Return a copy in double precision."""
    return values.to(torch.float64, copy=True) if isinstance(values, Tensor) else values.astype(np.float64)


def _mean_and_scatter(values: Any) -> tuple[Any, Any]:
    """Reduce the last axis in double precision, with one copy of the values."""
    deviations = _double(values)
    mean = deviations.mean(-1)
    deviations -= mean[..., None]
    deviations *= deviations
    return mean, deviations.sum(-1)


def _is_finite(values: Any) -> Any:
    return values.isfinite().numpy(force=True) if isinstance(values, Tensor) else np.isfinite(values)


class PendingBlock:
    """A `Block` that may still be on its way from a GPU.

    Args:
        chunk: As it is after the block.
        metrics: Those of its steps, in pieces `[steps, B, 3 + K]`.
        rows: The steps to log, counted from the block's first.
        start_rates: The users' rates `[1, B, K]` that the start has at each of those, or its own utility F.
    """

    def __init__(self, chunk: Chunk, metrics: list[Tensor], rows: Sequence[int], start_rates: list[Tensor]) -> None:
        observed = _joined(metrics)
        no_steps = metrics[0][:0]  # gives the shapes where no step is logged
        device = no_steps.device
        logged = _double(
            _joined([no_steps, *[torch.as_tensor(observed[row : row + 1], device=device) for row in rows]])
        )
        if chunk.parts.objective.has_own_utility:
            of_start = _double(_joined([no_steps[..., :1], *start_rates]))[..., 0]
        else:
            rates_of_start = _double(_joined([no_steps[..., 3:], *start_rates]))
            of_start = (rates_of_start * _joined([chunk.parts.downlink.budget.weights])).sum(-1)
        gains = chunk.parts.sense * logged[..., 0] - of_start

        self._chunk = chunk
        self._sum_rates = observed[..., 0]
        self._theta = _joined([chunk.state["theta"]])
        with np.errstate(invalid="ignore", over="ignore"):  # `read` names the simulation that is not finite
            sums = [
                *_mean_and_scatter(self._sum_rates),
                logged.sum(1),
                *_mean_and_scatter(gains),
                self._theta.sum(),
            ]
        self._sums = [x.to("cpu", non_blocking=True) if isinstance(x, Tensor) else x for x in sums]
        self._arrival = torch.cuda.current_stream(device).record_event() if no_steps.is_cuda else None

    def read(self) -> Block:
        """Wait for the block, and refuse one with a NaN or an infinity."""
        if self._arrival is not None:
            self._arrival.synchronize()
        mean, scatter, logged, gain, gain_scatter, theta_sum = map(np.asarray, self._sums)
        parts = self._chunk.parts
        end = self._chunk.steps
        if not np.isfinite(mean).all():
            row = int(np.isfinite(mean).argmin())
            parts.require_finite(_is_finite(self._sum_rates[row]), f"by step {end - len(mean) + row + 1}")
        if not np.isfinite(theta_sum):
            parts.require_finite(_is_finite(self._theta).all(-1), f"by step {end}")
        count = parts.streams.count
        return Block(Moments(count, mean, scatter), logged, Moments(count, gain, gain_scatter))
