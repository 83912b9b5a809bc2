"""From the arguments of a Python call to the tree that the command line would compose."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.plugins import choice_tree, is_plugin, plugin_tree
from zosga_torch.settings.config_files import SUFFIXES, builtin_scenarios, scenario_tree
from zosga_torch.settings.keys import Tree, merged, plain
from zosga_torch.settings.parsing import SCENARIO_KEYS, explain, literal, resolved
from zosga_torch.settings.schema import CHOICES, GROUPS, RicianSettings


def as_tree(value: Any) -> Any:
    """Dicts and lists for the nodes of the caller's own Hydra config. Anything else stays as it is."""
    if isinstance(value, DictConfig | ListConfig):
        return OmegaConf.to_container(value, resolve=True)
    return {key: as_tree(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def named_tree(settings: Tree) -> Tree:
    """The keywords of a call as a tree."""
    if misplaced := [key for key in settings if key in RicianSettings.__dataclass_fields__]:
        raise InputError(f"{misplaced[0]} is a setting of the scenario; use Scenario.load(NAME, {misplaced[0]}=...)")
    tree: Tree = {}
    for key, value in sorted(as_tree(settings).items(), key=lambda item: "." in item[0]):
        if key in CHOICES:
            value = choice_tree(key, value, CHOICES[key])
        elif key.partition(".")[0] not in GROUPS and not (key == "start" and getattr(value, "ndim", 0)):
            value = str(value) if key == "device" else plain(value)
        tree = merged(tree, {key: value})
    return tree


def _scenario_file(source: Any) -> Path:
    builtin = builtin_scenarios()
    if isinstance(source, str) and source in builtin:
        return builtin[source]
    if isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).suffix.lower() in SUFFIXES:
        if not path.is_file():
            raise InputError(f"scenario {path} is not a file; check the path")
        return path
    raise InputError(f"scenario must be one of {', '.join(builtin)}, a .yaml file or a ChannelModel; got {source!r}")


def unresolved_scenario(source: Any, changes: Tree) -> Tree:
    """`source` is a name, a path, a plug-in, or a whole tree. Its interpolations still follow the changes."""
    if is_plugin(source):
        base = scenario_tree(builtin_scenarios()["custom"]) | plugin_tree(source)
    else:
        base = source if isinstance(source, dict) else scenario_tree(_scenario_file(source))
    is_users = "_target_" in base
    changes = {k: v if is_users and k not in SCENARIO_KEYS else literal(plain(v)) for k, v in changes.items()}
    return merged(base, changes)


def resolved_scenario(tree: Tree) -> Tree:
    live = {key: value for key, value in tree.items() if "_target_" in tree and key not in SCENARIO_KEYS}
    live = {key: value for key, value in live.items() if not (isinstance(value, str) and "${" in value)}
    try:
        config = OmegaConf.create({"scenario": {key: value for key, value in tree.items() if key not in live}})
    except OmegaConfBaseException as error:
        raise explain(error, "") from None
    return resolved(config)["scenario"] | live
