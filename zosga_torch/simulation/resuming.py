"""What a stored run continues with: its config, and the few keys that may change."""

import contextlib
import os
import warnings
from typing import NamedTuple

import torch

from zosga_torch.checks import InputError
from zosga_torch.settings.compute import choose_dtype
from zosga_torch.settings.keys import (
    RESUMABLE_CHANGES,
    Tree,
    flatten,
    is_file_key,
    merged,
    require_same_run,
    stored_form,
    with_finite_factors,
)
from zosga_torch.settings.migration import migrated
from zosga_torch.settings.parsing import literal, parse, parse_scenario
from zosga_torch.settings.recorded import read_links
from zosga_torch.settings.scenario import build_source
from zosga_torch.settings.schema import RunSettings
from zosga_torch.settings.source import Source
from zosga_torch.settings.start import Start
from zosga_torch.storage.folder import CHECKPOINT, SUMMARY, SWEEP, Checkpoint, RunFolder


class StoredRun(NamedTuple):
    summary: Tree
    checkpoint: Checkpoint | None

    @property
    def config(self) -> Tree:
        return self.summary["config"]


def require_resumable(folder: RunFolder) -> None:
    if folder.has(SWEEP):
        raise InputError(
            f"resume={folder.path} is a sweep; give one of its runs, or finish all with {folder.resume_command}"
        )
    if not (folder.has(SUMMARY) or folder.has(CHECKPOINT)):
        raise InputError(f"resume={folder.path} holds no run; give a folder with a {SUMMARY}")


def read_stored(folder: RunFolder) -> StoredRun:
    checkpoint = folder.read_checkpoint() if folder.has(CHECKPOINT) else None
    summary = (
        folder.read_summary() if folder.has(SUMMARY) or checkpoint is None else {"config": checkpoint.header["config"]}
    )
    if not isinstance(summary.get("config"), dict):
        raise InputError(f"{folder.path / SUMMARY} holds no config to resume with; start a new run")
    if checkpoint is not None:
        remedy = f"the config in {SUMMARY} no longer fits the checkpoint, so change it back"
        require_same_run(checkpoint.header["config"], summary["config"], remedy)
    return StoredRun(summary | {"config": migrated(summary["config"])}, checkpoint)


def continued_settings(stored: StoredRun, named: Tree) -> RunSettings:
    """`named` has the dotted keys that the caller set."""
    may_change = {key: value for key, value in named.items() if key in RESUMABLE_CHANGES or is_file_key(key)}
    ours = flatten(stored_form(parse(stored.config)))
    is_plugin = "_target_" in stored.config["scenario"]
    for key, value in (named if is_plugin else with_finite_factors(named)).items():
        if key not in may_change and (key not in ours or ours[key] != stored_form(value)):
            raise InputError(
                f"{key} is {ours.get(key)!r} in the stored run and cannot become {stored_form(value)!r}; a resume may "
                f"change only {', '.join(RESUMABLE_CHANGES[:-1])}"
            )
    # What is named again may be a class or an object, of which the stored run has only a description.
    settings = parse(
        merged(stored.config, {key: value for key, value in named.items() if key in ours}) | {"resume": None}
    )
    done = stored.config["steps"] if stored.summary.get("status") == "finished" else 0
    done = max(done, stored.checkpoint.header["steps_done"] if stored.checkpoint else 0)
    if settings.steps < done:
        raise InputError(
            f"steps={settings.steps} is below the {done} that this run has done; a resume can only extend it"
        )
    return settings


def continued_source(settings: RunSettings, stored: StoredRun | None) -> Source:
    """The first release read some files in ways that we now ask about. Its runs keep the links that they had."""
    tree, digest = literal(settings.scenario), stored and stored.checkpoint and stored.checkpoint.header["data"]
    if not digest:
        return build_source(tree)
    dtype = choose_dtype(settings.precision)
    with contextlib.suppress(InputError):
        if (source := build_source(tree)).digest(dtype) == digest:
            return source
    recorded = parse_scenario(settings.scenario)[0]
    if not any(value for key, value in flatten({"scenario": settings.scenario}).items() if is_file_key(key)):
        raise InputError(
            "this run's links were given in memory; give them again, as in simulate(scenario, resume=FOLDER), or save "
            "them and add +scenario.file=PATH"
        )
    with contextlib.suppress(InputError):
        if (source := build_source(tree, read_links(recorded, as_at_first=True))).digest(dtype) == digest:
            warnings.warn(
                "this run goes on with its links as they were first read; a new run would read the file otherwise",
                stacklevel=2,
            )
            return source
    return build_source(tree)


def continued_start(settings: RunSettings, stored: StoredRun | None) -> Start | None:
    """The checkpoint has it, so its array or its file need not be at hand."""
    if stored is None or stored.checkpoint is None or "start" not in stored.checkpoint.arrays:
        return None
    return Start(torch.from_numpy(stored.checkpoint.arrays["start"]), settings.simulation_range.start)


def scheduler_job() -> str | None:
    """An identity that survives a requeue."""
    if os.environ.get("SLURM_JOB_ID"):
        return f"slurm {os.environ['SLURM_JOB_ID']}"
    return f"submitit {os.environ['SUBMITIT_LOCAL_JOB_ID']}" if os.environ.get("SUBMITIT_LOCAL_JOB_ID") else None


def requeued(folder: RunFolder, settings: RunSettings) -> StoredRun:
    """For a folder that holds a run. A scheduler's second try of the same job continues; all else is refused."""
    remedy = f"continue it with {folder.resume_command}, or choose another folder"
    is_retry = os.environ.get("SLURM_RESTART_COUNT") or os.environ.get("SUBMITIT_LOCAL_JOB_ID")
    job = scheduler_job() if is_retry else None
    stored = read_stored(folder) if job else None
    if stored is None or stored.summary.get("scheduler_job") != job or stored.config["steps"] != settings.steps:
        raise InputError(f"{folder.path} already holds a run, which was left as it is; {remedy}")
    require_same_run(stored.config, stored_form(settings), remedy)
    return stored
