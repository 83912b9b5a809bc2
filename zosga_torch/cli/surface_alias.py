"""`surface` as another name for the config group `amplitude`, on the command line and in a user's config folder.

Hydra has no aliases, so it is given the stored name.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from zosga_torch.checks import InputError
from zosga_torch.config.config_files import yaml_text
from zosga_torch.config.keys import override_key, stored_key

SURFACE_KEY = re.compile(r"(override\s+/?|[+~]*)surface(\..*)?")


def _package(text: str) -> str | None:
    """Return the place in the config that a file's `# @package` line gives it."""
    found = re.search(r"^#\s*@package\s+(\S+)", text, re.M)
    return found[1] if found else None


def has_own_surface_group(folder: Path | None) -> bool:
    """Tell whether a user's config folder has a group `surface` for something else, such as a scenario's surface."""
    files = folder.glob("surface/*.yaml") if folder else []
    return any(_package(yaml_text(path)) not in (None, "_group_", "surface") for path in files)


def renamed_overrides(arguments: list[str]) -> list[str]:
    """Return the command line with `amplitude` for `surface`, and refuse a key that is given under both names."""
    keys = {override_key(argument) for argument in arguments}
    renamed = []
    for argument in arguments:
        key = override_key(argument)
        if stored_key(key) != key and stored_key(key) in keys:
            raise InputError(f"{key} and {stored_key(key)} are one setting; give only one of them")
        is_override = "=" in argument or argument.startswith("~")
        renamed.append(argument.replace(key, stored_key(key), 1) if is_override else argument)
    return renamed


def _entries(node: Any, *path: str) -> list[tuple[yaml.Node, yaml.Node]]:
    """Return the keys and values of the YAML mapping at `path`, or of the mappings in the list there."""
    if isinstance(node, yaml.SequenceNode) and not path:
        return [entry for item in node.value for entry in _entries(item)]
    if not isinstance(node, yaml.MappingNode):
        return []
    if not path:
        return node.value
    return [entry for key, value in node.value if key.value == path[0] for entry in _entries(value, *path[1:])]


def renamed_in_file(text: str, is_in_a_group: bool) -> str:
    """Return a config file with `amplitude` for `surface` in a run's keys, its defaults and its sweep."""
    if "surface" not in text or (is_in_a_group and _package(text) != "_global_"):
        return text
    root = yaml.compose(text, yaml.SafeLoader)
    entries = [*_entries(root), *_entries(root, "defaults"), *_entries(root, "hydra", "sweeper", "params")]
    keys = [key for key, _ in entries if SURFACE_KEY.fullmatch(str(key.value))]
    for start in sorted((key.start_mark.index for key in keys), reverse=True):
        text = text[:start] + text[start:].replace("surface", "amplitude", 1)
    return text
