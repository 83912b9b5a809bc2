"""Builds the objective that `objective=` names."""

import copy
import difflib
import functools
import inspect
from typing import Any

from torch import Tensor

from zosga_torch.arrays import Array, as_tensor, require_finite
from zosga_torch.checks import InputError, require_count
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.calls import FIXED_ARGUMENTS, data_parameters
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.objective import (
    Objective,
    has_own_rates,
    is_searched,
    name_of,
)
from zosga_torch.plugins import (
    ANY_KEY,
    build,
    choice_tree,
    is_ours,
    keywords_of,
    overrides,
    require_hooks_fit,
    users_attributes,
    users_class,
)

DEFAULT = next(iter(OBJECTIVES))
ROUNDS = "_rounds_"
"""In a trial, cuts the search for a precoder short."""
MOST_EXTRAS = 1024
HOOKS = ("solve", "evaluate", "scores", "check_downlink", "scheduled", "observe", "utility", "out_of_reach")


def objective_of(choice: Any) -> Objective:
    """Build an objective from a name, a class, an object, or a dict with one of those as its `name`."""
    settings = choice_tree("objective", DEFAULT if choice is None else choice, OBJECTIVES)
    if "_target_" not in settings:
        return build("objective", OBJECTIVES[settings.get("name", DEFAULT)].load(), settings)
    kind = users_class("objective", settings["_target_"], Objective)
    shared = {key: settings[key] for key in _data_beside(kind) if key in settings}
    objective = build("objective", kind, {key: x for key, x in settings.items() if key not in (*shared, ROUNDS)})
    _require_complete(objective)
    if shared or ROUNDS in settings:
        objective = copy.copy(objective)
        data = {key: as_data(objective, key, x) for key, x in shared.items()} | {**objective.shared_data}
        limits = Limits(settings.get(ROUNDS, objective.search_limits.iterations))
        vars(objective).update(shared_data=data, search_limits=limits)  # it may be a frozen dataclass
    require_hooks_fit(objective, Objective, HOOKS)
    for name in ("observe", "utility"):
        if overrides(objective, Objective, name) and not objective.scheduler_state:
            raise InputError(
                f"{type(objective).__name__}.{name}() belongs to a scheduler, and there is none, so the methods would "
                "raise Σ weights · rates instead. Put your utility into rates(), or add scheduler_state, scheduled() "
                "and observe(), or give it another name"
            )
    return objective


def data_names(objective: Objective | type[Objective]) -> dict[str, bool]:
    """Return the data that the methods of an objective take, and whether it needs each."""
    methods = {name: getattr(objective, name) for name in FIXED_ARGUMENTS}
    if isinstance(objective, type):
        methods = {name: functools.partial(x, None) for name, x in methods.items() if inspect.isfunction(x)}
    named = [data_parameters(method, name) for name, method in methods.items() if callable(method)]
    return {key: any(each.get(key) for each in named) for own in named for key in own}


def _data_beside(kind: type[Objective]) -> list[str]:
    """Return the options that are data, as the class's methods take them and its constructor does not."""
    taken = keywords_of(kind)
    return [
        key for key, is_needed in data_names(kind).items() if key not in taken and (is_needed or ANY_KEY not in taken)
    ]


def as_data(objective: Objective, key: str, value: Array) -> Tensor:
    name = f"{type(objective).__name__}'s {key}"
    tensor = as_tensor(name, value).detach()
    require_finite(name, tensor)
    return tensor


def _require_complete(objective: Objective) -> None:
    """Refuse a class of which a part would be ignored."""
    owner = type(objective).__name__
    for name in ("extra_receivers", "extra_beams"):
        require_count(f"{owner}.{name}", getattr(objective, name), least=0, most=MOST_EXTRAS)
    own = users_attributes(objective)
    if not is_searched(objective):
        if not (is_ours(type(objective)) or has_own_rates(objective) or overrides(objective, Objective, "precode")):
            raise InputError(f"{owner} has solve() and no precode() or rates(); write one of those too")
        if "constraints" in own and callable(objective.constraints):
            raise InputError(
                f"{name_of(objective)} would ignore {owner}.constraints(), which only the search for a precoder heeds; "
                "write score() and leave precode() and rates() out, or give constraints() another name"
            )
        return
    members = {name: inspect.getattr_static(objective, name) for name in own}
    functions = [getattr(x, "fget", getattr(x, "__func__", x)) for x in members.values()]
    used = {name for function in functions if inspect.isfunction(function) for name in function.__code__.co_names}
    missing = {*FIXED_ARGUMENTS, "extra_receivers", "extra_beams"} - own
    for name in sorted(own - used - set(dir(Objective))):
        is_only_method = inspect.isfunction(members[name]) and not own & {"score", "constraints"} and name[0] != "_"
        for meant in difflib.get_close_matches(name, missing, n=1, cutoff=0 if is_only_method else 0.85):
            raise InputError(f"{owner}.{name} is never used; if it is meant as {meant}, name it so")
