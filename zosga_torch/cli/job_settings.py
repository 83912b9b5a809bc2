"""The settings of one job, from the config that Hydra composed for it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from zosga_torch.config.config_files import has_name_key, yaml_files
from zosga_torch.config.keys import Tree, flatten, is_file_key, merged, override_key
from zosga_torch.config.parsing import resolved

OPTIONAL_PREFIX = "where_it_exists"
"""An override that only some of a sweep's jobs can take travels under this key, since Hydra would refuse it.
The command adds the key when a sweep's plan raises `KeyIsMissing`."""


class JobSettings(NamedTuple):
    """One job's resolved config, with the overrides that apply to it and those that do not."""

    tree: Tree
    overrides: list[str]
    """The overrides that this job takes, as the user wrote them."""
    skipped: list[str]
    """The keys of the overrides that this job has no setting for."""


def as_written(override: str) -> str:
    """Return an override as the user wrote it, without the prefix `OPTIONAL_PREFIX`."""
    return override.removeprefix(f"+{OPTIONAL_PREFIX}.")


def _scenario_file_name(hydra: Any) -> str | None:
    """Return the stem of the chosen scenario's file, or None if that file sets a name itself."""
    choice = hydra.runtime.choices.get("scenario")
    folders = [Path(each.path, "scenario") for each in hydra.runtime.config_sources if each.schema in ("file", "users")]
    file = next((yaml_files(folder)[choice] for folder in folders if choice in yaml_files(folder)), None)
    return None if file is None or has_name_key(file) else file.stem


def _with_absolute_paths(tree: Tree, cwd: str) -> Tree:
    """Make the config's paths absolute: with hydra.job.chdir=true, a job does not run where they were typed."""
    is_plugin = "_target_" in tree.get("scenario", {})  # its arguments need not be paths
    absolute = {}
    for key, value in flatten(tree).items():
        is_links_file = is_file_key(key) and not is_plugin
        is_start_file = key == "start" and isinstance(value, str)
        if value is not None and (is_links_file or is_start_file or key == "resume"):
            absolute[key] = os.path.join(cwd, os.path.expanduser(str(value)))
    return merged(tree, absolute)


def _with_optional_overrides(composed: DictConfig) -> tuple[DictConfig, list[str]]:
    """Apply each optional override for which the job has a setting. Also return the keys of the others."""
    unresolved: Any = OmegaConf.to_container(composed)
    known = flatten({key: value for key, value in unresolved.items() if key not in ("hydra", OPTIONAL_PREFIX)})
    optional = flatten(unresolved.get(OPTIONAL_PREFIX, {}))
    config = composed.copy()
    skipped = []
    for key, value in optional.items():
        if key in known or any(other.startswith(f"{key}.") for other in known):
            OmegaConf.update(config, key, value)
        else:
            skipped.append(key)
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != OPTIONAL_PREFIX]), skipped


def job_settings(composed: DictConfig, hydra: Any) -> JobSettings:
    """Resolve a job's config, and name its scenario after the scenario's file."""
    config, skipped = _with_optional_overrides(composed)
    tree = resolved(config, without="hydra")

    written = [as_written(text) for text in hydra.overrides.task]
    overrides = [text for text in written if override_key(text) not in skipped]
    if "scenario.name" not in map(override_key, overrides):
        name = _scenario_file_name(hydra)
        if name:
            tree = merged(tree, {"scenario.name": name})
    return JobSettings(_with_absolute_paths(tree, hydra.runtime.cwd), overrides, skipped)
