"""Tries a user's objective on channels like those to come, and refuses one that would give wrong numbers."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, real_product, squared
from zosga_torch.checks import InputError
from zosga_torch.objectives.beams import nulling_start
from zosga_torch.objectives.calls import problem_keywords, rates_at, slack_at
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.lagrangian import TOLERANCE
from zosga_torch.objectives.objective import (
    IMPERFECT_CSI,
    Objective,
    has_own_rates,
    is_searched,
    name_of,
    precoder_of,
)
from zosga_torch.objectives.precoder_search import UsersGoal
from zosga_torch.objectives.sinr_targets import SinrObjective
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.plugins import overrides
from zosga_torch.precoding.options import WmmseOptions

NUDGE = 3e-3
NUDGES = 5
ROUNDINGS = 64
SLOPE_TOLERANCE = 0.25
POWER_TOLERANCE = 1e-3


def check_objective(objective: Objective, h: Tensor, downlink: Downlink, is_noisy: bool) -> None:
    """Refuse an objective that would give wrong numbers. With `is_noisy`, it will precode for estimates."""
    objective.check_downlink(downlink, downlink.users(h.shape[-2]), is_noisy)
    if isinstance(objective, SumRate | SinrObjective):
        return
    try:
        if is_searched(objective):
            _check_score(objective, h, downlink)
        else:
            _check_own_precoder(objective, h, downlink, is_noisy)
    except (RuntimeError, IndexError) as error:
        data = "".join(f", {key} {list(x.shape)}" for key, x in downlink.data.items())
        message = f"{type(objective).__name__} fails in a trial on h {list(h.shape)}{data}: {error}"
        if "size" in str(error):
            message += (
                ". Its methods get any part of the batch, so a value for each problem must come through data=, with "
                "the batch's axes first. It may need one more in the method, as in least[..., None]. For a curve over "
                "such values, give the channels one more axis, as in h[None]"
            )
        raise InputError(message) from error


def require_no_nan(objective: Objective, h: Tensor, w: Tensor, downlink: Downlink) -> None:
    """Name what is not finite at a precoder that a search has met."""
    if not is_searched(objective):
        return
    results = {"score()": rates_at(objective, h, w, downlink), "constraints()": slack_at(objective, h, w, downlink)}
    slopes = UsersGoal(objective, downlink).slopes_of_sum(h, w)
    results["score() or .constraints(), in its derivative,"] = torch.cat([slopes.in_w, slopes.d.mT], -1)
    for name, values in results.items():
        if not values.isfinite().all():
            raise InputError(
                f"{type(objective).__name__}.{name} is NaN or infinite for a precoder within the budget; keep the "
                "arguments of log and sqrt above 0, and check that no divisor can be 0"
            )


def _check_score(objective: Objective, h: Tensor, downlink: Downlink) -> None:
    """Try `score` and `constraints` at a precoder like those that the search will meet."""
    owner = type(objective).__name__
    w = nulling_start(h, downlink)
    require_no_nan(objective, h, w, downlink)
    goal = UsersGoal(objective, downlink)
    value, slack = goal.terms(h, w)
    others = [fixed_noise(w) * w.abs().mean((-2, -1), keepdim=True), w / 30]
    sizes = torch.cat([slack, *[goal.terms(h, other)[1] for other in others]]).abs().amax(0)
    limits = goal.terms(h, 0 * w)[1]  # what an upper limit allows
    for small, least in ((sizes, 10 * TOLERANCE), (limits.amax(0), 2 * TOLERANCE)):
        if ((small > 0) & (small < least)).any():
            raise InputError(
                f"a value of {owner}.constraints() is on a scale of {float(small[small > 0].min()):.2g}, and holds "
                f"within a tolerance of {TOLERANCE:g}; divide it by its threshold, as in power / least - 1"
            )
    among_others = goal.terms(torch.stack([h, 3 * h.flip(-2)]), torch.stack([w, w.flip(-2)]))
    for method, alone, among in zip(("score", "constraints"), (value[:, None], slack), among_others, strict=True):
        among = among.reshape(2 * len(value), -1)[: len(value)]
        if among.shape != alone.shape or not _are_close(among, alone):
            raise InputError(
                f"{owner}.{method}() gave one channel two different results. Treat all but the last two axes of h and "
                "w as a batch, and draw no random numbers"
            )

    weights = 1 + fixed_noise(slack[0]).abs()  # unequal, as the constraints may sum to a constant

    def term(index: int, at: Tensor) -> Tensor:
        f, g = goal.terms(h.expand(*at.shape[:-2], -1, -1), at)
        return (f, g @ weights)[index].reshape(downlink.batch_of(at))

    of_score = goal.slopes_of_sum(h, w, 0).in_w
    slopes = {"score": of_score, "constraints": goal.slopes_of_sum(h, w, weights).in_w - of_score}
    for index, (method, slope) in enumerate(slopes.items()):
        _warn_of_wrong_slope(f"{owner}.{method}()", functools.partial(term, index), w, slope, "it detaches anything")


def _check_own_precoder(objective: Objective, h: Tensor, downlink: Downlink, is_noisy: bool) -> None:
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

    def value(at: Tensor) -> Tensor:
        return downlink.weighted_sum(downlink.mean_over_band(objective.evaluate(at, downlink)))

    _warn_of_wrong_slope(name, value, h, solution.d, "it detaches its precoder")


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
    if downlink.transmitters and has_no_batch and not downlink.data:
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
    by_user = squared(beams[..., : beams.shape[-1] - downlink.extra_beams]).unflatten(-1, (users, -1))
    if problem["serving"] is not None and (by_user.sum(-1) * (problem["serving"] == 0)).any():
        raise InputError(f"{name}.precode() sends to a user from an antenna where serving is 0; make W 0 there")
    if problem["streams"] and ((by_user.sum(-3) > 0).sum(-1) > problem["streams"]).any():
        raise InputError(f"{name}.precode() gives a user more than streams={problem['streams']} columns; drop some")


def _warn_of_wrong_slope(name: str, value: Callable[[Tensor], Tensor], x: Tensor, d: Tensor, cause: str) -> None:
    nudge = NUDGE * fixed_noise(x.expand(NUDGES, *x.shape)) * x.abs().mean(-1, keepdim=True)
    ahead = value(x + nudge)
    measured = ahead - value(x - nudge)
    rounding = ROUNDINGS * torch.finfo(ahead.dtype).eps * ahead.abs().median()
    slope = 4 * real_product(d, nudge).flatten(measured.ndim).sum(-1)
    if (measured - slope).abs().median() > SLOPE_TOLERANCE * measured.abs().median() + rounding:
        warnings.warn(
            f"the derivative of {name} by autograd is not the slope of its values, so the methods will "
            f"climb something else. If {cause}, let the gradient pass through that too",
            stacklevel=2,
        )
