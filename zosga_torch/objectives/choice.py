"""Builds the objective that `objective=` names, and tries a user's on channels like those to come."""

import warnings
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, real_product, squared
from zosga_torch.checks import InputError
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.objective import (
    IMPERFECT_CSI,
    Objective,
    has_own_rates,
    name_of,
    precoder_of,
    problem_keywords,
)
from zosga_torch.objectives.sinr_targets import SinrObjective
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.plugins import build, choice_tree, is_ours, overrides, require_hooks_fit, users_class
from zosga_torch.precoding.options import WmmseOptions

DEFAULT = next(iter(OBJECTIVES))
HOOKS = ("solve", "evaluate", "scores", "check_downlink", "scheduled", "observe", "utility", "out_of_reach")


def objective_of(choice: Any) -> Objective:
    """Build an objective from a name, a class, an object, or a dict with one of those as its `name`."""
    settings = choice_tree("objective", DEFAULT if choice is None else choice, OBJECTIVES)
    if "_target_" not in settings:
        return build("objective", OBJECTIVES[settings.get("name", DEFAULT)].load(), settings)
    objective = build("objective", users_class("objective", settings["_target_"], Objective), settings)
    if not (is_ours(type(objective)) or has_own_rates(objective) or overrides(objective, Objective, "precode")):
        raise InputError(
            f"objective._target_={type(objective).__name__} must be a complete subclass of zosga_torch.Objective; "
            "write precode() or rates()"
        )
    require_hooks_fit(objective, Objective, HOOKS)
    for name in ("observe", "utility"):
        if overrides(objective, Objective, name) and not objective.scheduler_state:
            raise InputError(
                f"{type(objective).__name__}.{name}() belongs to a scheduler, and there is none, so the methods would "
                "raise Σ weights · rates instead. Put your utility into rates(), or add scheduler_state, scheduled() "
                "and observe(), or give it another name"
            )
    return objective


NUDGE = 3e-3
NUDGES = 5
SLOPE_TOLERANCE = 0.25
POWER_TOLERANCE = 1e-3


def check_objective(objective: Objective, h: Tensor, downlink: Downlink, is_noisy: bool) -> None:
    """Refuse an objective that would give wrong numbers. With `is_noisy`, it will precode for estimates."""
    objective.check_downlink(downlink, downlink.users(h.shape[-2]), is_noisy)
    if isinstance(objective, SumRate | SinrObjective):
        return
    name = name_of(objective)
    if is_noisy and not overrides(objective, Objective, "precode"):
        raise InputError(
            f"{IMPERFECT_CSI} needs a precoder to score on the true channel, and {name} gives none; write "
            "precode(h, power, noise, weights)"
        )
    solution = objective.solve(h, downlink)
    if not (solution.rates.isfinite().all() and solution.d.isfinite().all()):
        raise InputError(f"{name} or its derivative is NaN or infinite on this scenario's channels")
    _require_independent_channels(objective, h, downlink, solution.rates)
    if is_noisy or (not has_own_rates(objective) and not overrides(objective, Objective, "solve")):
        precoder = precoder_of(objective, h, downlink).detach()
        _require_feasible(name.partition(".")[0], side_by_side(precoder, h), downlink.users(h.shape[-2]), downlink)
        if not _are_close(downlink.mean_over_band(objective.evaluate(h, downlink, precoder)), solution.rates):
            raise InputError(
                f"with imperfect channel estimates, a run scores the result of precode() by score(), and {name} gives "
                "other rates than those two; write score(h, w, noise) too, and leave rates() out"
            )
    _warn_of_wrong_slope(objective, h, downlink, solution.d)


def require_no_wmmse_settings(objective: Objective, downlink: Downlink) -> None:
    """Refuse them beside a user's own precoder. The textbook's pass, as the paper's experiments name those."""
    is_default = downlink.options in (WmmseOptions.of(downlink.transmitters), WmmseOptions(init="matched"))
    if not is_default and not overrides(objective, Objective, "solve"):
        raise InputError(f"{name_of(objective)} would ignore the wmmse settings; give them to your own call of wmmse")


def _are_close(rates: Tensor, expected: Tensor) -> bool:
    return not (rates - expected).abs().amax(-1).median() > 1e-2 * expected.abs().max()


def _require_independent_channels(objective: Objective, h: Tensor, downlink: Downlink, rates: Tensor) -> None:
    among_others = downlink.mean_over_band(objective.evaluate(torch.stack([h, 3 * h.flip(-2)]), downlink))[0]
    power, noise, weights = downlink.budget
    has_no_batch = power.ndim == 1 and max(noise.ndim, weights.ndim) <= 1 and downlink.serving is None
    if downlink.transmitters and has_no_batch:
        own = h.shape[len(downlink.batch_of(h)) :]
        # This fails if the class takes the access points' budgets for a batch.
        objective.evaluate(h.reshape(-1, *own)[:1].expand(len(power) + 1, *own), downlink)
    if not _are_close(among_others, rates):
        raise InputError(
            f"{name_of(objective)} gave one channel two different rates. Treat all but the last two axes of h as a "
            "batch, and draw no random numbers"
        )


def _require_feasible(name: str, beams: Tensor, users: int, downlink: Downlink) -> None:
    """Refuse a precoder `[..., M, streams]` that breaks a budget, `streams` or `serving`."""
    by_antenna = squared(beams).sum(-1)
    owners = torch.tensor(downlink.transmitters or [0] * beams.shape[-2], device=beams.device)
    power = downlink.band_budget.power if downlink.transmitters else downlink.band_budget.power[..., None]
    used = by_antenna.new_zeros((*by_antenna.shape[:-1], power.shape[-1])).index_add(-1, owners, by_antenna)
    if downlink.moves_power:
        used = used.mean(-2, keepdim=True)
    if (used > (1 + POWER_TOLERANCE) * power).any():
        raise InputError(
            f"{name}.precode() sends {float((used / power).max()):.4g} times a budget; scale W so that the squared "
            "norm of each access point's rows is at most its power"
        )
    problem = problem_keywords(downlink)
    by_user = squared(beams).unflatten(-1, (users, -1))
    if problem["serving"] is not None and (by_user.sum(-1) * (problem["serving"] == 0)).any():
        raise InputError(f"{name}.precode() sends to a user from an antenna where serving is 0; make W 0 there")
    if problem["streams"] and ((by_user.sum(-3) > 0).sum(-1) > problem["streams"]).any():
        raise InputError(f"{name}.precode() gives a user more than streams={problem['streams']} columns; drop some")


def _warn_of_wrong_slope(objective: Objective, h: Tensor, downlink: Downlink, d: Tensor) -> None:
    nudge = NUDGE * fixed_noise(h.expand(NUDGES, *h.shape)) * h.abs().mean(-1, keepdim=True)
    change = objective.evaluate(h + nudge, downlink) - objective.evaluate(h - nudge, downlink)
    measured = downlink.weighted_sum(downlink.mean_over_band(change))
    slope = 4 * real_product(d, nudge).flatten(measured.ndim).sum(-1)
    if (measured - slope).abs().median() > SLOPE_TOLERANCE * measured.abs().median():
        warnings.warn(
            f"the derivative of {name_of(objective)} by autograd is not the slope of its values, so the methods will "
            "climb something else. If it detaches its precoder, let the gradient pass through that too",
            stacklevel=2,
        )
