"""Composes a tree of settings from conf/, a user's scenario file and a call's arguments, as the command line would.

Hydra composes through one global instance, which a second thread or the user's own Hydra app would already hold.
"""

import copy
import functools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from zosga_torch.checks import InputError
from zosga_torch.plugins import Tree, choice_tree, is_plugin, plugin_tree
from zosga_torch.scenario.keys import merged, require_one_spelling, with_surface
from zosga_torch.scenario.settings import CHOICES, GROUPS, SCENARIO_KEYS, RicianSettings
from zosga_torch.text import read_text
from zosga_torch.typed import MISSING, plain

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
                value = MISSING if OmegaConf.is_missing(config, key) else config[key]
                tree[str(key)] = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException as error:
        raise explain(error, "") from None
    return tree


def literal(value: Any) -> Any:
    """Escape the text in a value, so that OmegaConf does not take it for an interpolation."""
    if isinstance(value, dict):
        return {key: literal(item) for key, item in value.items()}
    return value.replace("${", r"\${") if isinstance(value, str) else value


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
