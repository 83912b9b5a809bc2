"""Which of a run's settings depart from the defaults of the scenario, the method and the surface it chose."""

import functools

from zosga_torch.config.composing import resolved_scenario, unresolved_scenario
from zosga_torch.config.config_files import builtin_scenarios, default_choice
from zosga_torch.config.keys import stored_form
from zosga_torch.config.parsing import parse, parse_scenario
from zosga_torch.config.schema import CHOICES, GROUPS
from zosga_torch.plugins import Tree
from zosga_torch.typed import flatten, parse_choice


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
