"""The public `simulate`."""

import json
import os
from pathlib import Path
from typing import Any

from zosga_torch.checks import InputError
from zosga_torch.config.composing import as_tree, named_tree
from zosga_torch.config.compute import as_current_device
from zosga_torch.config.config_files import default_choice
from zosga_torch.config.keys import merged, stored_form
from zosga_torch.config.schema import CHOICES
from zosga_torch.plugins import Tree
from zosga_torch.scenario.scenario import Scenario, source_of
from zosga_torch.simulation.request import Request
from zosga_torch.simulation.result import Result
from zosga_torch.simulation.run import execute
from zosga_torch.typed import flatten


def _overrides(named: Tree) -> list[str]:
    """Return dotted keys as the command line's `KEY=VALUE`."""
    texts = {key: value if isinstance(value, str) else json.dumps(value) for key, value in stored_form(named).items()}
    return [f"{key.removesuffix('.name')}={text}" for key, text in texts.items()]


def _scenario_and_changes(scenario: Any, changes: Tree) -> tuple[Any, Tree]:
    """Return what names the scenario, and all changes to its settings. A dict holds both."""
    scenario = as_tree(scenario)
    if not isinstance(scenario, dict):
        return scenario, changes
    changes = merged(scenario, changes)
    if "_target_" in changes:
        return "custom", changes
    return changes.pop("name", None), changes


def _resuming_request(tree: Tree, name: str | None, changes: Tree, progress: bool) -> Request:
    """Return the request to go on with a stored run's own scenario. What the caller names is only compared with it."""
    if name:
        changes = changes | {"name": name}
    named = flatten(tree) | flatten(changes, "scenario.")
    return Request(tree, named, overrides=[], folder=None, shows_progress=progress)


def _request(tree: Tree, scenario: Any, changes: Tree, folder: Path | None, progress: bool) -> Request:
    """Build the scenario, and return the request to run on it."""
    if scenario is None:
        scenario = default_choice("scenario")
    if changes or not isinstance(scenario, Scenario):
        with as_current_device(tree.get("device")):
            scenario = Scenario.load(scenario, **changes)
    overrides = _overrides(flatten({"scenario": {"name": scenario.name} | changes} | tree))
    tree = tree | {"scenario": source_of(scenario).tree}
    named = flatten(tree)
    for group in CHOICES:
        choice = tree.get(group, {})
        if "name" not in choice and "_target_" not in choice:
            tree[group] = choice | {"name": default_choice(group)}
    return Request(tree, named, overrides, folder, scenario, shows_progress=progress)


def simulate(
    scenario: Any = None, *, folder: str | os.PathLike[str] | None = None, progress: bool = True, **settings: Any
) -> Result:
    """Learn the surfaces' setting in many simulations at once, and score it. The numbers are those of `zosga`.

    Args:
        scenario: A `Scenario`, or anything that `Scenario.load` takes. A dict has that as its `name`, beside settings.
        folder: Makes an ordinary run folder there, which can be resumed. Without it, nothing is written.
        progress: `False` prints nothing.
        settings: The command line's keys, with dicts for nested ones: `steps=1000, wmmse={"iterations": 50}`.
            `method`, `objective` and `surface` (or `amplitude`) take a name, your class, or a dict with either as its
            `name` beside its options.
            `start` is your own first θ: a number, `[S]`, `[B, S]`, or a file or run folder that has it.
            `resume=FOLDER` finishes or extends a stored run.

    >>> result = simulate("one_irs", method="zosga_adaptive", simulations=16, steps=200, progress=False)
    >>> result.gain.mean > 0.1
    True
    """
    tree = named_tree(settings)
    scenario, changes = _scenario_and_changes(scenario, tree.pop("scenario", {}))
    path = None if folder is None else Path(folder).expanduser().absolute()
    is_resumed = tree.get("resume") is not None
    if is_resumed and path is not None and path.resolve() != Path(tree["resume"]).expanduser().resolve():
        raise InputError("a resumed run stays in its own folder; leave out folder=")
    is_only_named = scenario is None or (isinstance(scenario, str) and scenario.isidentifier())
    if is_resumed and is_only_named:
        request = _resuming_request(tree, scenario, changes, progress)
    else:
        request = _request(tree, scenario, changes, path, progress)
    result, _ = execute(request)
    return result
