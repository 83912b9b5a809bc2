"""What a stored run continues with: its config, and the few keys that may change."""

import contextlib
import itertools
import os
import warnings
from typing import NamedTuple

import torch

from zosga_torch.checks import InputError
from zosga_torch.compute import choose_dtype
from zosga_torch.io.folder import CHECKPOINT, SUMMARY, SWEEP, Checkpoint, RunFolder
from zosga_torch.io.migrate import FORMAT, earlier_readings, lost_algorithm
from zosga_torch.plugins import Tree
from zosga_torch.scenario.composing import literal
from zosga_torch.scenario.keys import RESUMABLE_CHANGES, is_file_key, merged, require_same_run, stored_form
from zosga_torch.scenario.parsing import parse
from zosga_torch.scenario.scenario import build_source
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.learning import Learning
from zosga_torch.simulation.plan import Start
from zosga_torch.simulation.trials import require_complete_state, require_same_classes
from zosga_torch.typed import flatten, with_finite_factors


class StoredRun(NamedTuple):
    """What a run's folder holds for a resume."""

    summary: Tree
    checkpoint: Checkpoint | None

    @property
    def config(self) -> Tree:
        return self.summary["config"]

    @property
    def has_finished(self) -> bool:
        return self.summary.get("status") == "finished"


def require_resumable(folder: RunFolder) -> None:
    if folder.has(SWEEP):
        raise InputError(
            f"resume={folder.path} is a sweep; give one of its runs, or finish all with {folder.resume_command}"
        )
    if not (folder.has(SUMMARY) or folder.has(CHECKPOINT)):
        raise InputError(f"resume={folder.path} holds no run; give a folder with a {SUMMARY}")


def read_stored(folder: RunFolder) -> StoredRun:
    checkpoint = folder.read_checkpoint() if folder.has(CHECKPOINT) else None
    if checkpoint is not None and not folder.has(SUMMARY):
        summary = {key: checkpoint.header[key] for key in ("config", "format")}
    else:
        summary = folder.read_summary()
    if not isinstance(summary.get("config"), dict):
        raise InputError(f"{folder.path / SUMMARY} holds no config to resume with; start a new run")
    if checkpoint is not None:
        remedy = f"the config in {SUMMARY} no longer fits the checkpoint, so change it back"
        require_same_run(checkpoint.header["config"], summary["config"], remedy)
    return StoredRun(summary, checkpoint)


def continued_settings(stored: StoredRun, named: Tree) -> RunSettings:
    """Return the stored settings with the caller's changes. `named` has the dotted keys that the caller set."""
    ours = flatten(stored_form(parse(stored.config)))
    is_users_scenario = "_target_" in stored.config["scenario"]
    compared = named if is_users_scenario else with_finite_factors(named)
    for key, value in compared.items():
        if key in RESUMABLE_CHANGES or is_file_key(key):
            continue
        if key not in ours or ours[key] != stored_form(value):
            raise InputError(
                f"{key} is {ours.get(key)!r} in the stored run and cannot become {stored_form(value)!r}; a resume may "
                f"change only {', '.join(RESUMABLE_CHANGES[:-1])}"
            )
    # What is named again may be a class or an object, of which the stored run has only a description.
    named_again = {key: value for key, value in named.items() if key in ours}
    settings = parse(merged(stored.config, named_again) | {"resume": None})
    done = stored.config["steps"] if stored.has_finished else 0
    if stored.checkpoint:
        done = max(done, stored.checkpoint.header["steps_done"])
    if settings.steps < done:
        raise InputError(
            f"steps={settings.steps} is below the {done} that this run has done; a resume can only extend it"
        )
    return settings


def continued_source(settings: RunSettings, stored: StoredRun) -> Source:
    """Build the scenario of a stored run. Recorded links are read in the way that gives the checkpoint's digest."""
    tree = literal(settings.scenario)
    digest = stored.checkpoint.header["data"] if stored.checkpoint else ""
    if not digest:
        return build_source(tree, is_stored=True)
    dtype = choose_dtype(settings.precision)
    if not any(value for key, value in flatten(tree, "scenario.").items() if is_file_key(key)):
        raise InputError(
            "this run's links were given in memory; give them again, as in simulate(scenario, resume=FOLDER), or save "
            "them and add +scenario.file=PATH"
        )
    for reading in itertools.chain([settings.scenario], earlier_readings(settings.scenario)):
        with contextlib.suppress(InputError):
            source = build_source(literal(reading), is_stored=True)
            if source.digest(dtype) != digest:
                continue
            if reading is not settings.scenario:
                warnings.warn("this run goes on with its links as they were first read", stacklevel=2)
            return source
    return build_source(tree, is_stored=True)  # it names the fault


def continued_start(settings: RunSettings, stored: StoredRun | None) -> Start | None:
    """Return the user's start from the checkpoint, so that its array or its file need not be at hand."""
    if stored is None or stored.checkpoint is None or "start" not in stored.checkpoint.arrays:
        return None
    return Start(torch.from_numpy(stored.checkpoint.arrays["start"]), settings.simulation_range.start)


def scheduler_job() -> str | None:
    """Return the name of this job on a cluster, which stays the same after a requeue."""
    if os.environ.get("SLURM_JOB_ID"):
        return f"slurm {os.environ['SLURM_JOB_ID']}"
    return f"submitit {os.environ['SUBMITIT_LOCAL_JOB_ID']}" if os.environ.get("SUBMITIT_LOCAL_JOB_ID") else None


def requeued(folder: RunFolder, settings: RunSettings) -> StoredRun:
    """Return the run in `folder` if this is a cluster's second try of the same job, and else refuse to overwrite it."""
    remedy = f"continue it with {folder.resume_command}, or choose another folder"
    is_retry = os.environ.get("SLURM_RESTART_COUNT") or os.environ.get("SUBMITIT_LOCAL_JOB_ID")
    job = scheduler_job() if is_retry else None
    stored = read_stored(folder) if job else None
    if stored is None or stored.summary.get("scheduler_job") != job or stored.config["steps"] != settings.steps:
        raise InputError(f"{folder.path} already holds a run, which was left as it is; {remedy}")
    require_same_run(stored.config, stored_form(settings), remedy)
    return stored


def restore(learning: Learning, ranges: list[range], checkpoint: Checkpoint) -> None:
    """Bring a new loop to a checkpoint, unless its classes would go on otherwise than the stored run's."""
    header, arrays = checkpoint
    plan = learning.plan
    require_same_classes(plan, learning.fingerprint, header.get("fingerprint"), ranges, arrays["curve"])
    if 0 < header["steps_done"] < learning.goal:
        require_complete_state(plan, header["steps_done"])
    learning.restore(header, arrays)
    downlink = learning.parts.downlink
    has_streams_or_budgets = downlink.user_antennas > 1 or bool(downlink.transmitters) or downlink.serving is not None
    if header["format"] < FORMAT and (lost := lost_algorithm(learning.config, has_streams_or_budgets)):
        warnings.warn(f"this run began with an earlier {lost}, and goes on with today's", stacklevel=2)
