"""Builds the objective that `objective=` names."""

from typing import Any

from zosga_torch.checks import InputError
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.objective import Objective, has_own_rates
from zosga_torch.plugins import build, choice_tree, is_ours, overrides, require_hooks_fit, users_class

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
