"""The traps in a user's own config folder, and the options that Hydra takes from our dataclasses."""

import dataclasses
import shutil
import sys
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from zosga_torch.settings.config_files import SUFFIXES, builtin_folder, yaml_text
from zosga_torch.settings.schema import CHOICES, AccessPointSettings, RicianSettings, SurfaceSettings, WmmseSettings


def _defaults(schema: Any) -> dict[str, Any]:
    """Of the fields that have one, also within a field that must be given."""
    defaults: dict[str, Any] = {}
    for field in dataclasses.fields(schema):
        if dataclasses.is_dataclass(field.type):
            defaults[field.name] = _defaults(field.type)
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
    return defaults


def register_options() -> None:
    """The files of conf/ name these in their defaults, so that no default stands twice."""
    store = ConfigStore.instance()
    store.store("options_of_wmmse", dataclasses.asdict(WmmseSettings()))
    store.store("options_of_rician", _defaults(RicianSettings))
    store.store("options_of_surface", _defaults(SurfaceSettings))
    store.store("options_of_access_point", _defaults(AccessPointSettings))
    for choices in CHOICES.values():
        for name, entry in choices.items():
            store.store(f"options_of_{name}", dataclasses.asdict(entry.options(name=name)))


def _chosen_files(folder: Path) -> list[Path]:
    """The YAML files at the depths where Hydra looks for our groups."""
    groups = ["", *[str(p.relative_to(builtin_folder())) for p in builtin_folder().rglob("*") if p.is_dir()]]
    return sorted(
        path
        for group in groups
        for path in (folder / group).glob("*")
        if path.suffix.lower() in SUFFIXES and path.is_file()
    )


def readable_copy(folder: Path, scratch: Path) -> Path:
    """Hydra reads only .yaml files in UTF-8, and passes over some files in silence. Returns the folder to give it."""
    converted = {}
    for path in _chosen_files(folder):
        name = path.relative_to(folder).with_suffix(".yaml")
        if path.suffix.lower() == ".yml" and (folder / name).exists():
            print(f"warning: {path} is ignored, as {name} comes first; rename it", file=sys.stderr)
        elif (builtin_folder() / name).exists() and folder.resolve() != builtin_folder():
            print(f"warning: {path} is ignored, as the built-in {name} comes first; rename it", file=sys.stderr)
        elif (text := yaml_text(path)).encode() != path.read_bytes() or not (folder / name).exists():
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
