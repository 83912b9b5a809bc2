"""Builds the element model, the objective and the method that a run's settings name."""

from typing import Any

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import METHODS, WIDE_SMOOTHING
from zosga_torch.methods.custom import UsersMethod
from zosga_torch.methods.method import Method, core_of
from zosga_torch.methods.policy import Policy
from zosga_torch.methods.zosga import ZoSGA
from zosga_torch.network import Network
from zosga_torch.objectives.choice import DEFAULT, scorer_of
from zosga_torch.objectives.scorer import Downlink, Scorer
from zosga_torch.plugins import build, users_class
from zosga_torch.settings.keys import LIVE_PREFIX, Tree, stored_form
from zosga_torch.surface.catalogue import ELEMENTS
from zosga_torch.surface.circuit import size_of
from zosga_torch.surface.elements import ElementModel
from zosga_torch.surface.feasible import FeasibleSet


class LostObjectError(InputError):
    """A stored run only describes an object that it was given."""


def require_at_hand(group: str, settings: Tree) -> None:
    if lost := [key for key, value in settings.items() if LIVE_PREFIX in repr(value) and stored_form(value) == value]:
        raise LostObjectError(
            f"{group}.{lost[0]} was an object in Python, which a run does not store; give the same {group} again, as "
            f"in simulate({group}=..., resume=FOLDER)"
        )


def _without(settings: Tree, *keys: str) -> Tree:
    return {key: value for key, value in settings.items() if key not in keys}


def build_element(settings: Tree) -> ElementModel:
    require_at_hand("amplitude", settings)
    target = settings.get("_target_")
    kind = users_class("amplitude", target, ElementModel) if target else ELEMENTS[settings["name"]].load()
    return build("amplitude", kind, _without(settings, "tune"))


def reads_alike(amplitude: Tree, learned_with: Tree, size: int, elements: int) -> bool:
    """Whether a θ of that `size` means the same to both element models."""
    ours = build_element(amplitude)
    if size_of(ours, elements) != size:
        return False
    try:
        theirs = build_element(learned_with)
    except InputError:  # the user's class is not at hand
        return True
    ranges = [[(p.lower, p.upper, p.periodic) for p in each.parameters] for each in (ours, theirs)]
    return ranges[0] == ranges[1]


def build_objective(settings: Tree, downlink: Downlink) -> Scorer:
    require_at_hand("objective", settings)
    return scorer_of(settings, downlink)


def build_method(settings: Tree, feasible: FeasibleSet, network: Network, is_noisy: bool) -> Policy:
    kind, options = METHODS[settings["name"]].load(), _without(settings, "tune")
    defaults = {key: value for key, value in kind.defaults(network, is_noisy).items() if options[key] is None}
    return build("method", kind, options | defaults, feasible).suited_to(network)


def _problem(objective: Tree, downlink: Downlink) -> Tree:
    """None for what is as in the first release. That is not passed, as an earlier class may not take it."""
    return {
        "objective": None if objective in (None, DEFAULT, {"name": DEFAULT}) else objective,
        "user_antennas": downlink.user_antennas if downlink.user_antennas > 1 else None,
        "streams": downlink.streams or None,
        "transmitters": downlink.transmitters or None,
        "serving": downlink.serving,
        "subcarriers": downlink.subcarriers if downlink.subcarriers > 1 else None,
        "shared_power": (downlink.shared_power and downlink.subcarriers > 1) or None,
    }


def _is_same(a: Any, b: Any) -> bool:
    return a.shape == b.shape if isinstance(a, Tensor) and isinstance(b, Tensor) else stored_form(a) == stored_form(b)


def build_users_method(
    settings: Tree, objective: Tree, downlink: Downlink, theta: Tensor, is_noisy: bool, **common: Any
) -> Policy:
    require_at_hand("method", settings)
    kind, options = users_class("method", settings["_target_"], Method), _without(settings, "tune")
    if "_instance_" in options:
        raise InputError("method takes a class and not an instance, as a run builds one for each chunk")
    if options.get("smoothing", None if kind is ZoSGA else 0) is None:
        options = _without(options, "smoothing")
        options |= {"smoothing": WIDE_SMOOTHING} if is_noisy and issubclass(kind, ZoSGA) else {}
    (power, noise, weights), solver = downlink.budget, _without(vars(downlink.options), "seed")
    wanted = _problem(objective, downlink)
    common |= {key: value for key, value in wanted.items() if value is not None}
    common |= {"weights": weights, "wmmse": solver, "backend": downlink.backend}
    method = build("method", kind, options, theta, power if power.ndim else float(power), noise, **common, check=False)
    told = core_of(method).told
    if differing := [
        key for key, value in _problem(told.objective, told.scorer.downlink).items() if not _is_same(value, wanted[key])
    ]:
        raise InputError(
            f"{kind.__name__} precodes with another {differing[0]} than the run scores by. Hand all keywords that your "
            f"class does not know on to Method.__init__, and set {differing[0]} for the run or its scenario, not for "
            "the method"
        )
    return UsersMethod(method)
