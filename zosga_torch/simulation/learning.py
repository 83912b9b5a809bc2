"""The loop of a run: it advances all chunks a block of steps at a time, and keeps their curve."""

import copy
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import copy_like
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.objectives.catalogue import SUM_RATE
from zosga_torch.objectives.objective import names_of_value
from zosga_torch.plugins import Tree
from zosga_torch.scenario.composing import run_defaults
from zosga_torch.scenario.keys import stored_form
from zosga_torch.simulation import blocks
from zosga_torch.simulation.blocks import PendingBlock
from zosga_torch.simulation.chunking import BLOCK_STEPS, Chunking
from zosga_torch.simulation.evaluation import Evaluator, warn_of_learning
from zosga_torch.simulation.output import RunOutput, in_a_sentence
from zosga_torch.simulation.parts import TRAJECTORY_MEAN, Chunk, Parts
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.simulation.statistics import Moments
from zosga_torch.simulation.stepping import LearningSteps, ScoringSteps
from zosga_torch.simulation.trials import fingerprint_of

STEPS_AFTER_FREEZING = 200
"""A frozen method's curve is simulated this much further. The rest of it is its evaluated rate."""
QUICK_BLOCK_SECONDS = 0.1
QUICK_BLOCK_ROWS = 2**21
"""The most simulation-steps to which a block grows, as its metrics wait in memory."""
LEAST_POINTS = 40


