"""Lets Hydra keep what it has read and merged, as the tests compose the same few files many hundred times.

Overrides are still applied anew, and a test's own config folder is never kept. A command that a test starts as a
program has Hydra as it ships.
"""

import dataclasses
import pickle

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_store import ConfigStore

from zosga_torch.config.config_files import builtin_folder

load_config = ConfigRepository.load_config
merge = ConfigLoaderImpl._compose_config_from_defaults_list
interpolation_map = defaults_list._create_interpolation_map
kept = {}
BUILTIN = str(builtin_folder())


def copy_of_kept(repository, key, make):
    """Hydra changes what it is given, so each caller gets a copy. pickle copies far quicker than OmegaConf does."""
    paths = tuple(source.path for source in repository.get_sources())
    if paths != ("hydra.conf", BUILTIN, ""):
        return make()
    if key not in kept:
        kept[key] = pickle.dumps(make())
    return pickle.loads(kept[key])


def kept_config(repository, config_path):
    return copy_of_kept(repository, config_path, lambda: load_config(repository, config_path))


def kept_merge(loader, defaults, repo):
    key = tuple(map(dataclasses.astuple, defaults))
    return copy_of_kept(repo, key, lambda: merge(loader, defaults, repo))


def interpolation_map_if_needed(overrides, defaults, self_added):
    may_need_it = any("${" in repr(default) for default in defaults)
    return interpolation_map(overrides, defaults, self_added) if may_need_it else None


def install(monkeypatch):
    monkeypatch.setattr(defaults_list, "_create_interpolation_map", interpolation_map_if_needed)
    monkeypatch.setattr(ConfigRepository, "load_config", kept_config)
    monkeypatch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", kept_merge)
    # Hydra copies its whole store for each composition, though it only reads it.
    monkeypatch.setattr(ConfigStore, "__deepcopy__", lambda store, memo: store, raising=False)
