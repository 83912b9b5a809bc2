"""From a tree of settings to typed ones, with errors that name the key."""

import dataclasses
import os
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from zosga_torch.checks import InputError, not_a_setting, require_choice
from zosga_torch.settings.config_files import default_choice, run_defaults
from zosga_torch.settings.keys import LIVE_PREFIX, Tree, flatten, merged, plain, stored_form, with_finite_factors
from zosga_torch.settings.schema import CHOICES, GROUPS, SCENARIO_KINDS, RecordedSettings, RunSettings, ScenarioSettings
from zosga_torch.storage.links_file import read_header

SCENARIO_KEYS = [field.name for field in dataclasses.fields(ScenarioSettings)]


def explain(error: OmegaConfBaseException, prefix: str) -> InputError:
    key = f"{prefix}{error.full_key or ''}".rstrip(".") or "the config"
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{key} is missing; set it with {key}=...")
    if isinstance(error, ConfigKeyError) and dataclasses.is_dataclass(error.object_type):
        return not_a_setting(key, [field.name for field in dataclasses.fields(error.object_type)])
    if key.endswith("user_drop") and error.value is None:
        return InputError(f"{key} cannot be null; scenario.user_drop.count=null keeps the users at their positions")
    kind = getattr(error.object_type, "__dataclass_fields__", {}).get(error.key)
    if kind and str(kind.type).startswith("list[") and not isinstance(error.value, list):
        return InputError(f"{key} must be a list in brackets, such as '{key}=[a,b]'")
    return InputError(f"{key}: {str(error).splitlines()[0]}")


def resolved(config: DictConfig, without: str | None = None) -> Tree:
    try:
        values = {
            str(key): "???" if OmegaConf.is_missing(config, key) else config[key] for key in config if key != without
        }
        tree = {k: OmegaConf.to_container(v, resolve=True) if OmegaConf.is_config(v) else v for k, v in values.items()}
    except OmegaConfBaseException as error:
        raise explain(error, "") from None
    return tree


def literal(value: Any) -> Any:
    """Text that is final must not be taken for an interpolation."""
    if isinstance(value, dict):
        return {key: literal(item) for key, item in value.items()}
    return value.replace("${", r"\${") if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    """1e2 is a whole number. A field that takes fractions turns it back."""
    if isinstance(value, dict):
        return {key: item if key == "name" else _whole(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53 else value


def typed(schema: type, values: Tree, prefix: str) -> Any:
    config = OmegaConf.structured(schema)
    key = ""
    try:
        for key, value in _whole(plain(values)).items():  # one by one, as some errors do not name their key
            config.merge_with({key: literal(value)})
        return OmegaConf.to_object(config)
    except (OmegaConfBaseException, TypeError) as error:
        if isinstance(error, OmegaConfBaseException) and error.full_key and not error.full_key.startswith("["):
            raise explain(error, prefix) from None
        raise InputError(f"{prefix}{key} has the wrong form: {str(error).splitlines()[0]}") from None


def _group(tree: Tree, group: str) -> Tree:
    if not isinstance(tree.get(group), dict):
        raise InputError(
            f"{group} must be chosen from its config group, such as in zosga --help; got {tree.get(group)!r}"
        )
    return tree[group]


def _plugin(values: Tree, group: str) -> Tree:
    target = values.get("_target_", "???")
    if target == "???":
        raise InputError(f"{group}._target_ is missing; name your class, such as {group}._target_=my_package.MyClass")
    return values | {"name": str(values.get("name") or str(stored_form(target)).rpartition(".")[2])}


def parse_choice(values: Tree, group: str) -> Tree:
    """Of the group `method`, `objective` or `amplitude`, with every option."""
    if "_target_" in values:
        return _plugin(values, group)
    require_choice(f"{group}.name", values.get("name"), CHOICES[group])
    values = {key: with_finite_factors({f"{group}.{key}": value}).popitem()[1] for key, value in values.items()}
    return dataclasses.asdict(typed(CHOICES[group][values["name"]].options, values, f"{group}."))


def _with_saved(settings: RecordedSettings) -> RecordedSettings:
    """A file of `scenario.save` fills in the keys that are None."""
    if not (saved := read_header(settings.file).get("settings")):
        return settings
    tree, saved = dataclasses.asdict(settings), flatten(saved)
    open_keys = [key for key, value in flatten(tree).items() if value is None and not key.endswith("file")]
    open_keys = [key for key in open_keys if "." not in key or not tree[key.partition(".")[0]]["file"]]
    return typed(RecordedSettings, merged(tree, {key: saved[key] for key in open_keys if key in saved}), "scenario.")


def parse_scenario(values: Tree) -> tuple[Any, Tree]:
    """Its dataclass, and the same as a tree, which also has a plug-in's `_target_` and arguments."""
    kind = values.get("kind", "custom" if "_target_" in values else "rician")
    require_choice("scenario.kind", kind, SCENARIO_KINDS)
    plugin: Tree = {}
    if kind == "custom":
        values = _plugin(values, "scenario")
        plugin = {key: value for key, value in values.items() if key not in SCENARIO_KEYS}
    own = with_finite_factors({key: value for key, value in values.items() if key not in plugin})
    settings = typed(SCENARIO_KINDS[kind].options, own, "scenario.")
    if isinstance(settings, RecordedSettings):  # a resume may start in another folder
        for source in (settings, *[value for value in vars(settings).values() if hasattr(value, "file")]):
            source.file = source.file and os.path.abspath(os.path.expanduser(source.file))
        settings = _with_saved(settings)
    return settings, dataclasses.asdict(settings) | plugin


def parse(tree: Tree) -> RunSettings:
    tree = {"objective": {"name": default_choice("objective")}} | tree  # a config of an earlier release has none
    scenario, start = _group(tree, "scenario"), tree.get("start")
    settings: RunSettings = typed(RunSettings, run_defaults() | tree | dict.fromkeys([*GROUPS, "start"]), "")
    settings.scenario = parse_scenario(scenario)[1]
    for group in CHOICES:
        setattr(settings, group, parse_choice(_group(tree, group), group))
    is_path = isinstance(start, str | os.PathLike) and not str(start).startswith(LIVE_PREFIX)
    settings.start = os.path.abspath(os.path.expanduser(str(start))) if is_path else start
    settings.check()
    return settings
