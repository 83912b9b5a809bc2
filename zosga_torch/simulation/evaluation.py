"""Scores learned settings on fresh realizations: of their own scenario, or of another."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.methods.policy import State
from zosga_torch.settings.composing import named_tree
from zosga_torch.settings.keys import Tree, merged
from zosga_torch.settings.parsing import parse
from zosga_torch.settings.plugins import build_element, reads_alike
from zosga_torch.settings.scenario import Scenario, source_of
from zosga_torch.settings.start import Start
from zosga_torch.simulation.blueprint import Blueprint
from zosga_torch.simulation.boxes import Boxes
from zosga_torch.simulation.chunking import fit_chunks, plan
from zosga_torch.simulation.fused import ReplayedDraws
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.surface.catalogue import ROUNDING_BITS
from zosga_torch.surface.feasible import snap
from zosga_torch.tracking import ordinary_torch

MAY_CHANGE = (
    *("evaluation_draws", "estimation_error_db", "wmmse", "amplitude", "objective", "seed"),
    *("device", "precision", "backend", "chunk"),
)
KEPT_REALIZATIONS = 2**18
"""Of all simulations together, for the distribution over realizations."""
SETTLING_DRAWS = 300
"""A fair scheduler meets so many before it is scored. Each setting has its own, so a gain is the surface's alone."""


