"""What Hydra reads besides conf/: the choices of our catalogues, and a user's own config folder."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from zosga_torch.checks import InputError
from zosga_torch.scenario.composing import builtin_folder, read_yaml, yaml_files, yaml_text
from zosga_torch.scenario.settings import (
    CHOICES,
    SHARED_KEYS,
    AccessPointSettings,
    RecordedSettings,
    RicianSettings,
    SharedSettings,
    SurfaceSettings,
    WmmseSettings,
)


class UsersFolder(ConfigSource):
    """A config folder as people save it. Hydra's own source reads only .yaml files in plain UTF-8."""

    @staticmethod
    def scheme() -> str:
        return "users"

    def _file(self, name: str) -> Path | None:
        place = Path(self.path, name.removesuffix(".yaml"))
        return yaml_files(place.parent).get(place.name)

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        assert path is not None
        header = self._get_header_dict(yaml_text(path))
        return ConfigResult(self.provider, self.full_path(), OmegaConf.create(read_yaml(path)), header)

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        folder = Path(self.path, config_path)
        groups = [path.name for path in folder.iterdir() if path.is_dir() and results_filter != ObjectType.CONFIG]
        return sorted([*groups, *(yaml_files(folder) if results_filter != ObjectType.GROUP else ())])


class UsersSearchPath(SearchPathPlugin):
    """Adds the folder of `--config-dir`."""

    folder: Path | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.append("command-line", f"{UsersFolder.scheme()}://{self.folder.absolute()}")


def require_nothing_hidden(folder: Path) -> None:
    """Refuse a user's config folder with a file that Hydra would ignore in silence."""
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder; check the path")
    if (folder / "amplitude").is_dir():
        raise InputError(f"{folder / 'amplitude'} would be ignored; rename it to surface")
    builtin = builtin_folder()
    for group in [] if folder.resolve() == builtin else [builtin, *builtin.rglob("*")]:
        for name, path in yaml_files(folder / group.relative_to(builtin)).items():
            if name in yaml_files(group) or name in CHOICES.get(group.name, ()):
                raise InputError(f"{path} would be ignored, as the built-in {name} comes first; rename it")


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
    for group, choices in CHOICES.items():
        for name, entry in choices.items():
            store.store(name, dataclasses.asdict(entry.options(name=name)), group=group)
    Plugins.instance().register(UsersFolder)  # the sweepers also store their defaults as this loads them
    Plugins.instance().register(UsersSearchPath)
    if "optuna.yaml" in store.list("hydra/sweeper"):  # a job returns its gain, and Optuna would minimize that
        store.repo["hydra"]["sweeper"]["optuna.yaml"].node.direction = "maximize"
