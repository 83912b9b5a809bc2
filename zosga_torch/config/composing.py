"""Turns the arguments of a Python call into the tree of settings that the command line would compose."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.config.config_files import SUFFIXES, builtin_scenarios, scenario_tree
from zosga_torch.config.keys import merged, require_one_spelling, with_surface
from zosga_torch.config.parsing import explain, literal, resolved
from zosga_torch.config.schema import CHOICES, GROUPS, SCENARIO_KEYS, RicianSettings
from zosga_torch.plugins import Tree, choice_tree, is_plugin, plugin_tree
from zosga_torch.typed import plain


def as_tree(value: Any) -> Any:
    """Convert the nodes of the caller's own Hydra config to dicts and lists. Anything else stays as it is."""
    if isinstance(value, DictConfig | ListConfig):
        return OmegaConf.to_container(value, resolve=True)
    return {key: as_tree(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def named_tree(settings: Tree) -> Tree:
    """Return the keywords of a call as a tree of settings."""
    for key in settings:
        if key in RicianSettings.__dataclass_fields__:
            raise InputError(f"{key} is a setting of the scenario; use Scenario.load(NAME, {key}=...)")
    require_one_spelling(settings)
    given = {with_surface(key): value for key, value in as_tree(settings).items()}
    tree: Tree = {}
    for key in sorted(given, key=lambda key: "." in key):  # a dotted key changes its group, so it comes later
        tree = merged(tree, {key: _as_setting(key, given[key])})
    return tree


def _as_setting(key: str, value: Any) -> Any:
    """Return a keyword's value in plain types. Arguments of a user's class, and an array for `start`, stay objects."""
    if key in CHOICES:
        return choice_tree(key, value, CHOICES[key])
    if key.partition(".")[0] in GROUPS or (key == "start" and getattr(value, "ndim", 0) > 0):
        return value
    return str(value) if key == "device" else plain(value)


def _scenario_file(source: Any) -> Path:
    builtin = builtin_scenarios()
    if isinstance(source, str) and source in builtin:
        return builtin[source]
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in SUFFIXES:
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"scenario {path} is not a file; check the path")
        return path
    raise InputError(f"scenario must be one of {', '.join(builtin)}, a .yaml file or a ChannelModel; got {source!r}")


def unresolved_scenario(source: Any, changes: Tree) -> Tree:
    """Return a scenario's settings with the changes, and with its interpolations still open, so that they follow.

    `source` is a name, a path, a user's class, or a whole tree.
    """
    if is_plugin(source):
        base = scenario_tree(builtin_scenarios()["custom"]) | plugin_tree(source)
    else:
        base = source if isinstance(source, dict) else scenario_tree(_scenario_file(source))
    is_users = "_target_" in base
    for key, value in changes.items():
        is_argument = is_users and key not in SCENARIO_KEYS
        base = merged(base, {key: value if is_argument else literal(plain(value))})
    return dict(base)


def resolved_scenario(tree: Tree) -> Tree:
    """Resolve a scenario's interpolations. OmegaConf is slow, so it gets only those and the keys that they name."""
    is_users = "_target_" in tree
    pending = {}
    for key, value in tree.items():
        is_argument = is_users and key not in SCENARIO_KEYS
        if "${" in repr(value) and (isinstance(value, str) or not is_argument):
            pending[key] = value
    if not pending:
        return dict(tree)
    text = repr(list(pending.values()))
    named = {key: value for key, value in tree.items() if str(key) in text and (not is_users or key in SCENARIO_KEYS)}
    try:
        config = OmegaConf.create({"scenario": named | pending})
    except OmegaConfBaseException as error:
        raise explain(error, "") from None
    return tree | resolved(config)["scenario"]
