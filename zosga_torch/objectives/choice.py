"""The scorer that `objective=` names."""

from typing import Any

from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.custom import Differentiated, Objective
from zosga_torch.objectives.scorer import Downlink, Scorer
from zosga_torch.plugins import build, choice_tree, users_class

DEFAULT = next(iter(OBJECTIVES))


def scorer_of(objective: Any, downlink: Downlink) -> Scorer:
    settings = choice_tree("objective", DEFAULT if objective is None else objective, OBJECTIVES)
    if "_target_" not in settings:
        return build("objective", OBJECTIVES[settings.get("name", DEFAULT)].load(), settings, downlink)
    return Differentiated(
        downlink, build("objective", users_class("objective", settings["_target_"], Objective), settings)
    )
