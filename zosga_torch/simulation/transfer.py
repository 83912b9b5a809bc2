"""`Result.evaluate`: scores a finished run's settings on another scenario."""

from typing import Any

import numpy as np
import torch

from zosga_torch.checks import InputError
from zosga_torch.methods.baselines import PerRealizationMethod
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.plugins import Tree
from zosga_torch.scenario.composing import named_tree
from zosga_torch.scenario.keys import merged, require_objects_given, stored_form
from zosga_torch.scenario.parsing import parse
from zosga_torch.scenario.scenario import Scenario, source_of
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.simulation.devices import make_plan
from zosga_torch.simulation.evaluation import Evaluator
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.plan import Start
from zosga_torch.surface.surfaces import build_element, reads_alike
from zosga_torch.tracking import ordinary_torch

MAY_CHANGE = (
    *("evaluation_draws", "estimation_error_db", "wmmse", "surface", "objective", "seed"),
    *("device", "precision", "backend", "chunk"),
)


def _settings(config: Tree, scenario: Scenario, changes: Tree) -> RunSettings:
    """Return the run's settings with the changes. It may come from another machine, and nothing learns here."""
    tree = config | {"device": "auto", "backend": "auto", "chunk": None, "start": None}
    tree["scenario"] = source_of(scenario).tree
    for group in ("surface", "objective"):
        if {"name", "_target_"} & changes.get(group, {}).keys():
            tree[group] = {}
    method = config["method"]
    if "_target_" in method or not issubclass(METHODS[method["name"]].load(), PerRealizationMethod):
        tree["method"] = {"name": "random"}
    return parse(merged(tree, changes))


@ordinary_torch()
def evaluate_elsewhere(config: Tree, arrays: dict[str, np.ndarray], source: Any, given: Tree) -> RunOutput:
    """Score the start and the θ in a run's `arrays` on another scenario, with the `given` changes to its settings."""
    changes = named_tree(given)
    fixed = sorted(changes.keys() - set(MAY_CHANGE))
    if fixed:
        raise InputError(f"{fixed[0]} is not a setting of an evaluation; there are {', '.join(MAY_CHANGE)}")
    scenario = source if isinstance(source, Scenario) else Scenario.load(source)
    elements = arrays["coefficients"].shape[1]
    if scenario.elements != elements:
        raise InputError(f"the result sets {elements} elements, and {scenario} has {scenario.elements}")
    settings = _settings(config, scenario, changes)
    require_objects_given("surface", settings.surface)
    if not reads_alike(settings.surface, config["surface"], arrays["theta"].shape[1], elements):
        raise InputError(
            f"surface={settings.surface['name']} has other parameters than the result's θ, which is of "
            f"{config['surface']['name']} elements; give a model with the same ranges"
        )

    first = settings.simulation_range.start
    start = Start(torch.tensor(arrays["initial_theta"], device="cpu"), first)
    learned = Start(torch.tensor(arrays["theta"], device="cpu"), first)
    element = build_element(settings.surface)
    plan, chunking, _ = make_plan(settings, source_of(scenario), start)
    chunks = ((parts, learned.on(element, parts.streams)) for parts in map(plan.parts, chunking.ranges))
    return RunOutput(stored_form(settings), Evaluator(plan).evaluate(chunks), digest="", folders=())
