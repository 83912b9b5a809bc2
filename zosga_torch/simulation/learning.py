"""All chunks of a run, advanced together a block of steps at a time, and their curve."""

import copy
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.settings.config_files import run_defaults
from zosga_torch.settings.keys import stored_form
from zosga_torch.simulation import blocks as reduction
from zosga_torch.simulation.blocks import PendingBlock
from zosga_torch.simulation.blueprint import Blueprint
from zosga_torch.simulation.boxes import Boxes, Chunk
from zosga_torch.simulation.chunking import Chunking
from zosga_torch.simulation.evaluation import Evaluator
from zosga_torch.simulation.fingerprint import fingerprint_of
from zosga_torch.simulation.footprint import BLOCK_STEPS
from zosga_torch.simulation.fused import ReplayedDraws, ReplayedLearning
from zosga_torch.simulation.statistics import Moments
from zosga_torch.storage.folder import Checkpoint

STEPS_AFTER_FREEZING = 200
"""A frozen method's curve is simulated this much further. The rest of it is its evaluated rate."""
QUICK_BLOCK_SECONDS, LEAST_POINTS = 0.1, 40


def dense_enough(every: int, steps: int) -> int:
    """The default would leave a short run a handful of points."""
    if every != run_defaults()["log_every"]:
        return every
    return max(size for size in range(1, every + 1) if every % size == 0 and size <= max(1, steps // LEAST_POINTS))


class Launched(NamedTuple):
    chunks: list[Chunk]
    """As they are after it."""
    blocks: list[PendingBlock]


class Learning:
    def __init__(self, blueprint: Blueprint, chunking: Chunking, is_watched: bool = False) -> None:
        self.blueprint, self._keeps_links = blueprint, chunking.keeps_links
        self.settings = settings = blueprint.settings
        self.config, self.digest = stored_form(settings), blueprint.source.digest(blueprint.compute.dtype)
        self._chunks = [Chunk(blueprint.boxes(simulations)) for simulations in chunking.ranges]
        self._replayed = ReplayedLearning.where_possible(blueprint)
        self._log_every = dense_enough(settings.log_every, settings.steps) if is_watched else settings.log_every
        self._start_draws = ReplayedDraws(blueprint, Purpose.LEARNING, self._log_every, offset=-1)
        self._looks_ahead = self._replayed is not None and not reduction.reduces_on_host(
            self._chunks[0].boxes.network.start
        )
        """A GPU works on the next block while the host reads the last."""
        self._ahead: Launched | None = None
        self.simulations = len(settings.simulation_range)
        frozen_at = self._chunks[0].boxes.method.learning_steps
        self.goal = settings.steps if frozen_at is None else min(settings.steps, frozen_at + STEPS_AFTER_FREEZING)
        self.done, self.seconds = 0, 0.0
        self._curve = Moments(self.simulations, np.zeros(settings.steps), np.zeros(settings.steps))
        self.points: list[np.ndarray] = []
        """What TensorBoard has been given, in the columns of `POINT_COLUMNS`, and then the gain and its interval."""

    @functools.cached_property
    def fingerprint(self) -> dict[str, Any]:
        return fingerprint_of(self.blueprint)

    @property
    def latest_sum_rate(self) -> float:
        return float(self._curve.mean[self.done - 1])

    def _in_turn(self, chunks: list[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            yield chunk
            if not self._keeps_links:
                chunk.boxes.network.release()

    def _block_end(self, begin: int) -> int:
        """The first step stands alone, so that it shows at once. Quick steps go many to a block."""
        if not begin:
            return 1
        every, steps = self._log_every, BLOCK_STEPS
        if self.settings.checkpoint_seconds < QUICK_BLOCK_SECONDS:
            steps = min(steps, every - begin % every)
        elif self.blueprint.compute.device.type == "cpu" and self.seconds:
            steps = int(np.clip(QUICK_BLOCK_SECONDS * self.done / self.seconds, BLOCK_STEPS, 10 * BLOCK_STEPS))
        return min(self.goal, begin + steps)

    def _steps_to_log(self, begin: int, end: int) -> np.ndarray:
        steps = np.arange(begin + 1, end + 1)
        return steps[(steps % self._log_every == 0) | (steps == 1) | (steps == self.goal)]

    def _launch_block(self, chunk: Chunk, end: int, should_stop: Callable[[], bool]) -> PendingBlock:
        parts, begin = list[torch.Tensor](), chunk.steps
        while not parts or (chunk.steps < end and not should_stop()):
            parts.append(self._replayed.advance(chunk, end - chunk.steps) if self._replayed else chunk.step()[None])
        steps = self._steps_to_log(begin, chunk.steps)
        return PendingBlock(chunk, parts, (steps - begin - 1).tolist(), self._start_rates(chunk.boxes, steps))

    def _start_rates(self, boxes: Boxes, steps: np.ndarray) -> list[torch.Tensor]:
        """The users' rates `[1, B, K]` that the start would have had at each."""
        every, c = self._log_every, boxes.network.start_coefficients[None]
        if boxes.objective.is_scheduler:  # the start would need a scheduler of its own at every step
            return [c.real.new_full((1, c.shape[1], self.blueprint.source.users), torch.nan)] * len(steps)
        regular = steps[steps % every == 0] // every
        replayed = self._start_draws(boxes, range(regular[0], regular[-1] + 1) if len(regular) else range(0), c, {})
        scores = [
            next(replayed)[0] if step % every == 0 else boxes.scores(Purpose.LEARNING, Clock(step - 1), c, {})
            for step in steps.tolist()
        ]
        return [each["rates"] for each in scores]

    def _launch(self, before: list[Chunk], should_stop: Callable[[], bool]) -> Launched | None:
        """It leaves the chunks `before` it as they are."""
        end, launched = self._block_end(before[0].steps), Launched([copy.copy(chunk) for chunk in before], [])
        for chunk in before if len(before) > 1 and not self._replayed else ():
            chunk.state = chunk.snapshot()
        for chunk in self._in_turn(launched.chunks):
            launched.blocks.append(self._launch_block(chunk, end, should_stop))
            if len(before) > 1 and should_stop():  # to bring the other chunks to this step would keep the user waiting
                return None
        return launched

    def advance(self, should_stop: Callable[[], bool]) -> list[np.ndarray]:
        """Run a block, or until `should_stop`. Returns the new points."""
        launched, self._ahead = self._ahead or self._launch(self._chunks, should_stop), None
        if launched is None:
            return []
        if self._looks_ahead and launched.chunks[0].steps < self.goal and not should_stop():
            self._ahead = self._launch(launched.chunks, should_stop)
        blocks, self._chunks = [block.read() for block in launched.blocks], launched.chunks
        rates = functools.reduce(Moments.pooled, [block.sum_rates for block in blocks])
        end = self.done + len(rates.mean)
        steps, means = (
            self._steps_to_log(self.done, end),
            np.sum([block.logged for block in blocks], 0) / self.simulations,
        )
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
        if doubt := self._chunks[0].doubt():
            warnings.warn(doubt, stacklevel=2)
        results = Evaluator(self.blueprint).evaluate(
            (chunk.boxes, chunk.learned()) for chunk in self._in_turn(self._chunks)
        )
        frozen = Moments.of(results.get("learning_sum_rate", results.get("utility", results["sum_rate"])))
        self._curve.mean[self.done :], self._curve.scatter[self.done :] = frozen.mean, frozen.scatter
        return results | {"curve": self._curve.mean, "curve_sem": self._curve.sem}

    def checkpoint(self) -> Checkpoint:
        arrays = {
            f"method.{name}": np.concatenate([chunk.state[name].numpy(force=True) for chunk in self._chunks])
            for name in self._chunks[0].state
        }
        if (start := self.blueprint.start) is not None:
            arrays["start"] = (
                start.values if len(start.values) == 1 else start.of(self.settings.simulation_range)
            ).numpy()
        arrays |= {"curve": self._curve.mean[: self.done], "curve_scatter": self._curve.scatter[: self.done]}
        header = {"steps_done": self.done, "seconds": self.seconds, "data": self.digest, "config": self.config}
        header["fingerprint"] = self.fingerprint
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
        if state.keys() != (ours := self._chunks[0].state.keys()):
            raise InputError(
                f"the checkpoint holds {sorted(state)}, not {sorted(ours)}; use the same method and options"
            )
        self.fingerprint |= header.get("fingerprint", {})
        for chunk in self._chunks:
            rows = slice(chunk.boxes.simulations.start - first, chunk.boxes.simulations.stop - first)
            chunk.state = {name: torch.as_tensor(state[name][rows]).to(x, copy=True) for name, x in chunk.state.items()}
            chunk.steps = self.done
