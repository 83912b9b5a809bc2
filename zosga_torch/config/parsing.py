"""Turns a tree of settings into typed ones, with errors that name the key."""

import dataclasses
import os
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from zosga_torch.checks import InputError, require_choice
from zosga_torch.config.config_files import default_choice, run_defaults
from zosga_torch.config.keys import merged
from zosga_torch.config.schema import (
    CHOICES,
    GROUPS,
    RECORDED_DEFAULTS,
    SCENARIO_KEYS,
    SCENARIO_KINDS,
    RecordedSettings,
    RunSettings,
    StoredLink,
)
from zosga_torch.io.links_file import read_header
from zosga_torch.plugins import PYTHON_OBJECT_PREFIX, Tree
from zosga_torch.typed import flatten, named_plugin, parse_choice, typed, with_finite_factors


def explain(error: OmegaConfBaseException, prefix: str) -> InputError:
    """Return an error of OmegaConf's as one line that names the key."""
    key = f"{prefix}{error.full_key or ''}".rstrip(".") or "the config"
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{key} is missing; set it with {key}=...")
    return InputError(f"{key}: {str(error).splitlines()[0]}")


def resolved(config: DictConfig, without: str | None = None) -> Tree:
    """Return a config as a tree, with its interpolations filled in. A missing value stays `???`."""
    tree = {}
    try:
        for key in config:
            if key != without:
                value = "???" if OmegaConf.is_missing(config, key) else config[key]
                tree[str(key)] = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException as error:
        raise explain(error, "") from None
    return tree


def literal(value: Any) -> Any:
    """Escape the text in a value, so that OmegaConf does not take it for an interpolation."""
    if isinstance(value, dict):
        return {key: literal(item) for key, item in value.items()}
    return value.replace("${", r"\${") if isinstance(value, str) else value


def _group(tree: Tree, group: str) -> Tree:
    if not isinstance(tree.get(group), dict):
        raise InputError(
            f"{group} must be chosen from its config group, such as in zosga --help; got {tree.get(group)!r}"
        )
    return tree[group]


def _with_absolute_paths(settings: RecordedSettings) -> RecordedSettings:
    """Make the paths of recorded links absolute, as a resume may start in another folder."""
    links = [value for value in vars(settings).values() if isinstance(value, StoredLink)]
    holders: list[RecordedSettings | StoredLink] = [settings, *links]
    for holder in holders:
        if holder.file:
            holder.file = os.path.abspath(os.path.expanduser(holder.file))
    return settings


def _with_saved(settings: RecordedSettings) -> RecordedSettings:
    """Fill in the keys that are None from the header of a file that `scenario.save` wrote, or else by default."""
    header = read_header(settings.file)
    levels = header.get("levels", {}) if settings.saved_levels else {}
    saved = RECORDED_DEFAULTS | levels | flatten(header.get("settings") or {})
    tree = dataclasses.asdict(settings)
    filled = {}
    for key, value in flatten(tree).items():
        link, _, option = key.partition(".")
        has_own_file = bool(option) and tree[link]["file"]
        if value is None and key in saved and not key.endswith("file") and not has_own_file:
            filled[key] = saved[key]
    return typed(RecordedSettings, merged(tree, filled), "scenario.")


def parse_scenario(values: Tree) -> tuple[Any, Tree]:
    """Return a scenario's settings as a dataclass, and as a tree that also has a user's `_target_` and arguments."""
    kind = values.get("kind", "custom" if "_target_" in values else "rician")
    require_choice("scenario.kind", kind, SCENARIO_KINDS)
    plugin: Tree = {}
    if kind == "custom":
        values = named_plugin(values, "scenario")
        plugin = {key: value for key, value in values.items() if key not in SCENARIO_KEYS}
    own = with_finite_factors({key: value for key, value in values.items() if key not in plugin})
    settings = typed(SCENARIO_KINDS[kind].options, own, "scenario.")
    if isinstance(settings, RecordedSettings):
        settings = _with_saved(_with_absolute_paths(settings))
    return settings, dataclasses.asdict(settings) | plugin


def parse(tree: Tree, has_parsed_scenario: bool = False) -> RunSettings:
    """Return a run's checked settings, with every default filled in."""
    tree = {"objective": {"name": default_choice("objective")}} | tree  # a config of an earlier release has none
    scenario = _group(tree, "scenario")
    parsed_apart = dict.fromkeys([*GROUPS, "start"])
    settings: RunSettings = typed(RunSettings, run_defaults() | tree | parsed_apart, "")
    settings.scenario = scenario if has_parsed_scenario else parse_scenario(scenario)[1]
    for group in CHOICES:
        setattr(settings, group, parse_choice(_group(tree, group), group, CHOICES[group]))
    settings.start = tree.get("start")
    if isinstance(settings.start, str | os.PathLike) and not str(settings.start).startswith(PYTHON_OBJECT_PREFIX):
        settings.start = os.path.abspath(os.path.expanduser(str(settings.start)))
    settings.check()
    return settings
