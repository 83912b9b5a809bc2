"""The public `simulate`."""

import json
import os
from pathlib import Path
from typing import Any

from zosga_torch.checks import InputError
from zosga_torch.settings.composing import as_tree, named_tree
from zosga_torch.settings.config_files import default_choice
from zosga_torch.settings.keys import Tree, flatten, merged, stored_form
from zosga_torch.settings.scenario import Scenario, source_of
from zosga_torch.settings.schema import CHOICES
from zosga_torch.simulation.request import Request
from zosga_torch.simulation.result import Result
from zosga_torch.simulation.run import execute


def _overrides(named: Tree) -> list[str]:
    texts = {key: value if isinstance(value, str) else json.dumps(value) for key, value in stored_form(named).items()}
    return [f"{key.removesuffix('.name')}={text}" for key, text in texts.items()]


def simulate(
    scenario: Any = None, *, folder: str | os.PathLike[str] | None = None, progress: bool = True, **settings: Any
) -> Result:
    """Learn the surfaces' setting in many simulations at once, and score it. The numbers are those of `zosga`.

    Args:
        scenario: A `Scenario`, or anything that `Scenario.load` takes. A dict has that as its `name`, beside settings.
        folder: Makes an ordinary run folder there, which can be resumed. Without it, nothing is written.
        progress: `False` prints nothing.
        settings: The command line's keys, with dicts for nested ones: `steps=1000, wmmse={"iterations": 50}`.
            `method`, `objective` and `amplitude` take a name, your class, or a dict with either as its `name` beside
            its options. `start` is your own first θ: a number, `[S]`, `[B, S]`, or a file or run folder that has it.
            `resume=FOLDER` finishes or extends a stored run.

    >>> result = simulate("one_irs", method="zosga_adaptive", simulations=16, steps=200, progress=False)
    >>> result.gain.mean > 0.1
    True
    """
    tree = named_tree(settings)
    is_resumed, changes = tree.get("resume") is not None, tree.pop("scenario", {})
    if is_resumed and folder is not None and Path(folder).resolve() != Path(tree["resume"]).resolve():
        raise InputError("a resumed run stays in its own folder; leave out folder=")
    if isinstance(scenario := as_tree(scenario), dict):
        changes = merged(scenario, changes)
        scenario = "custom" if "_target_" in changes else changes.pop("name", None)
    if is_resumed and (scenario is None or (isinstance(scenario, str) and scenario.isidentifier())):
        named = flatten(tree | {"scenario": changes | ({"name": scenario} if scenario else {})})
        named.pop("scenario", None)
        return execute(Request(tree, named, [], None, shows_progress=progress))[0]

    if changes or not isinstance(scenario, Scenario):
        scenario = Scenario.load(default_choice("scenario") if scenario is None else scenario, **changes)
    overrides = _overrides(flatten({"scenario": {"name": scenario.name} | changes} | tree))
    tree["scenario"] = source_of(scenario).tree
    named = flatten(tree)
    for group in CHOICES:
        if not {"name", "_target_"} & tree.setdefault(group, {}).keys():
            tree[group]["name"] = default_choice(group)
    path = None if folder is None else Path(folder).expanduser().absolute()
    return execute(Request(tree, named, overrides, path, scenario, progress))[0]
