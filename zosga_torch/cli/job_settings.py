"""The settings of one job, from the config that Hydra composed for it."""

import contextlib
import dataclasses
import os
import pkgutil
import re
from pathlib import Path
from typing import Any, NamedTuple

from hydra.types import RunMode
from omegaconf import DictConfig

from zosga_torch.config.config_files import has_name_key, yaml_files
from zosga_torch.config.keys import is_file_key, merged, override_key
from zosga_torch.config.parsing import resolved
from zosga_torch.config.schema import CHOICES, SCENARIO_KEYS, SCENARIO_KINDS, SHARED_KEYS
from zosga_torch.plugins import ANY_KEY, NAMING_KEYS, Tree, keywords_of
from zosga_torch.typed import flatten

OPTION = re.compile(r"(scenario|surface|objective|method)\.[^=]+=")
"""An override within a group. Hydra gets it as `++KEY=VALUE`, as a sweep's jobs differ in the keys that they have."""


class JobSettings(NamedTuple):
    """One job's resolved config."""

    tree: Tree
    overrides: list[str]
    """The overrides that this job takes, as the user wrote them."""
    skipped: list[str]
    """The keys of the others."""


def as_written(override: str) -> str:
    return override.removeprefix("++") if OPTION.match(override[2:]) else override


def _options_of(group: str, choice: Tree) -> set[str]:
    """Return the keys that a job's scenario, surface, objective or method takes."""
    if "_target_" not in choice:
        entry = SCENARIO_KINDS[choice["kind"]] if group == "scenario" else CHOICES[group][choice["name"]]
        return {field.name for field in dataclasses.fields(entry.options)}
    ours = {"scenario": [*SCENARIO_KEYS, *SHARED_KEYS], "method": ["tune"]}.get(group, [])
    return {*NAMING_KEYS, *ours, *keywords_of(pkgutil.resolve_name(choice["_target_"]))}


def _is_for_other_jobs(tree: Tree, key: str, is_grid: bool) -> bool:
    """Tell whether this job lacks an option. A grid's plan makes sure that some job has it; else one of ours must."""
    group, option, *_ = key.split(".")
    with contextlib.suppress(LookupError, ImportError, AttributeError, ValueError):  # the job will name that fault
        others = [_options_of(group, {"name": name, "kind": name}) for name in CHOICES.get(group, SCENARIO_KINDS)]
        return not {option, ANY_KEY} & _options_of(group, tree[group]) and (is_grid or option in set().union(*others))
    return False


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


def job_settings(composed: DictConfig, hydra: Any) -> JobSettings:
    """Resolve a job's config, and name its scenario after the scenario's file."""
    tree = resolved(composed, without="hydra")
    written = [as_written(text) for text in hydra.overrides.task]
    skipped = []
    if hydra.mode == RunMode.MULTIRUN and tree["resume"] is None:
        options = [override_key(text) for text in written if OPTION.match(text)]
        skipped = [key for key in options if _is_for_other_jobs(tree, key, is_grid(hydra))]
    for group, option, *_ in [key.split(".") for key in skipped]:
        tree[group].pop(option, None)
    overrides = [text for text in written if override_key(text) not in skipped]
    name = _scenario_file_name(hydra)
    if name and "scenario.name" not in map(override_key, overrides):
        tree = merged(tree, {"scenario.name": name})
    return JobSettings(_with_absolute_paths(tree, hydra.runtime.cwd), overrides, skipped)


def is_grid(hydra: Any) -> bool:
    """Tell whether a sweep's jobs are known beforehand. Other sweepers draw their values as they go."""
    return hydra.sweeper["_target_"].endswith("BasicSweeper")
