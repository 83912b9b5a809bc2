"""What Hydra reads besides conf/: the defaults of our dataclasses, and a user's own config folder."""

import dataclasses
import functools
import shutil
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins

from zosga_torch.checks import InputError
from zosga_torch.cli.surface_alias import has_own_surface_group, renamed_in_file
from zosga_torch.config.config_files import SUFFIXES, builtin_folder, yaml_text
from zosga_torch.config.schema import (
    CHOICES,
    SHARED_KEYS,
    AccessPointSettings,
    RecordedSettings,
    RicianSettings,
    SharedSettings,
    SurfaceSettings,
    WmmseSettings,
)


def _defaults(schema: Any) -> dict[str, Any]:
    """Return the defaults of a dataclass's fields, and of the dataclasses nested in it."""
    defaults: dict[str, Any] = {}
    for field in dataclasses.fields(schema):
        if dataclasses.is_dataclass(field.type):
            defaults[field.name] = _defaults(field.type)
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
    return defaults


@functools.cache
def register_options() -> None:
    """Give Hydra the defaults of our dataclasses. The files of conf/ refer to them, so none is written twice."""
    store = ConfigStore.instance()
    store.store("options_of_wmmse", dataclasses.asdict(WmmseSettings()))
    store.store("options_of_rician", _defaults(RicianSettings))
    store.store("options_of_recorded", _defaults(RecordedSettings))
    store.store("options_of_custom", {key: _defaults(SharedSettings)[key] for key in SHARED_KEYS})
    store.store("options_of_surface", _defaults(SurfaceSettings))
    store.store("options_of_access_point", _defaults(AccessPointSettings))
    for choices in CHOICES.values():
        for name, entry in choices.items():
            store.store(f"options_of_{name}", dataclasses.asdict(entry.options(name=name)))
    Plugins.instance()  # the sweepers store their defaults as they load
    if "optuna.yaml" in store.list("hydra/sweeper"):  # a job returns its gain, and Optuna would minimize that
        store.repo["hydra"]["sweeper"]["optuna.yaml"].node.direction = "maximize"


def _config_files(folder: Path) -> list[Path]:
    """Return the YAML files in `folder` and in its subfolders that are named after our config groups."""
    builtin = builtin_folder()
    groups = [path.relative_to(builtin) for path in builtin.rglob("*") if path.is_dir()]
    if not has_own_surface_group(folder):
        groups.append(Path("surface"))
    paths = list(folder.glob("*"))
    for group in groups:
        paths += (folder / group).glob("*")
    return sorted(path for path in paths if path.suffix.lower() in SUFFIXES and path.is_file())


def readable_copy(folder: Path, scratch: Path) -> Path:
    """Return the config folder to give Hydra: `folder` itself, or a converted copy in `scratch`.

    Hydra reads only .yaml files in UTF-8, and knows `surface` only as `amplitude`. A file that it would ignore in
    silence is refused.
    """
    renames = not has_own_surface_group(folder)
    converted = {}
    for path in _config_files(folder):
        name = path.relative_to(folder).with_suffix(".yaml")
        if name.parent == Path("surface"):
            name = "amplitude" / name.relative_to("surface")
        if path != folder / name and (folder / name).exists() and not path.samefile(folder / name):
            raise InputError(f"{path} would be ignored, as {name} comes first; rename it")
        if (builtin_folder() / name).exists() and folder.resolve() != builtin_folder():
            raise InputError(f"{path} would be ignored, as the built-in {name} comes first; rename it")
        text = yaml_text(path)
        if renames:
            text = renamed_in_file(text, is_in_a_group=path.parent != folder)
        if text.encode() != path.read_bytes() or not (folder / name).exists():
            converted[name] = text
    if not converted:
        return folder
    for path in folder.rglob("*.yaml"):
        copy = scratch / path.relative_to(folder)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    for name, text in converted.items():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).write_bytes(text.encode())
    return scratch
