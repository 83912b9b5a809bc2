"""Calls an objective's `score` and `constraints` with copies and with their data, and checks the results."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.objectives.downlink import Downlink

if TYPE_CHECKING:
    from zosga_torch.objectives.objective import Objective

PROBLEM_KEYWORDS = ("serving", "streams", "shared_power", "transmitters")
FIXED_ARGUMENTS = {"score": 3, "constraints": 3, "precode": 4, "rates": 4}
"""The methods that may name data, and how many arguments come before those."""


def problem_keywords(downlink: Downlink) -> dict[str, Any]:
    """Return the keywords that tell an objective of the problem. Each is None or False where it does not apply."""
    return {
        "serving": downlink.serving_by_antenna,
        "streams": downlink.streams or None,
        "shared_power": downlink.moves_power,
        "transmitters": downlink.transmitters or None,
    }


def data_parameters(method: Callable[..., Any], name: str) -> dict[str, bool]:
    """Return the data that the method `name` takes, and whether it needs each."""
    others = list(inspect.signature(method).parameters.values())[FIXED_ARGUMENTS[name] :]
    named = [p for p in others if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {p.name: p.default is p.empty for p in named if p.name not in PROBLEM_KEYWORDS}


def keywords_for(objective: "Objective", name: str, h: Tensor, downlink: Downlink) -> dict[str, Any]:
    """Return the `problem_keywords` and the data that the method `name` takes. Tensors are copies in H's precision."""
    named = list(inspect.signature(getattr(objective, name)).parameters)[FIXED_ARGUMENTS[name] :]
    keywords = {key: x for key, x in problem_keywords(downlink).items() if key in named}
    for key, is_needed in data_parameters(getattr(objective, name), name).items():
        if key in downlink.data:
            x = downlink.data[key]
            keywords[key] = x[:, None] if downlink.subcarriers > 1 else x
        elif key in objective.shared_data:
            keywords[key] = objective.shared_data[key]
        elif is_needed:
            owner = type(objective).__name__
            raise InputError(
                f"{owner}.{name}() takes {key}, which was not given. One value for all problems goes beside the class, "
                f'as in objective={{"name": {owner}, "{key}": ...}} or +objective.{key}=...; optimize_precoder and '
                f'optimize_surface also take one for each problem, as data={{"{key}": ...}}'
            )
    for key, x in keywords.items():
        if isinstance(x, Tensor):
            keywords[key] = x.to(h.device, h.dtype if x.is_complex() else h.dtype.to_real(), copy=True)
    return keywords


def budget_copies(h: Tensor, downlink: Downlink) -> tuple[Tensor, Tensor, Tensor]:
    """Return copies of the power, the noise of all receivers and the users' weights, in H's precision."""
    users = downlink.users(h.shape[-2])
    receivers = users + downlink.extra_receivers
    power, noise, weights = (x.to(h.dtype.to_real(), copy=True) for x in downlink.band_budget)
    return power, noise.expand(*noise.shape[:-1], receivers), weights.expand(*weights.shape[:-1], users)


def _at_precoder(objective: "Objective", name: str, h: Tensor, w: Tensor, downlink: Downlink) -> Any:
    noise = budget_copies(h, downlink)[1]
    return getattr(objective, name)(h.clone(), w.clone(), noise, **keywords_for(objective, name, h, downlink))


def described(result: Any) -> str:
    return f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__


def checked_rates(name: str, rates: Any, h: Tensor, downlink: Downlink) -> Tensor:
    """Return the rates on each subcarrier, from the result of the method `name`."""
    users = downlink.users(h.shape[-2])
    shapes = [(*h.shape[:-2], users), (*downlink.batch_of(h), users)]
    if not isinstance(rates, Tensor) or rates.is_complex() or rates.shape not in shapes:
        raise InputError(
            f"{name} must return real {[*h.shape[:-2], users]} for h {list(h.shape)}; got {described(rates)}. Share a "
            "value of all users evenly among them"
        )
    if rates.ndim < h.ndim - 1:  # they are means over the subcarriers already
        rates = rates[..., None, :]
    return rates.to(h.dtype.to_real())


def rates_at(objective: "Objective", h: Tensor, w: Tensor, downlink: Downlink) -> Tensor:
    rates = _at_precoder(objective, "score", h, w, downlink)
    return checked_rates(f"{type(objective).__name__}.score()", rates, h, downlink)


def slack_at(objective: "Objective", h: Tensor, w: Tensor, downlink: Downlink) -> Tensor:
    """Return the constraints' values, `[..., C]`. With subcarriers they may have that axis too."""
    slack = _at_precoder(objective, "constraints", h, w, downlink)
    batch = tuple(downlink.batch_of(h))
    shapes = {batch, tuple(h.shape[:-2]), (*batch, 1)} if downlink.subcarriers > 1 else {batch}
    if not (isinstance(slack, Tensor) and slack.is_floating_point() and slack.ndim and slack.shape[:-1] in shapes):
        wanted = ", ".join([*map(str, h.shape[:-2]), "C"])
        raise InputError(
            f"{type(objective).__name__}.constraints() must return real [{wanted}] for h {list(h.shape)}, with a last "
            f"axis even for one constraint, and values that are at least 0 where it holds; got {described(slack)}"
            + (". With subcarriers, data has an axis of length 1 for them" if downlink.subcarriers > 1 else "")
        )
    return slack.to(h.dtype.to_real())
