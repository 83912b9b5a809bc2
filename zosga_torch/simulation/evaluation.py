"""Scores learned settings on fresh realizations: of their own scenario, or of another."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.recorded import RecordedChannel, RecordedLinks
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.methods.bounds import NoIrs, Reactive
from zosga_torch.settings.composing import named_tree
from zosga_torch.settings.keys import Tree, merged
from zosga_torch.settings.parsing import parse
from zosga_torch.settings.plugins import METHOD_CLASSES, build_element
from zosga_torch.settings.scenario import Scenario
from zosga_torch.simulation.chunk import Chunk
from zosga_torch.simulation.chunking import choose_compute, fit_chunks
from zosga_torch.simulation.fused import ReplayedDraws
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.simulation.statistics import ROUNDING_BITS
from zosga_torch.surface.elements import ElementModel
from zosga_torch.surface.feasible import snap

MAY_CHANGE = (
    *("evaluation_draws", "estimation_error_db", "wmmse", "amplitude", "seed"),
    *("device", "precision", "backend", "chunk"),
)


class Evaluator:
    """For all chunks of a run."""

    def __init__(self, like: Chunk) -> None:
        self._fresh_rates = {purpose: ReplayedDraws(like, purpose) for purpose in (Purpose.EVALUATION, Purpose.MODEL)}
        source = like.scenario._source
        self._recorded = source if isinstance(source, RecordedLinks) else None
        samples = len(self._recorded.span(Purpose.EVALUATION)) if self._recorded else 0
        self._sample_draws = np.zeros(samples, np.int64)
        self._sample_totals = np.zeros((samples, 2 + len(ROUNDING_BITS)))

    def _mean_rates(self, chunk: Chunk, purpose: Purpose, c: Tensor) -> Tensor:
        """The users' rates `[P, B, K]`, in double."""
        total = c.new_zeros((*c.shape[:2], chunk.scenario.users), dtype=torch.float64)
        draws = range(chunk.settings.evaluation_draws)
        for draw, rates in zip(draws, self._fresh_rates[purpose](chunk, draws, c), strict=True):
            if purpose == Purpose.EVALUATION and isinstance(chunk.channel, RecordedChannel):
                index = chunk.channel.index(purpose, draw).numpy(force=True)
                np.add.at(self._sample_draws, index, 1)
                np.add.at(self._sample_totals, index, (rates * chunk.budget.weights).sum(-1).T.numpy(force=True))
            total += rates
        return total / len(draws)

    def _evaluate(self, chunk: Chunk, start: Tensor, theta: Tensor) -> dict[str, np.ndarray]:
        is_reactive = isinstance(chunk.method, Reactive)
        theta = start if is_reactive else theta
        rounded = [chunk.element.rounded(theta, bits).detach() for bits in ROUNDING_BITS]
        c = torch.stack([chunk.coefficients(start), chunk.coefficients(theta), *rounded]).to(theta.dtype.to_complex())
        rates = self._mean_rates(chunk, Purpose.EVALUATION, c)
        sum_rates = (rates * chunk.budget.weights).sum(-1)
        chunk.require_finite(sum_rates.isfinite().all(0).numpy(force=True), "in its evaluation")
        results = {
            "theta": theta,
            "initial_theta": start,
            "coefficients": c[1].clone(),
            "initial_sum_rate": sum_rates[0],
            "sum_rate": sum_rates[1],
            "rounded_sum_rate": sum_rates[2:].T,
            "user_rates": rates[1].clone(),
        }
        if is_reactive:  # it has no setting of its own
            is_absent = isinstance(chunk.method, NoIrs) and not chunk.settings.method["tune"]
            results |= {"theta": theta * np.nan, "coefficients": c[1] * (0 if is_absent else np.nan)}
        if self._recorded:  # for the curve, which shows the samples that it learns from
            seen = (self._mean_rates(chunk, Purpose.MODEL, c[:2]) * chunk.budget.weights).sum(-1)
            results |= {"initial_learning_sum_rate": seen[0], "learning_sum_rate": seen[1]}
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        return arrays | {"simulation": np.array(chunk.simulations)}

    def evaluate(self, chunks: Iterable[tuple[Chunk, Tensor, Tensor]]) -> dict[str, np.ndarray]:
        """Each chunk's start, its θ and the roundings of that, on the same realizations that learning never saw."""
        results = joined_arrays([self._evaluate(*each) for each in chunks])
        if self._recorded is None:
            return results
        scored = np.flatnonzero(self._sample_draws)
        return results | {
            "sample_counts": np.array([[self._recorded.total - self._recorded.held_out, self._recorded.held_out]]),
            "scored_sample": scored + self._recorded.span(Purpose.EVALUATION).start,
            "sample_draws": self._sample_draws[scored],
            "sample_rate_totals": self._sample_totals[scored],
        }


def _reads_alike(element: ElementModel, learned_with: Tree, kinds: int) -> bool:
    try:
        models = (element, build_element(learned_with))
    except InputError:  # the user's class is not at hand
        return len(element.parameters) == kinds
    ours, theirs = ([(p.lower, p.upper, p.periodic) for p in model.parameters] for model in models)
    return ours == theirs


def evaluate_elsewhere(config: Tree, arrays: dict[str, np.ndarray], source: Any, given: Tree) -> dict[str, np.ndarray]:
    changes = named_tree(given)
    if fixed := sorted(changes.keys() - set(MAY_CHANGE)):
        raise InputError(f"{fixed[0]} is not a setting of an evaluation; there are {', '.join(MAY_CHANGE)}")
    scenario = source if isinstance(source, Scenario) else Scenario.load(source)
    if scenario.elements != (elements := arrays["coefficients"].shape[1]):
        raise InputError(f"the result sets {elements} elements, and {scenario} has {scenario.elements}")
    learned_with = config["amplitude"]
    if {"name", "_target_"} & changes.get("amplitude", {}).keys():
        config = config | {"amplitude": {}}
    # The run may come from another machine, and nothing learns here.
    is_reactive = "_target_" not in config["method"] and issubclass(METHOD_CLASSES[config["method"]["name"]], Reactive)
    here = {
        "device": "auto",
        "backend": "auto",
        "chunk": None,
        "scenario": scenario._tree,
        "method": config["method"] if is_reactive else {"name": "random"},
    }
    settings = parse(merged(config | here, changes))
    compute = choose_compute(settings, scenario)
    like, first = Chunk(settings, scenario, compute, range(1)), settings.simulation_range.start
    if not _reads_alike(like.element, learned_with, arrays["theta"].shape[1] // elements):
        raise InputError(
            f"amplitude={settings.amplitude['name']} has other parameters than the result's θ, which is of "
            f"{learned_with['name']} elements; give a model with the same ranges"
        )

    def with_settings(simulations: range) -> tuple[Chunk, Tensor, Tensor]:
        rows = slice(simulations.start - first, simulations.stop - first)
        start, theta = (
            torch.tensor(arrays[name][rows]).to(compute.device, compute.dtype) for name in ("initial_theta", "theta")
        )
        states = like.element.parameters
        return Chunk(settings, scenario, compute, simulations), snap(states, start), snap(states, theta)

    return Evaluator(like).evaluate(map(with_settings, fit_chunks(settings, scenario, compute).ranges))
