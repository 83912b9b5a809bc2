"""Turns a tree of settings into typed ones, and tells which of them depart from the defaults."""

import dataclasses
import functools
import os
from typing import Any

from zosga_torch.checks import InputError, require_choice
from zosga_torch.plugins import PYTHON_OBJECT_PREFIX, Tree
from zosga_torch.scenario.composing import (
    builtin_scenarios,
    default_choice,
    resolved_scenario,
    run_defaults,
    unresolved_scenario,
)
from zosga_torch.scenario.keys import merged, stored_form
from zosga_torch.scenario.links_file import read_header
from zosga_torch.scenario.settings import (
    CHOICES,
    GROUPS,
    RECORDED_DEFAULTS,
    SCENARIO_KEYS,
    SCENARIO_KINDS,
    RecordedSettings,
    RunSettings,
    StoredLink,
)
from zosga_torch.typed import flatten, named_plugin, parse_choice, typed, with_finite_factors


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


@functools.cache
def group_defaults(group: str, name: str) -> Tree:
    """Return the defaults of one choice in a group, such as the method "zosga", by dotted key."""
    if group == "scenario":
        tree = unresolved_scenario(name, {"_target_": "-"} if name == "custom" else {})
        return flatten({group: parse_scenario(resolved_scenario(tree))[1]})
    if name in CHOICES[group]:
        return flatten({group: parse_choice({"name": name}, group, CHOICES[group])})
    return {f"{group}.tune": None}  # a user's own class


@functools.cache
def _run_defaults() -> Tree:
    """Return the defaults of the settings that belong to no group, by dotted key."""
    groups = {group: {"name": default_choice(group)} for group in CHOICES}
    scenario = resolved_scenario(unresolved_scenario(default_choice("scenario"), {}))
    tree = stored_form(parse(groups | {"scenario": scenario}))
    return flatten({key: value for key, value in tree.items() if key not in GROUPS})


def defaults_of(settings: Tree) -> Tree:
    """Return the defaults for a run's dotted settings. A user's scenario has those of the built-in one of its kind."""
    name = settings["scenario.name"]
    kind = settings.get("scenario.kind", "rician")
    if name not in builtin_scenarios() or group_defaults("scenario", name)["scenario.kind"] != kind:
        name = default_choice("scenario") if kind == "rician" else kind
    choices = {group: settings[f"{group}.name"] for group in GROUPS} | {"scenario": name}
    defaults = dict(_run_defaults())
    for group, choice in choices.items():
        defaults |= group_defaults(group, choice)
    return defaults


def changed_keys(settings: Tree) -> list[str]:
    """Return the dotted keys whose values differ from their defaults, except for the groups' names."""
    defaults = defaults_of(settings)
    chosen = [f"{group}.name" for group in GROUPS]
    return [key for key, value in settings.items() if key not in chosen and defaults.get(key) != value]
