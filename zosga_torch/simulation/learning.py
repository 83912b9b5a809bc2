"""All chunks of a run, advanced together a block of steps at a time, and their curve."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.keys import stored_form
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.chunk import Chunk
from zosga_torch.simulation.chunking import BLOCK_STEPS, Chunking
from zosga_torch.simulation.evaluation import Evaluator
from zosga_torch.simulation.fused import ReplayedDraws, ReplayedLearning
from zosga_torch.simulation.statistics import Moments
from zosga_torch.storage.folder import Checkpoint

STEPS_AFTER_FREEZING = 200
"""A frozen method's curve is simulated this much further. The rest of it is its evaluated rate."""
QUICK_BLOCK_SECONDS = 0.1


class Block(NamedTuple):
    """One chunk's block of steps."""

    sum_rates: Moments
    logged: np.ndarray
    """`[steps to log, 3 + K]`: the sums over simulations of `Chunk.observed_step`."""
    gains: Moments
    """At those steps, over the random start on the same realization."""


class Learning:
    def __init__(self, settings: RunSettings, scenario: Scenario, compute: Compute, chunking: Chunking) -> None:
        self.settings, self.compute, self._keeps_links = settings, compute, chunking.keeps_links
        self.config, self.digest = stored_form(settings), scenario._digest(compute.dtype)
        self._chunks = [Chunk(settings, scenario, compute, simulations) for simulations in chunking.ranges]
        self._replayed = ReplayedLearning.where_possible(self._chunks[0])
        self._start_draws = ReplayedDraws(self._chunks[0], Purpose.LEARNING, settings.log_every, offset=-1)
        self.simulations = len(settings.simulation_range)
        frozen_at = self._chunks[0].method.learning_steps
        self.goal = settings.steps if frozen_at is None else min(settings.steps, frozen_at + STEPS_AFTER_FREEZING)
        self.done, self.seconds = 0, 0.0
        self._curve = Moments(self.simulations, np.zeros(settings.steps), np.zeros(settings.steps))
        self.points: list[np.ndarray] = []
        """What TensorBoard has been given, in the columns of `POINT_COLUMNS`, and then the gain and its interval."""

    @property
    def latest_sum_rate(self) -> float:
        return float(self._curve.mean[self.done - 1])

    def _each_chunk(self) -> Iterator[Chunk]:
        for chunk in self._chunks:
            yield chunk
            if not self._keeps_links:
                chunk.release()

    def _block_end(self) -> int:
        """The first step stands alone, so that it shows at once. Quick steps go many to a block."""
        if not self.done:
            return 1
        every, steps = self.settings.log_every, BLOCK_STEPS
        if self.settings.checkpoint_seconds < QUICK_BLOCK_SECONDS:
            steps = min(steps, every - self.done % every)
        elif self.compute.device.type == "cpu" and self.seconds:
            steps = int(np.clip(QUICK_BLOCK_SECONDS * self.done / self.seconds, BLOCK_STEPS, 10 * BLOCK_STEPS))
        return min(self.goal, self.done + steps)

    def _steps_to_log(self, end: int) -> np.ndarray:
        steps = np.arange(self.done + 1, end + 1)
        return steps[(steps % self.settings.log_every == 0) | (steps == 1) | (steps == self.goal)]

    def _run_block(self, chunk: Chunk, end: int, should_stop: Callable[[], bool]) -> Block:
        parts, method = list[torch.Tensor](), chunk.method
        while not parts or (method.steps < end and not should_stop()):
            parts.append(
                self._replayed.advance(chunk, end - method.steps) if self._replayed else chunk.observed_step()[None]
            )
        # NumPy from here on: torch would leave its threads spinning on the cores that the next block needs.
        observed = np.concatenate([part.numpy(force=True) for part in parts])
        finite = np.isfinite(observed[..., 0])
        row = int(finite.all(1).argmin())
        chunk.require_finite(finite[row], f"by step {self.done + row + 1}")
        chunk.require_finite(np.isfinite(method.theta.numpy(force=True)).all(-1), f"by step {method.steps}")
        logged = observed[self._steps_to_log(method.steps) - self.done - 1]
        gains = logged[..., 0] - self._start_rates(chunk, self._steps_to_log(method.steps))
        return Block(Moments.of(observed[..., 0]), logged.sum(1, dtype=np.float64), Moments.of(gains))

    def _start_rates(self, chunk: Chunk, steps: np.ndarray) -> np.ndarray:
        """`[steps, B]`: the sum rates that the random start would have had."""
        every, c, weights = self.settings.log_every, chunk.start_coefficients[None], chunk.scenario.weights.numpy()
        regular = steps[steps % every == 0] // every
        replayed = self._start_draws(chunk, range(regular[0], regular[-1] + 1) if len(regular) else range(0), c)
        rates = [
            next(replayed) if step % every == 0 else chunk.rates(Purpose.LEARNING, step - 1, c)
            for step in steps.tolist()
        ]
        return (
            np.array([one.numpy(force=True)[0] for one in rates]).reshape(-1, c.shape[1], len(weights)) * weights
        ).sum(-1)

    def advance(self, should_stop: Callable[[], bool]) -> list[np.ndarray]:
        """Run a block, or until `should_stop`. Returns the new points."""
        end, blocks = self._block_end(), []
        before = [chunk.method.state_dict() for chunk in self._chunks] if len(self._chunks) > 1 else []
        for chunk in self._each_chunk():
            blocks.append(self._run_block(chunk, end, should_stop))
            if before and should_stop():  # to bring the other chunks to the same step would keep the user waiting
                for each, state in zip(self._chunks, before, strict=True):
                    each.method.load_state_dict(state)
                return []
        rates = functools.reduce(Moments.pooled, [block.sum_rates for block in blocks])
        end = self.done + len(rates.mean)
        steps, means = self._steps_to_log(end), np.sum([block.logged for block in blocks], 0) / self.simulations
        rows, now = steps - self.done - 1, np.full(len(steps), time.time())
        gains = functools.reduce(Moments.pooled, [block.gains for block in blocks])
        points = list(
            np.column_stack([now, steps, rates.mean[rows], rates.ci95[rows], means[:, 1:], gains.mean, gains.ci95])
        )
        self._curve.mean[self.done : end], self._curve.scatter[self.done : end] = rates.mean, rates.scatter
        self.done = end
        self.points += points
        return points

    def results(self) -> dict[str, np.ndarray]:
        results = Evaluator(self._chunks[0]).evaluate(
            (chunk, chunk.start, chunk.learned()) for chunk in self._each_chunk()
        )
        frozen = Moments.of(results.get("learning_sum_rate", results["sum_rate"]))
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
        points = np.array(self.points).reshape(len(self.points), -1 if self.points else 2)
        return Checkpoint(header, arrays | {"points": points[:, :-2], "gain_points": points[:, -2:]})

    def restore(self, checkpoint: Checkpoint) -> None:
        header, arrays = checkpoint
        if header["data"] != self.digest:
            raise InputError("scenario.file has changed since this run began; restore it, or start a new run")
        self.done, self.seconds = header["steps_done"], header["seconds"]
        gains = arrays.get("gain_points", np.full((len(arrays["points"]), 2), np.nan))  # the first release logged none
        self.points = [np.concatenate(parts) for parts in zip(arrays["points"], gains, strict=True)]
        self._curve.mean[: self.done], self._curve.scatter[: self.done] = arrays["curve"], arrays["curve_scatter"]
        first = self.settings.simulation_range.start
        state = {name.removeprefix("method."): values for name, values in arrays.items() if name.startswith("method.")}
        for chunk in self._chunks:
            method, rows = chunk.method, slice(chunk.simulations.start - first, chunk.simulations.stop - first)
            header_fields = {name: value for name, value in method.state_dict().items() if name not in method.state}
            method.load_state_dict(header_fields | {name: state[name][rows] for name in state} | {"steps": self.done})
