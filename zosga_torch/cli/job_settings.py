"""The settings of one job, from the config that Hydra composed for it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from zosga_torch.settings.config_files import names_itself
from zosga_torch.settings.keys import Tree, flatten, is_file_key, merged, override_key
from zosga_torch.settings.parsing import resolved

OPTIONAL = "where_it_exists"
"""An override that only some of a sweep's jobs can take travels under this key, since Hydra would refuse it."""


class JobSettings(NamedTuple):
    tree: Tree
    overrides: list[str]
    """As the user wrote them, without those that it cannot take."""
    skipped: list[str]
    """The keys of those."""


def as_written(override: str) -> str:
    return override.removeprefix(f"+{OPTIONAL}.")


def _scenario_file_name(hydra: Any) -> str | None:
    """That of a file that sets none itself."""
    choice = hydra.runtime.choices.get("scenario")
    files = [
        Path(source.path, "scenario", f"{choice}.yaml")
        for source in hydra.runtime.config_sources
        if source.schema == "file"
    ]
    file = next((path for path in files if path.is_file()), None)
    return None if file is None or names_itself(file) else file.stem


def job_settings(composed: DictConfig, hydra: Any) -> JobSettings:
    unresolved: Any = OmegaConf.to_container(composed)
    known = flatten({key: value for key, value in unresolved.items() if key not in ("hydra", OPTIONAL)})
    optional = flatten(unresolved.get(OPTIONAL, {}))
    config, skipped = composed.copy(), []
    for key, value in optional.items():
        if key in known or any(other.startswith(f"{key}.") for other in known):
            OmegaConf.update(config, key, value)
        else:
            skipped.append(key)
    tree = resolved(OmegaConf.masked_copy(config, [str(key) for key in config if key != OPTIONAL]), without="hydra")
    overrides = [as_written(text) for text in hydra.overrides.task if override_key(as_written(text)) not in skipped]
    if "scenario.name" not in map(override_key, overrides) and (name := _scenario_file_name(hydra)):
        tree = merged(tree, {"scenario.name": name})
    # With hydra.job.chdir=true, a job no longer runs where its paths were typed.
    paths = {
        key: value
        for key, value in flatten(tree).items()
        if value is not None and (is_file_key(key) or key == "resume" or (key == "start" and isinstance(value, str)))
    }
    if "_target_" in tree.get("scenario", {}):  # a plug-in's arguments are its own affair
        paths = {key: value for key, value in paths.items() if not is_file_key(key)}
    absolute = {key: os.path.join(hydra.runtime.cwd, os.path.expanduser(str(value))) for key, value in paths.items()}
    return JobSettings(merged(tree, absolute), overrides, skipped)
