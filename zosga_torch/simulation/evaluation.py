"""Scores the start and the learned settings on fresh realizations, and warns where the scores mislead."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.channel.streams import Purpose
from zosga_torch.objectives.objective import names_of_value
from zosga_torch.plugins import is_ours
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.simulation.parts import Chunk, Parts
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.simulation.stepping import ScoringSteps
from zosga_torch.surface.catalogue import ROUNDING_BITS

KEPT_REALIZATIONS = 2**18
"""Of all simulations together, for the distribution over realizations."""
KEPT_USER_RATES = 2**20
"""Likewise, for the distribution over users and realizations."""
SETTLING_DRAWS = 300
"""A fair scheduler meets so many before it is scored. Each setting has its own, so a gain is the surface's alone."""
SETTLING_OFFSET = 2**31
"""Their place in the random streams."""


class Evaluator:
    """Scores all chunks of a run. The settings of each are its start, its θ, and the roundings of that."""

    def __init__(self, plan: RunPlan) -> None:
        self._plan = plan
        self._draws: dict[Purpose, tuple[ScoringSteps, ScoringSteps]] = {}
        self._kept_draws = max(1, KEPT_REALIZATIONS // plan.settings.simulations)
        self._kept_user_draws = max(1, KEPT_USER_RATES // (plan.settings.simulations * plan.source.users))
        self._unreached = np.zeros(plan.source.users, np.int64)
        samples = len(plan.source.recorded.span(Purpose.EVALUATION)) if plan.source.recorded else 0
        self._sample_draws = np.zeros(samples, np.int64)
        self._sample_totals = np.zeros((samples, 2 + len(ROUNDING_BITS)))
        self._names: dict[str, np.ndarray] = {}

    def evaluate(self, chunks: Iterable[tuple[Parts, Tensor]]) -> dict[str, np.ndarray]:
        """Return the arrays of results.npz, from each chunk's parts and its learned θ."""
        results = joined_arrays([self._evaluate_chunk(parts, theta) for parts, theta in chunks]) | self._names
        for user in np.flatnonzero(self._unreached):
            warnings.warn(
                f"user {user + 1} is all but out of reach in {self._unreached[user]} simulation(s), where it sets the "
                "utility, and may take the others' power; a 0 in scenario.weights leaves it out",
                stacklevel=2,
            )
        warn_of_infeasible(results)
        if "scenario" in self._plan.users_groups:  # built-in realizations are independent
            warn_of_slow_fading(results["realization_sum_rate"], self._plan.evaluation_draws)
        if self._plan.source.is_trajectory:
            trajectory: Any = self._plan.sample.network.model
            results["trajectory_samples"] = np.array([[trajectory.visited, trajectory.total]])
        recorded = self._plan.source.recorded
        if recorded is None:
            return results
        scored = np.flatnonzero(self._sample_draws)
        return results | {
            "sample_counts": np.array([[recorded.total - recorded.held_out, recorded.held_out]]),
            "scored_sample": scored + recorded.span(Purpose.EVALUATION).start,
            "sample_draws": self._sample_draws[scored],
            "sample_rate_totals": self._sample_totals[scored],
        }

    def _evaluate_chunk(self, parts: Parts, theta: Tensor) -> dict[str, np.ndarray]:
        network = parts.network
        deployment = parts.deployment
        self._names = {key: np.array([text]) for key, text in names_of_value(parts.objective).items()}
        if parts.objective.has_own_utility:
            self._names["utility_unit"] = np.array([parts.objective.utility_unit])
        if "method" in self._plan.users_groups:
            self._names["measurements_per_step"] = np.array(sorted(parts.measurement_counts), np.int64)
        if not deployment.is_static:
            theta = network.start
        rounded = [network.element.rounded(theta, bits).detach() for bits in ROUNDING_BITS]
        c = torch.stack([network.start_coefficients, network.coefficients(theta), *rounded])
        c = c.to(theta.dtype.to_complex())
        scores = self._mean_scores(parts, Purpose.EVALUATION, c)
        rates = scores["rates"]
        sum_rates = parts.downlink.weighted_sum(rates)
        parts.require_finite(sum_rates.isfinite().all(0).numpy(force=True), "in its evaluation")

        results = {
            "theta": theta if deployment.is_static else theta * np.nan,
            "initial_theta": network.start,
            "coefficients": deployment.reported(network, network.element.reported(theta, c[1]).clone()),
            "initial_sum_rate": sum_rates[0],
            "sum_rate": sum_rates[1],
            "rounded_sum_rate": sum_rates[2:].T,
            "user_rates": rates[1].clone(),
            "realization_sum_rate": scores["realization_sum_rate"],
            "realization_user_rates": scores["realization_user_rates"],
        }
        if "subcarrier_sum_rate" in scores:
            results["initial_subcarrier_sum_rate"] = scores["subcarrier_sum_rate"][0].float()
            results["subcarrier_sum_rate"] = scores["subcarrier_sum_rate"][1].float()
        if "radiated_power" in scores:
            results["radiated_power"] = scores["radiated_power"][1, :, 0].clone()
        if parts.has_scheduler or parts.objective.has_own_utility:
            results["initial_utility"], results["utility"] = parts.utility(scores)[:2]
        if parts.objective.has_own_utility:
            results["rounded_utility"] = parts.utility(scores)[2:].T
        if "infeasible" in scores:
            results["initial_infeasible_share"], results["infeasible_share"] = scores["infeasible"][:2, :, 0]
        pilot_share = self._plan.source.pilot_share
        if pilot_share:
            results["net_sum_rate"] = sum_rates[1] * max(0, 1 - pilot_share * deployment.channels_per_block)
        if self._plan.source.recorded:  # for the curve, which shows the samples that it learns from
            seen = parts.utility(self._mean_scores(parts, Purpose.MODEL, c[:2]))
            results["initial_learning_sum_rate"], results["learning_sum_rate"] = seen
        if not deployment.has_roundings:
            results |= {name: values * np.nan for name, values in results.items() if name.startswith("rounded_")}
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        return arrays | {"simulation": np.array(parts.streams.simulations)}

    def _draws_for(self, parts: Parts, purpose: Purpose, setting_count: int) -> tuple[ScoringSteps, ScoringSteps]:
        """Return the draws in which a scheduler settles, and those that are scored. Time goes on after learning."""
        if purpose not in self._draws:
            learned = self._plan.settings.steps
            settled = learned + SETTLING_DRAWS if parts.has_scheduler else learned
            self._draws[purpose] = (
                ScoringSteps(self._plan, purpose, setting_count, offset=SETTLING_OFFSET, first_step=learned),
                ScoringSteps(self._plan, purpose, setting_count, age=SETTLING_DRAWS, first_step=settled),
            )
        return self._draws[purpose]

    def _mean_scores(self, parts: Parts, purpose: Purpose, c: Tensor) -> State:
        """Return the means of `Parts.scores` in double, and the result's rates on the first few realizations."""
        parts, draws = parts.for_scoring(purpose, self._plan.evaluation_draws)
        settling, scoring = self._draws_for(parts, purpose, len(c))
        schedule = parts.first_schedule(len(c))
        if schedule:
            for _, settled in settling(parts, range(SETTLING_DRAWS), c, schedule):
                schedule = settled

        totals: dict[str, Any] = defaultdict(float)
        kept = []
        kept_of_users = []
        first = 0
        for scores, latest in scoring(parts, range(draws), c, schedule):
            schedule = latest
            for name, values in scores.items():
                totals[name] = sum(values.double(), totals[name])  # in order, as the blocks' lengths follow the clock
            rates = scores["rates"]
            of_result = rates[:, 1]
            kept.append(parts.downlink.weighted_sum(of_result[: max(0, self._kept_draws - first)].double()).float())
            kept_of_users.append(of_result[: max(0, self._kept_user_draws - first)].to(torch.float32, copy=True))
            if purpose == Purpose.EVALUATION:
                self._count_samples(parts, first, rates)
            first += len(rates)
        if purpose == Purpose.EVALUATION:
            self._count_unreached(parts, schedule)
        means = {name: total / draws for name, total in totals.items()}
        return means | {
            "realization_sum_rate": torch.cat(kept).movedim(0, 1).contiguous(),
            "realization_user_rates": torch.cat(kept_of_users).movedim(0, 1).contiguous(),
        }

    def _count_samples(self, parts: Parts, first: int, block: Tensor) -> None:
        """Add the sum rates of each draw of a block to the totals of the recorded samples that it took."""
        recorded = self._plan.source.recorded
        if recorded is None:
            return
        for draw, rates in enumerate(block, first):
            turn = recorded.turn(parts.network.channel.data["first_sample"], Purpose.EVALUATION, draw)
            index = turn.long().numpy(force=True)
            np.add.at(self._sample_draws, index, 1)
            np.add.at(self._sample_totals, index, parts.downlink.weighted_sum(rates.double()).T.numpy(force=True))

    def _count_unreached(self, parts: Parts, schedule: State) -> None:
        unreached = parts.objective.out_of_reach(parts.downlink, schedule)
        if unreached is not None:
            self._unreached += unreached[:, 1].sum(0).numpy(force=True)


LEAST_MOVES = {200: 0.4, 2000: 0.7}
"""How far θ should have moved after so many steps, in radians or their like. A random phase is 1.8 from its best."""
FEW_STEPS = 5
"""After so many, a user's method should have moved at all."""
ROUNDING = 1e-5
LEAST_CROSSINGS = 10
"""A rate that crosses its mean less often than this while it is scored has met only a few independent realizations."""
LEAST_JUDGED_DRAWS = 24


def warn_of_infeasible(results: dict[str, np.ndarray]) -> None:
    """Warn if some realizations cannot meet their SINR targets, as their power is then not known."""
    if "infeasible_share" not in results or "utility" not in results:
        return
    before = results["initial_infeasible_share"].mean()
    after = results["infeasible_share"].mean()
    if before or after:
        warnings.warn(
            f"{100 * after:.3g}% of the realizations are infeasible, and {100 * before:.3g}% at the start. Each counts "
            "as the power limit plus its SINRs' shortfall in dB, so the mean power is only a lower bound; lower "
            "objective.sinr_db, or raise objective.max_power_dbm if it is set",
            stacklevel=2,
        )


def warn_of_slow_fading(rates: np.ndarray, draws: int) -> None:
    """Warn if a channel hardly changed while it was scored. `rates` `[B, T]` are those of the first of the `draws`."""
    deviations = rates - rates.mean(1, keepdims=True)
    is_fading = np.abs(deviations).max(1) > ROUNDING * np.abs(rates).max(1)
    if rates.shape[1] < LEAST_JUDGED_DRAWS or not is_fading.any():
        return
    # Independent realizations cross their mean at every second draw.
    crossings_per_draw = np.diff(deviations[is_fading] > 0).mean()
    crossings = crossings_per_draw * draws
    if crossings_per_draw < 1 / 8 and crossings < LEAST_CROSSINGS:
        warnings.warn(
            f"the channel changes slowly: the rate crosses its mean only {crossings:.1f} times in the {draws} scored "
            "realizations. So the result is that just after learning, and the long-run gain may be far lower; for "
            "that, raise evaluation_draws to many coherence times",
            stacklevel=2,
        )


def _distance_moved(chunk: Chunk) -> float:
    """Return the rms distance of θ from its start, for the kind of parameter that moved most, in its scale."""
    feasible = chunk.parts.method.context.feasible
    parameters = feasible.parameters
    moved = feasible.project(chunk.state["theta"].detach()) - chunk.parts.network.tuned_start
    span = feasible.for_each_element([parameter.upper - parameter.lower for parameter in parameters])
    is_periodic = feasible.for_each_element([parameter.periodic for parameter in parameters])
    moved = (moved - (moved / span).round() * span * is_periodic) / feasible.scales()
    return float(moved.unflatten(-1, (len(parameters), -1)).square().mean((0, 2)).sqrt().max())


def warn_of_learning(chunk: Chunk, has_given_start: bool) -> None:
    """Warn of what the method itself has noticed, and of a θ that is still where it began."""
    method = chunk.method()
    diagnosis = method.diagnosis()
    if diagnosis:
        warnings.warn(diagnosis, stacklevel=2)
    if method.learning_steps == 0:
        return
    distance = _distance_moved(chunk)
    least_move = max((move for steps, move in LEAST_MOVES.items() if chunk.steps >= steps), default=0)
    if distance < ROUNDING and chunk.steps >= FEW_STEPS and not is_ours(type(method)):
        advice = "assign self.theta in update(), or set learning_steps = 0 if that is meant"
        if method.context.feasible.is_discrete:
            advice = (
                "on a discrete surface, self.project rounds small steps and probes away, so keep θ unrounded, probe "
                "about half the way to the next level, and let the run round the settings"
            )
        warnings.warn(f"{type(method).__name__}'s θ has not moved in {chunk.steps} steps; {advice}", stacklevel=2)
    elif distance < least_move and not has_given_start:
        warnings.warn(
            f"θ has hardly moved in {chunk.steps} steps, by {distance:.2g} rad or its like (rms), so the gain may be "
            f"far below what this surface can give; {method.advice_on_standstill}",
            stacklevel=2,
        )