def dense_enough(every: int, steps: int) -> int:
    """Return the steps between TensorBoard's points. The default would leave a short run only a handful."""
    if every != run_defaults()["log_every"]:
        return every
    most = max(1, steps // LEAST_POINTS)
    return max(size for size in range(1, every + 1) if every % size == 0 and size <= most)


class Launched(NamedTuple):
    """A block of steps of every chunk, which a GPU may still be working on."""

    chunks: list[Chunk]
    """As they are after it."""
    blocks: list[PendingBlock]


class Learning:
    """The loop of a run. With `has_folder`, a short run makes its points for TensorBoard denser."""

    def __init__(self, plan: RunPlan, chunking: Chunking, has_folder: bool = False) -> None:
        settings = plan.settings
        self.plan = plan
        self.settings = settings
        self.config = stored_form(settings)
        self.digest = plan.source.digest(plan.compute.dtype)
        self.simulations = len(settings.simulation_range)
        self._chunks = [Chunk(plan.parts(simulations)) for simulations in chunking.ranges]
        self._keeps_links = chunking.keeps_links
        self._steps = LearningSteps(plan)
        # A GPU works on the next block while the host reads the last. Asking `is_replayed` records the step.
        self._looks_ahead = self._steps.is_replayed and not blocks.reduces_on_host(self.parts.network.start)
        self._ahead: Launched | None = None

        self._log_every = dense_enough(settings.log_every, settings.steps) if has_folder else settings.log_every
        self._start_draws = ScoringSteps(plan, Purpose.LEARNING, 1, stride=self._log_every, offset=-1)
        if self._looks_ahead and settings.steps >= self._log_every and not self.parts.has_scheduler:
            _ = self._start_draws.is_replayed  # a GPU would stand idle during this trial too
        # Along a trajectory the channel goes on changing, so even a frozen method's curve does.
        frozen_at = None if plan.source.is_trajectory else self.parts.method.learning_steps
        self.goal = settings.steps if frozen_at is None else min(settings.steps, frozen_at + STEPS_AFTER_FREEZING)
        self.done = 0
        self.seconds = 0.0
        self._curve = Moments(self.simulations, np.zeros(settings.steps), np.zeros(settings.steps))

    @property
    def parts(self) -> Parts:
        """Those of the first chunk."""
        return self._chunks[0].parts

    @property
    def label(self) -> str:
        """What the objective calls its value, as it stands within a sentence."""
        return in_a_sentence(names_of_value(self.parts.objective).get("label", SUM_RATE))

    @property
    def unit(self) -> str:
        """That of the learning curve."""
        return names_of_value(self.parts.objective).get("unit", self.parts.objective.utility_unit)

    @functools.cached_property
    def fingerprint(self) -> dict[str, Any]:
        return fingerprint_of(self.plan)

    @property
    def latest_sum_rate(self) -> float:
        return float(self._curve.mean[self.done - 1])

    def advance(self, should_stop: Callable[[], bool]) -> list[np.ndarray]:
        """Run a block of steps, or until `should_stop`, and return its points for TensorBoard.

        A point has the step, the value and its interval, the step size, the gradient's norm, each user's rate, and the
        gain and its interval. NaN stands for what a method lacks.
        """
        launched = self._ahead or self._launch(self._chunks, should_stop)
        self._ahead = None
        if launched is None:
            return []
        if self._looks_ahead and self._steps.is_replayed and launched.chunks[0].steps < self.goal and not should_stop():
            self._ahead = self._launch(launched.chunks, should_stop)
        read = [block.read() for block in launched.blocks]
        self._chunks = launched.chunks

        rates = functools.reduce(Moments.pooled, [block.sum_rates for block in read])
        gains = functools.reduce(Moments.pooled, [block.gains for block in read])
        means = np.sum([block.logged for block in read], 0) / self.simulations
        end = self.done + len(rates.mean)
        steps = self._steps_to_log(self.done, end)
        rows = steps - self.done - 1
        other_metrics = means[:, 1:]  # all but the value, which comes with its interval
        columns = [steps, rates.mean[rows], rates.ci95[rows], other_metrics, gains.mean, gains.ci95]
        points = list(np.column_stack(columns))
        self._curve.mean[self.done : end] = rates.mean
        self._curve.scatter[self.done : end] = rates.scatter
        self.done = end
        return points

    def _launch(self, before: list[Chunk], should_stop: Callable[[], bool]) -> Launched | None:
        """Launch every chunk's next block. The chunks `before` it stay as they are, in case the run stops."""
        end = self._block_end(before[0].steps)
        launched = Launched([copy.copy(chunk) for chunk in before], [])
        has_several = len(before) > 1
        if has_several and not self._steps.is_replayed:
            for chunk in before:
                chunk.state = chunk.snapshot()
        for chunk in self._in_turn(launched.chunks):
            launched.blocks.append(self._launch_block(chunk, end, should_stop))
            if has_several and should_stop():  # to bring the other chunks to this step would keep the user waiting
                return None
        return launched

    def _launch_block(self, chunk: Chunk, end: int, should_stop: Callable[[], bool]) -> PendingBlock:
        begin = chunk.steps
        metrics = [self._steps.advance(chunk, end - chunk.steps)]
        while chunk.steps < end and not should_stop():
            metrics.append(self._steps.advance(chunk, end - chunk.steps))
        steps = self._steps_to_log(begin, chunk.steps)
        return PendingBlock(chunk, metrics, (steps - begin - 1).tolist(), self._start_rates(chunk.parts, steps))

    def _in_turn(self, chunks: list[Chunk]) -> Iterator[Chunk]:
        """Yield each chunk, and afterwards free its links unless all fit in memory."""
        for chunk in chunks:
            yield chunk
            if not self._keeps_links:
                chunk.parts.network.release()

    def _block_end(self, begin: int) -> int:
        """Return where a block ends. The first step stands alone, so that it shows at once."""
        if begin == 0:
            return 1
        steps = BLOCK_STEPS
        if self.settings.checkpoint_seconds < QUICK_BLOCK_SECONDS:
            steps = min(steps, self._log_every - begin % self._log_every)
        elif self.seconds:  # quick steps go many to a block
            quick = min(QUICK_BLOCK_SECONDS * self.done / self.seconds, QUICK_BLOCK_ROWS / self.simulations)
            steps = int(np.clip(quick, BLOCK_STEPS, 10 * BLOCK_STEPS))
        return min(self.goal, begin + steps)

    def _steps_to_log(self, begin: int, end: int) -> np.ndarray:
        steps = np.arange(begin + 1, end + 1)
        return steps[(steps % self._log_every == 0) | (steps == 1) | (steps == self.goal)]

    def _start_rates(self, parts: Parts, steps: np.ndarray) -> list[Tensor]:
        """Return the users' rates `[1, B, K]` that the start would have had at each of these steps, or its utility."""
        every = self._log_every
        c = parts.network.start_coefficients[None]
        if parts.has_scheduler:  # the start would need a scheduler of its own at every step
            return [c.real.new_full((1, c.shape[1], self.plan.source.users), torch.nan)] * len(steps)
        regular = steps[steps % every == 0] // every
        blocks = self._start_draws(parts, range(regular[0], regular[-1] + 1) if len(regular) else range(0), c, {})
        name = "utility" if parts.objective.has_own_utility else "rates"
        replayed = (rates for scores, _ in blocks for rates in scores[name])
        return [
            next(replayed) if step % every == 0 else parts.scores(Purpose.LEARNING, step - 1, c, {})[name]
            for step in steps.tolist()
        ]

    def scored(self, *folders: Path) -> RunOutput:
        """Score what was learned."""
        warn_of_learning(self._chunks[0], has_given_start=self.plan.start is not None)
        learned = ((chunk.parts, chunk.learned()) for chunk in self._in_turn(self._chunks))
        results = Evaluator(self.plan).evaluate(learned)
        if self.plan.source.is_trajectory:
            means = [chunk.state[TRAJECTORY_MEAN].double().numpy(force=True) for chunk in self._chunks]
            results["trajectory_mean"] = np.concatenate(means)
        frozen = Moments.of(results.get("learning_sum_rate", results.get("utility", results["sum_rate"])))
        self._curve.mean[self.done :] = frozen.mean
        self._curve.scatter[self.done :] = frozen.scatter
        results |= {"curve": self._curve.mean, "curve_sem": self._curve.sem}
        return RunOutput(self.config, results, self.digest, folders)

    def checkpoint(self) -> tuple[Tree, dict[str, np.ndarray]]:
        """Return the header and the arrays that `restore` takes."""
        arrays = {
            f"method.{name}": np.concatenate([chunk.state[name].numpy(force=True) for chunk in self._chunks])
            for name in self._chunks[0].state
        }
        start = self.plan.start
        if start is not None:
            values = start.values if len(start.values) == 1 else start.of(self.settings.simulation_range)
            arrays["start"] = values.numpy()
        arrays |= {"curve": self._curve.mean[: self.done], "curve_scatter": self._curve.scatter[: self.done]}
        header = {
            "steps_done": self.done,
            "seconds": self.seconds,
            "data": self.digest,
            "config": self.config,
            "fingerprint": self.fingerprint,
        }
        return header, arrays

    def restore(self, header: Tree, arrays: dict[str, np.ndarray]) -> None:
        if header["data"] != self.digest:
            raise InputError("scenario.file has changed since this run began; restore it, or start a new run")
        state = {name.removeprefix("method."): values for name, values in arrays.items() if name.startswith("method.")}
        expected = self._chunks[0].state.keys()
        if state.keys() != expected:
            raise InputError(
                f"the checkpoint holds {sorted(state)}, not {sorted(expected)}; use the same method and options"
            )
        self.done = header["steps_done"]
        self.seconds = header["seconds"]
        self._curve.mean[: self.done] = arrays["curve"]
        self._curve.scatter[: self.done] = arrays["curve_scatter"]
        self.fingerprint |= header.get("fingerprint", {})
        first = self.settings.simulation_range.start
        for chunk in self._chunks:
            simulations = chunk.parts.streams.simulations
            rows = slice(simulations.start - first, simulations.stop - first)
            chunk.state = {name: copy_like(x, state[name][rows]) for name, x in chunk.state.items()}
            chunk.steps = self.done
