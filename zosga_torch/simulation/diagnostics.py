"""Checks of a finished run. They warn where its numbers are lower than its settings should give, or mislead."""

import warnings

import numpy as np

from zosga_torch.plugins import is_ours
from zosga_torch.simulation.parts import Chunk

LEAST_MOVES = {200: 0.4, 2000: 0.7}
"""How far θ should have moved after so many steps, in radians or their like. A random phase is 1.8 from its best."""
FEW_STEPS = 5
"""After so many, a user's method should have moved at all."""
ROUNDING = 1e-5
LEAST_CROSSINGS = 10
"""A rate that crosses its mean less often than this while it is scored has met only a few independent realizations."""
LEAST_JUDGED_DRAWS = 24


def warn_of_infeasible(results: dict[str, np.ndarray]) -> None:
    """Warn if some realizations cannot meet their SINR targets."""
    if "infeasible_share" not in results:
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
