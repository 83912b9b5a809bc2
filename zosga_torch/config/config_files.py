"""Reads conf/, and a user's scenario file, without Hydra.

Hydra composes through one global instance, which a second thread or the user's own Hydra app would already hold.
"""

import copy
import functools
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.config.keys import merged
from zosga_torch.plugins import Tree
from zosga_torch.text import read_text

MOST_BYTES = 2**20
SUFFIXES = (".yaml", ".yml")


@functools.cache
def builtin_folder() -> Path:
    """Return the folder conf/. In a checkout it lies beside the package, and a wheel has it inside."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def yaml_files(folder: Path) -> dict[str, Path]:
    """Return the YAML files in a folder by their names."""
    files: dict[str, Path] = {}
    for path in sorted(folder.glob("*.[yY]*")):
        if path.suffix.lower() in SUFFIXES and files.setdefault(path.stem, path) != path:
            raise InputError(f"{path} would be ignored, as {files[path.stem].name} comes first; rename it")
    return files


@functools.cache
def builtin_scenarios() -> dict[str, Path]:
    return yaml_files(builtin_folder() / "scenario")


def yaml_text(path: Path) -> str:
    """Read a config file. YAML would take a no-break space, as pasted from a web page, for part of a key."""
    return read_text(path, MOST_BYTES).replace("\u00a0", " ")


@functools.lru_cache(maxsize=32)
def _parsed(text: str) -> Any:
    """Parse YAML once for each text, as that takes longer than a small run."""
    return OmegaConf.to_container(OmegaConf.create(text))


def read_yaml(path: Path) -> Tree:
    """Read a YAML file as a tree, and leave its interpolations unresolved."""
    try:
        tree = copy.deepcopy(_parsed(yaml_text(path)))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if "\ufffd" in repr(tree):
        raise InputError(f"{path} has a value that is not UTF-8; save the file as UTF-8")
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold KEY: VALUE lines, and not a list")
    return tree


@functools.cache
def _main_config() -> Tree:
    return read_yaml(builtin_folder() / "config.yaml")


def run_defaults() -> Tree:
    """Return the settings in conf/config.yaml, without Hydra's own."""
    return {key: value for key, value in _main_config().items() if key not in ("defaults", "hydra")}


def default_choice(group: str) -> str:
    """Return the name that conf/config.yaml chooses for a group, such as "method"."""
    return next(entry[group] for entry in _main_config()["defaults"] if isinstance(entry, dict) and group in entry)


def scenario_tree(path: Path, _within: tuple[Path, ...] = ()) -> Tree:
    """Read a scenario file, merged with those that its `defaults` list.

    A name there means a built-in scenario, or else a file in the same folder. `_within` has the files that led here.
    """
    if path.resolve() in _within:
        raise InputError(f"{path} names itself in its defaults, directly or through another file")
    own = read_yaml(path)
    tree: Tree = {}
    defaults = own.pop("defaults", [])
    has_other_package = re.search(r"^#\s*@package\s+(?!_group_|scenario\s*$)", yaml_text(path), re.M)
    if has_other_package or not isinstance(defaults, list):
        raise InputError(f"{path} must be a plain scenario, with no @package line, and a list as its defaults")
    known = yaml_files(path.parent) | builtin_scenarios() if defaults else {}
    if "_self_" not in defaults:
        defaults = [*defaults, "_self_"]
    for entry in defaults:
        if isinstance(entry, str) and entry.startswith("/options_of_"):  # the dataclasses fill these in
            continue
        name = re.sub(r"^/scenario/|(\.ya?ml)?(@_here_)?$", "", entry) if isinstance(entry, str) else None
        if name == "_self_":
            tree = merged(tree, own)
        elif name in known:
            tree = merged(tree, scenario_tree(known[name], (*_within, path.resolve())))
        else:
            raise InputError(f"{path} has {entry!r} in its defaults; list _self_ and any of {', '.join(known)}")
    return tree | {"name": own.get("name", path.stem)}


def has_name_key(path: Path) -> bool:
    """Whether a scenario file sets `name`, and does not only inherit one."""
    own = read_yaml(path)
    return "name" in own or "name" in (own.get("scenario") or {})
