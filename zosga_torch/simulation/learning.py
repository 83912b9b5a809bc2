"""All chunks of a run, advanced together a block of steps at a time, and their curve."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from zosga_torch.arrays import is_finite
from zosga_torch.checks import InputError
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.keys import stored_form
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.chunk import Chunk
from zosga_torch.simulation.chunking import MOST_BLOCK_STEPS, Chunking
from zosga_torch.simulation.evaluation import Evaluator
from zosga_torch.simulation.fused import ReplayedLearning
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.simulation.statistics import Moments
from zosga_torch.storage.folder import POINT_COLUMNS, Checkpoint

STEPS_AFTER_FREEZING = 200
"""A frozen method's curve is simulated this much further. The rest of it is its evaluated rate."""


class Block(NamedTuple):
    """One chunk's block of steps. The last two are sums over simulations, at the last step."""

    sum_rates: Moments
    user_rates: np.ndarray
    gradient_norms: float


class Learning:
    def __init__(self, settings: RunSettings, scenario: Scenario, compute: Compute, chunking: Chunking) -> None:
        self.settings, self.compute, self._keeps_links = settings, compute, chunking.keeps_links
        self.config, self.digest = stored_form(settings), scenario._digest(compute.dtype)
        self._chunks = [Chunk(settings, scenario, compute, simulations) for simulations in chunking.ranges]
        self._replayed = ReplayedLearning.where_possible(self._chunks[0])
        self.simulations = len(settings.simulation_range)
        frozen_at = self._chunks[0].method.learning_steps
        self.goal = settings.steps if frozen_at is None else min(settings.steps, frozen_at + STEPS_AFTER_FREEZING)
        self.done, self.seconds = 0, 0.0
        self._curve = Moments(self.simulations, np.zeros(settings.steps), np.zeros(settings.steps))
        self.points: list[np.ndarray] = []
        """What TensorBoard has been given, in the columns of `POINT_COLUMNS`."""

    @property
    def latest_sum_rate(self) -> float:
        return self.points[-1][POINT_COLUMNS.index("sum_rate")]

    def _each_chunk(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            yield chunk
            if not self._keeps_links:
                chunk.release()

    def _run_block(self, chunk: Chunk, steps: int, should_stop: Callable[[], bool]) -> Block:
        rows, method, end = [], chunk.method, self.done + steps
        while not rows or (method.steps < end and not should_stop()):
            sum_rates, user_rates = (
                self._replayed.advance(chunk, end - method.steps) if self._replayed else chunk.step()
            )
            rows.append(sum_rates.reshape(-1, len(chunk.simulations)))
        rates = torch.cat(rows).numpy(force=True)
        finite = np.isfinite(rates)
        row = int(finite.all(1).argmin())
        chunk.require_finite(finite[row], f"by step {self.done + row + 1}")
        if not is_finite(method.theta):
            chunk.require_finite(method.theta.isfinite().all(-1).numpy(force=True), f"by step {method.steps}")
        norms = np.nan if method.gradient is None else float(method.gradient.detach().norm(dim=-1).sum())
        return Block(Moments.of(rates), user_rates.numpy(force=True).sum(0, dtype=np.float64), norms)

    def advance(self, should_stop: Callable[[], bool]) -> np.ndarray | None:
        """Run to the end of a block. Returns the new point, if that step is one to log."""
        every = self.settings.log_every
        next_point = min(self.goal, (self.done // every + 1) * every) if self.done else 1
        steps, blocks = min(next_point - self.done, MOST_BLOCK_STEPS), []
        before = [chunk.method.state_dict() for chunk in self._chunks] if len(self._chunks) > 1 else []
        for chunk in self._each_chunk():
            blocks.append(self._run_block(chunk, steps, should_stop))
            if before and should_stop():  # to bring the other chunks to the same step would keep the user waiting
                for each, state in zip(self._chunks, before, strict=True):
                    each.method.load_state_dict(state)
                return None
        steps = len(blocks[0].sum_rates.mean)
        rates = functools.reduce(Moments.pooled, [block.sum_rates for block in blocks])
        span = slice(self.done, self.done + steps)
        self._curve.mean[span], self._curve.scatter[span] = rates.mean, rates.scatter
        self.done += steps
        if self.done != next_point:
            return None
        step_size = self._chunks[0].method.step_size
        gradient_norm = sum(block.gradient_norms for block in blocks) / self.simulations
        user_rates = np.sum([block.user_rates for block in blocks], 0) / self.simulations
        columns = [time.time(), self.done, rates.mean[-1], rates.ci95[-1], step_size, gradient_norm, *user_rates]
        self.points.append(np.array(columns, dtype=np.float64))
        return self.points[-1]

    def results(self) -> dict[str, np.ndarray]:
        evaluator = Evaluator(self._chunks[0])
        results = joined_arrays(
            [evaluator.evaluate(chunk, chunk.start, chunk.learned()) for chunk in self._each_chunk()]
        )
        frozen = Moments.of(results["sum_rate"])
        self._curve.mean[self.done :], self._curve.scatter[self.done :] = frozen.mean, frozen.scatter
        return results | {"curve": self._curve.mean, "curve_sem": self._curve.sem}

    def checkpoint(self) -> Checkpoint:
        methods = [chunk.method for chunk in self._chunks]
        arrays = {
            f"method.{name}": np.concatenate([getattr(method, name).numpy(force=True) for method in methods])
            for name in methods[0].state
        }
        arrays |= {"curve": self._curve.mean[: self.done], "curve_scatter": self._curve.scatter[: self.done]}
        header = {"steps_done": self.done, "seconds": self.seconds, "data": self.digest, "config": self.config}
        return Checkpoint(header, arrays | {"points": np.array(self.points)})

    def restore(self, checkpoint: Checkpoint) -> None:
        header, arrays = checkpoint
        if header["data"] != self.digest:
            raise InputError("scenario.file has changed since this run began; restore it, or start a new run")
        self.done, self.seconds, self.points = header["steps_done"], header["seconds"], list(arrays["points"])
        self._curve.mean[: self.done], self._curve.scatter[: self.done] = arrays["curve"], arrays["curve_scatter"]
        first = self.settings.simulation_range.start
        state = {name.removeprefix("method."): values for name, values in arrays.items() if name.startswith("method.")}
        for chunk in self._chunks:
            method, rows = chunk.method, slice(chunk.simulations.start - first, chunk.simulations.stop - first)
            header_fields = {name: value for name, value in method.state_dict().items() if name not in method.state}
            method.load_state_dict(header_fields | {name: state[name][rows] for name in state} | {"steps": self.done})
