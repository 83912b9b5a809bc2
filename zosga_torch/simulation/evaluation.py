"""Scores learned settings on fresh realizations: of their own scenario, or of another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.settings.composing import named_tree
from zosga_torch.settings.keys import Tree, merged
from zosga_torch.settings.parsing import parse
from zosga_torch.settings.scenario import Scenario
from zosga_torch.simulation.chunking import choose_compute, fit_chunks
from zosga_torch.simulation.fused import ReplayedDraws
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.simulation.scoring import Scorer
from zosga_torch.simulation.statistics import ROUNDING_BITS

DRAWS_AT_ONCE = 20
MAY_CHANGE = (
    *("evaluation_draws", "estimation_error_db", "wmmse", "amplitude", "seed"),
    *("device", "precision", "backend", "chunk"),
)


class Evaluator:
    """For all chunks of a run."""

    def __init__(self, like: Scorer) -> None:
        self._fresh_rates = ReplayedDraws(like, lambda scorer, draw, c: scorer.fresh_rates(Purpose.EVALUATION, draw, c))

    def _each_draw(self, scorer: Scorer, c: Tensor) -> Iterator[Tensor]:
        done, draws = 0, scorer.settings.evaluation_draws
        while done < draws:
            block = self._fresh_rates(scorer, done, min(draws - done, DRAWS_AT_ONCE), c)
            done += len(block)
            yield from block

    def evaluate(self, scorer: Scorer, start: Tensor, theta: Tensor) -> dict[str, np.ndarray]:
        """The start, the result and its roundings, on the same realizations that learning never saw."""
        rounded = [scorer.element.rounded(theta, bits).detach() for bits in ROUNDING_BITS]
        c = torch.stack([scorer.coefficients(start), scorer.coefficients(theta), *rounded]).to(theta.dtype.to_complex())
        rates = theta.new_zeros((*c.shape[:2], scorer.scenario.users), dtype=torch.float64)
        for drawn in self._each_draw(scorer, c):
            rates += drawn
        rates /= scorer.settings.evaluation_draws
        sum_rates = (rates * scorer.budget.weights).sum(-1)
        scorer.require_finite(sum_rates.isfinite().all(0).numpy(force=True), "in its evaluation")
        results = {
            "theta": theta,
            "initial_theta": start,
            "coefficients": c[1].clone(),
            "initial_sum_rate": sum_rates[0],
            "sum_rate": sum_rates[1],
            "rounded_sum_rate": sum_rates[2:].T,
            "user_rates": rates[1],
        }
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        return arrays | {"simulation": np.array(scorer.simulations)}


def evaluate_elsewhere(config: Tree, arrays: dict[str, np.ndarray], source: Any, given: Tree) -> dict[str, np.ndarray]:
    changes = named_tree(given)
    if fixed := sorted(changes.keys() - set(MAY_CHANGE)):
        raise InputError(f"{fixed[0]} is not a setting of an evaluation; there are {', '.join(MAY_CHANGE)}")
    scenario = source if isinstance(source, Scenario) else Scenario.load(source)
    if scenario.elements != (elements := arrays["coefficients"].shape[1]):
        raise InputError(f"the result sets {elements} elements, and {scenario} has {scenario.elements}")
    if {"name", "_target_"} & changes.get("amplitude", {}).keys():
        config = config | {"amplitude": {}}
    # The run may come from another machine, and nothing learns here.
    here = {
        "device": "auto",
        "backend": "auto",
        "chunk": None,
        "scenario": scenario._tree,
        "method": {"name": "random"},
    }
    settings = parse(merged(config | here, changes))
    compute = choose_compute(settings, scenario)
    parts, first = [], settings.simulation_range.start
    evaluator = Evaluator(Scorer(settings, scenario, compute, range(1)))
    for simulations in fit_chunks(settings, scenario, compute).ranges:
        scorer, rows = (
            Scorer(settings, scenario, compute, simulations),
            slice(simulations.start - first, simulations.stop - first),
        )
        if len(scorer.element.parameters) * elements != arrays["theta"].shape[1]:
            raise InputError(f"amplitude={settings.amplitude['name']} has other parameters than the result's θ")
        start, theta = (
            torch.tensor(arrays[name][rows]).to(compute.device, compute.dtype) for name in ("initial_theta", "theta")
        )
        parts.append(evaluator.evaluate(scorer, start, theta))
    return joined_arrays(parts)
