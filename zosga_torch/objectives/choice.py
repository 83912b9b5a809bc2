"""Builds the objective that `objective=` names."""

from typing import Any

from zosga_torch.checks import InputError
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.objective import Objective, has_own_rates
from zosga_torch.plugins import build, choice_tree, is_ours, knows_hooks, overrides, users_attributes, users_class

DEFAULT = next(iter(OBJECTIVES))
HOOKS = {
    *("solve", "evaluate", "scores", "check_downlink", "has_own_utility", "utility_unit"),
    *("scheduler_state", "scheduled", "observe", "utility", "out_of_reach"),
}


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
    return objective if knows_hooks(objective) else _without_hooks(objective)


def _without_hooks(objective: Objective) -> Objective:
    """Hide the attributes of a user's class that only happen to have the name of a hook."""
    own = users_attributes(objective)
    if not own & HOOKS:
        return objective
    view = Objective()
    vars(view).update({name: getattr(objective, name) for name in own & {"rates", "precode", "score", "label", "unit"}})
    return view