class Evaluator:
    """For all chunks of a run."""

    def __init__(self, blueprint: Blueprint) -> None:
        purposes = Purpose.EVALUATION, Purpose.MODEL
        self._fresh_rates = {purpose: ReplayedDraws(blueprint, purpose, age=SETTLING_DRAWS) for purpose in purposes}
        self._settling = {purpose: ReplayedDraws(blueprint, purpose, offset=2**31) for purpose in purposes}
        self._kept_draws = max(1, KEPT_REALIZATIONS // blueprint.settings.simulations)
        self._pilot_share = blueprint.source.pilot_share
        self._unreached = np.zeros(blueprint.source.users, np.int64)
        self._draws, self._recorded = blueprint.settings.evaluation_draws, blueprint.source.recording
        samples = len(self._recorded.span(Purpose.EVALUATION)) if self._recorded else 0
        self._sample_draws = np.zeros(samples, np.int64)
        self._sample_totals = np.zeros((samples, 2 + len(ROUNDING_BITS)))

    def _mean_scores(self, boxes: Boxes, purpose: Purpose, c: Tensor) -> State:
        """`Boxes.scores` in double, and the result's `realization_sum_rate` `[B, draws]` on the first few."""
        (boxes, draws), schedule = boxes.scoring(purpose, self._draws), boxes.first_schedule(len(c))
        for _, settled in self._settling[purpose](boxes, range(SETTLING_DRAWS if schedule else 0), c, schedule):
            schedule = settled
        totals, kept = defaultdict[str, Any](float), []
        for draw, (scores, latest) in enumerate(self._fresh_rates[purpose](boxes, range(draws), c, schedule)):
            rates, schedule = scores["rates"], latest
            if self._recorded and purpose == Purpose.EVALUATION:
                channel: Any = boxes.network.channel
                index = channel.turn(purpose, Clock(draw)).long().numpy(force=True)
                np.add.at(self._sample_draws, index, 1)
                np.add.at(self._sample_totals, index, boxes.objective.weighted(rates.double()).T.numpy(force=True))
            for name, values in scores.items():
                totals[name] = totals[name] + values.double()
            if draw < self._kept_draws:
                kept.append(boxes.objective.weighted(rates[1].double()).float())
        if purpose == Purpose.EVALUATION and (unreached := boxes.objective.out_of_reach(schedule)) is not None:
            self._unreached += unreached[:, 1].sum(0).numpy(force=True)
        return {name: total / draws for name, total in totals.items()} | {"realization_sum_rate": torch.stack(kept, 1)}

    def _evaluate(self, boxes: Boxes, theta: Tensor) -> dict[str, np.ndarray]:
        network, method = boxes.network, boxes.method
        theta = theta if method.has_setting else network.start
        rounded = [network.element.rounded(theta, bits).detach() for bits in ROUNDING_BITS]
        c = torch.stack([network.start_coefficients, network.coefficients(theta), *rounded]).to(
            theta.dtype.to_complex()
        )
        scores, shown = self._mean_scores(boxes, Purpose.EVALUATION, c), network.element.shown(theta, c[1])
        rates = scores["rates"]
        sum_rates = boxes.objective.weighted(rates)
        boxes.require_finite(sum_rates.isfinite().all(0).numpy(force=True), "in its evaluation")
        results = {
            "theta": theta if method.has_setting else theta * np.nan,
            "initial_theta": network.start,
            "coefficients": shown.clone() if method.has_setting else shown * method.standing_factor(network),
            "initial_sum_rate": sum_rates[0],
            "sum_rate": sum_rates[1],
            "rounded_sum_rate": sum_rates[2:].T,
            "user_rates": rates[1].clone(),
            "realization_sum_rate": scores["realization_sum_rate"],
        }
        if (by_band := scores.get("subcarrier_sum_rate")) is not None:
            results |= {"initial_subcarrier_sum_rate": by_band[0].float(), "subcarrier_sum_rate": by_band[1].float()}
        if "radiated_power" in scores:
            results["radiated_power"] = scores["radiated_power"][1, :, 0].clone()
        if boxes.objective.is_scheduler:
            utilities = boxes.objective.utility(rates)
            results |= {"initial_utility": utilities[0], "utility": utilities[1]}
        if self._pilot_share:
            results["net_sum_rate"] = sum_rates[1] * max(0, 1 - self._pilot_share * method.channels_per_block)
        if self._recorded:  # for the curve, which shows the samples that it learns from
            seen = boxes.objective.utility(self._mean_scores(boxes, Purpose.MODEL, c[:2])["rates"])
            results |= {"initial_learning_sum_rate": seen[0], "learning_sum_rate": seen[1]}
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        return arrays | {"simulation": np.array(boxes.simulations)}

    def evaluate(self, chunks: Iterable[tuple[Boxes, Tensor]]) -> dict[str, np.ndarray]:
        """Each chunk's start, its θ and the roundings of that, on the same realizations that learning never saw."""
        results = joined_arrays([self._evaluate(*each) for each in chunks])
        for user in np.flatnonzero(self._unreached):
            warnings.warn(
                f"user {user + 1} is all but out of reach in {self._unreached[user]} simulation(s), where it sets the "
                "utility, and may take the others' power; a 0 in scenario.weights leaves it out",
                stacklevel=2,
            )
        if self._recorded is None:
            return results
        scored = np.flatnonzero(self._sample_draws)
        return results | {
            "sample_counts": np.array([[self._recorded.total - self._recorded.held_out, self._recorded.held_out]]),
            "scored_sample": scored + self._recorded.span(Purpose.EVALUATION).start,
            "sample_draws": self._sample_draws[scored],
            "sample_rate_totals": self._sample_totals[scored],
        }


def evaluate_elsewhere(config: Tree, arrays: dict[str, np.ndarray], source: Any, given: Tree) -> dict[str, np.ndarray]:
    changes = named_tree(given)
    if fixed := sorted(changes.keys() - set(MAY_CHANGE)):
        raise InputError(f"{fixed[0]} is not a setting of an evaluation; there are {', '.join(MAY_CHANGE)}")
    scenario = source if isinstance(source, Scenario) else Scenario.load(source)
    if scenario.elements != (elements := arrays["coefficients"].shape[1]):
        raise InputError(f"the result sets {elements} elements, and {scenario} has {scenario.elements}")
    learned_with = config["amplitude"]
    config = config | {
        group: {} for group in ("amplitude", "objective") if {"name", "_target_"} & changes.get(group, {}).keys()
    }
    # The run may come from another machine, and nothing learns here.
    method = config["method"]
    keeps_method = "_target_" not in method and not METHODS[method["name"]].load().has_setting
    here = {"device": "auto", "backend": "auto", "chunk": None, "start": None, "scenario": source_of(scenario).tree}
    settings = parse(merged(config | here | {"method": method if keeps_method else {"name": "random"}}, changes))
    element, first = build_element(settings.amplitude), settings.simulation_range.start
    if not reads_alike(settings.amplitude, learned_with, arrays["theta"].shape[1], elements):
        raise InputError(
            f"amplitude={settings.amplitude['name']} has other parameters than the result's θ, which is of "
            f"{learned_with['name']} elements; give a model with the same ranges"
        )
    start, theta = (Start(torch.tensor(arrays[name], device="cpu"), first) for name in ("initial_theta", "theta"))
    with ordinary_torch():
        blueprint = plan(settings, source_of(scenario), start)
        dtype, device, _ = blueprint.compute
        return Evaluator(blueprint).evaluate(
            (blueprint.boxes(simulations), snap(element.parameters, theta.of(simulations).to(device, dtype)))
            for simulations in fit_chunks(blueprint).ranges
        )
