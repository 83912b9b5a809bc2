"""Which of a run's settings depart from the defaults of the scenario, the method and the amplitude mode it chose."""

import functools

from zosga_torch.settings.composing import resolved_scenario, unresolved_scenario
from zosga_torch.settings.config_files import builtin_scenarios, default_choice
from zosga_torch.settings.keys import Tree, flatten, stored_form
from zosga_torch.settings.parsing import parse, parse_choice, parse_scenario
from zosga_torch.settings.schema import CHOICES, GROUPS


@functools.cache
def group_defaults(group: str, name: str) -> Tree:
    if group != "scenario":
        return (
            flatten({group: parse_choice({"name": name}, group)}) if name in CHOICES[group] else {f"{group}.tune": None}
        )
    tree = unresolved_scenario(name, {"_target_": "-"} if name == "custom" else {})
    return flatten({group: parse_scenario(resolved_scenario(tree))[1]})


@functools.cache
def _run_defaults() -> Tree:
    groups = {group: {"name": default_choice(group)} for group in CHOICES}
    tree = stored_form(
        parse(groups | {"scenario": resolved_scenario(unresolved_scenario(default_choice("scenario"), {}))})
    )
    return flatten({key: value for key, value in tree.items() if key not in GROUPS})


def defaults_of(settings: Tree) -> Tree:
    """For dotted keys. A scenario of the user's own is held against the built-in one of its kind."""
    name, kind = settings["scenario.name"], settings.get("scenario.kind", "rician")
    if name not in builtin_scenarios() or group_defaults("scenario", name)["scenario.kind"] != kind:
        name = default_choice("scenario") if kind == "rician" else kind
    choices = {group: settings[f"{group}.name"] for group in GROUPS} | {"scenario": name}
    return _run_defaults() | {
        k: v for group, choice in choices.items() for k, v in group_defaults(group, choice).items()
    }


def departures(settings: Tree) -> list[str]:
    """Without the groups' names, which are the choices themselves."""
    defaults = defaults_of(settings)
    chosen = [f"{group}.name" for group in GROUPS]
    return [key for key, value in settings.items() if key not in chosen and defaults.get(key) != value]
