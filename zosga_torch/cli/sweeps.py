"""Names for run folders, what a sweep records about its jobs, and `resume=SWEEP`."""

import contextlib
import hashlib
import os
import re
import secrets
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from zosga_torch.checks import InputError
from zosga_torch.cli.sweep_plan import (
    SWEEP_OPTIONS,
    explain_skipped_keys,
    is_grid,
    plan_jobs,
    print_bad_jobs,
    unresolved_overrides,
    with_fixed_shuffle,
)
from zosga_torch.io.folder import CHECKPOINT, RESULTS, SUMMARY, SWEEP, RunFolder, job_order, read_json, write_json
from zosga_torch.plugins import Tree
from zosga_torch.scenario.keys import override_key, stored_form

MOST_NAME_LENGTH = 60 if os.name == "nt" else 120
"""A whole path on Windows may have only 260 characters."""
NAMED_BY_VALUE = ("scenario", "surface", "method", "curve")


def stamp() -> str:
    """Return the name of a new output folder: the date and time, or under Slurm the job's id.

    A command that Slurm requeues gets its earlier name, and so finds its folder again. Every other start is new.
    """
    job = os.environ.get("SLURM_JOB_ID")
    if job:
        command = repr((sys.orig_argv, os.environ.get("SLURM_PROCID")))
        name = f"slurm-{job}_{hashlib.sha256(command.encode()).hexdigest()[:6]}"
        is_requeued = os.environ.get("SLURM_RESTART_COUNT")
        if is_requeued or not any(Path(top, name).exists() for top in ("outputs", "multirun")):
            return name
    return f"{datetime.now():%Y-%m-%d/%H-%M-%S}_{secrets.token_hex(2)}"


def job_name(number: int, overrides: Sequence[str], swept: Sequence[str]) -> str:
    """Return the name of a job's folder: its number, and its values of the `swept` keys.

    It is short enough for TensorBoard's list, and has no `=` or `,`, which Hydra would refuse in `resume=DIR`.
    """
    parts = [str(number)]
    for text in overrides:
        key, _, value = text.lstrip("+~").partition("=")
        if key not in swept:
            continue
        if key not in NAMED_BY_VALUE:
            parts.append(key.removeprefix("scenario."))
        parts.append(value)
    name = re.sub(r"[]['\"]", "", "_".join(parts))  # drops brackets and quotes
    name = re.sub(r"[^A-Za-z0-9_.-]+", "-", name)
    return name[:MOST_NAME_LENGTH]


def _name_jobs_by(swept: Sequence[str]) -> None:
    # Hydra sends its resolvers along to the workers of every launcher.
    OmegaConf.register_new_resolver("zosga_job", lambda number, texts: job_name(number, texts, swept), replace=True)


def register_resolvers() -> None:
    """Define the `${zosga_...}` interpolations with which conf/config.yaml names the output folders."""
    OmegaConf.register_new_resolver("zosga_stamp", stamp, use_cache=True, replace=True)
    # A resumed run works in its own folder, so Hydra must not make another.
    OmegaConf.register_new_resolver("zosga_unless", lambda resume, new: new if resume is None else ".", replace=True)
    _name_jobs_by([])


def _swept_and_fixed(hydra: Any, options: list[str]) -> dict[str, Override]:
    """Return the sweeper's own parameters and the command line's overrides, by key.

    For a grid, this also fixes the order of every shuffle in Hydra's config, so that the jobs match the plan.
    """
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    all_params = hydra.sweeper.get("params") or {}
    typed = unresolved_overrides(hydra.overrides.task)
    with read_write(hydra), open_dict(hydra):
        # An override replaces an experiment's values, but the sweeper takes `++KEY` for another key.
        for key in options:
            all_params.pop(key, None)
    params = {key: value for key, value in all_params.items() if isinstance(value, str | int | float)}
    own = [f"{key}={value}" for key, value in params.items()]
    texts = [*own, *typed]
    if is_grid(hydra):
        texts = list(map(with_fixed_shuffle, parser.parse_overrides(texts)))
        with read_write(hydra):
            hydra.overrides.task = texts[len(own) :]
            for key, old, new in zip(params, own, texts, strict=False):
                if new != old:
                    hydra.sweeper.params[key] = new.removeprefix(f"{key}=")
    return {override.get_key_element(): override for override in parser.parse_overrides(texts)}


class SweepRecord(Callback):
    """The Hydra callback that names a sweep's jobs, checks them, and stores them so that any can be run later."""

    folder: Path | None = None
    """The folder of this process's sweep, on which the command reports at its end."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            self._record(config)
        except Exception as error:  # Hydra would only warn, and run a sweep that cannot be resumed
            raise SystemExit(f"error: the sweep cannot be planned: {error}") from error

    def _record(self, config: DictConfig) -> None:
        """Plan the jobs, and write them to the sweep's sweep.json."""
        hydra = config.hydra
        by_key = _swept_and_fixed(hydra, config.get(SWEEP_OPTIONS, []))
        swept = [override_key(key) for key, override in by_key.items() if override.is_sweep_override()]
        _name_jobs_by(swept)
        if "resume" in by_key:
            return
        folder = Path(hydra.sweep.dir).absolute()
        if any(folder.glob(f"*/**/{CHECKPOINT}")) and not os.environ.get("SLURM_RESTART_COUNT"):
            raise SystemExit(
                f"error: {folder} already holds a sweep, which was left as it is; choose another hydra.sweep.dir, or "
                f"finish it with {RunFolder(folder).resume_command}"
            )
        launcher = [
            text
            for text in unresolved_overrides(hydra.overrides.hydra)
            if override_key(text).startswith(("hydra/launcher", "hydra.launcher"))
        ]
        record: dict[str, Any] = {"swept": swept, "jobs": None, "launcher": launcher}
        if is_grid(hydra):
            jobs = plan_jobs(config, list(by_key.values()))
            explain_skipped_keys(jobs)
            print_bad_jobs(jobs, runs_here=hydra.launcher._target_.endswith(("BasicLauncher", "JoblibLauncher")))
            planned = [{"folder": name, "overrides": job.overrides, "config": job.tree} for name, job in jobs]
            record |= {"jobs": len(jobs), "planned": stored_form(planned)}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / SWEEP, record)
        except OSError as error:
            raise SystemExit(f"error: cannot write to hydra.sweep.dir={folder}: {error.strerror}") from None
        SweepRecord.folder = folder


# The record may come from someone else, so it must not get to name code or shell commands.
SAFE_LAUNCHER = re.compile(
    r"hydra/launcher=(basic|parallel|joblib|slurm|submitit_local|submitit_slurm)"
    r"|\+{0,2}hydra\.launcher\.(n_jobs|partition|account|qos|constraint|gres|array_parallelism|timeout_min|mem_gb"
    r"|max_num_timeout|signal_delay_s|(cpus|gpus|mem)_per_\w+)=[\w.:-]+"
)


def _has_begun(folder: RunFolder) -> bool:
    return folder.has(SUMMARY) or folder.has(CHECKPOINT)


def _unstarted(sweep: Path, planned: list[Tree]) -> list[Tree]:
    """Return the planned jobs that have not begun.

    A job may have run in another folder than was planned, such as one named by a scheduler's id. It is then
    recognised by its overrides.
    """
    planned_folders = {sweep / job["folder"] for job in planned}
    run_elsewhere = []
    for path in sweep.glob(f"*/**/{SUMMARY}"):
        if path.parent not in planned_folders:
            with contextlib.suppress(InputError):
                run_elsewhere.append(RunFolder(path.parent).read_summary().get("overrides"))
    missing = []
    for job in planned:
        if _has_begun(RunFolder(sweep / job["folder"])):
            continue
        if job["overrides"] in run_elsewhere:
            run_elsewhere.remove(job["overrides"])
        else:
            missing.append(job)
    return missing


def _restore_unstarted(sweep: Path) -> None:
    """Give each job that has not begun a folder with its config, from which it resumes at step 0."""
    for job in _unstarted(sweep, RunFolder(sweep).read_sweep().get("planned", [])):
        folder = RunFolder(sweep / job["folder"])
        if not folder.path.resolve().is_relative_to(sweep.resolve()):
            raise InputError(
                f"{sweep / SWEEP} names a job outside its folder, {job['folder']}; resume that one by itself"
            )
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.write_summary(
            {"status": "not started", "steps_done": 0, "overrides": job["overrides"], "config": job["config"]}
        )


def _has_finished(folder: RunFolder) -> bool:
    try:
        return folder.has(RESULTS) and folder.read_summary().get("status") == "finished"
    except InputError:  # its job will say why
        return False


def unfinished_jobs(sweep: Path, extends: bool) -> list[Path]:
    """Return the folders of the jobs that are still to run. If the resume `extends` the steps, that is all of them."""
    _restore_unstarted(sweep)
    folders = {path.parent for name in (SUMMARY, CHECKPOINT) for path in sweep.glob(f"*/**/{name}")}
    in_order = sorted(folders, key=job_order)
    return [path for path in in_order if extends or not _has_finished(RunFolder(path))]


def launcher_overrides(sweep: Path, arguments: list[str]) -> list[str]:
    """Return the launcher's overrides that the sweep was started with, unless the arguments choose a launcher."""
    given = set(map(override_key, arguments))
    stored = [] if "hydra/launcher" in given else read_json(sweep / SWEEP).get("launcher", [])
    stored = [text for text in stored if override_key(text) not in given]
    unsafe = [text for text in stored if not SAFE_LAUNCHER.fullmatch(text)]
    if unsafe:
        raise InputError(
            f"the sweep was started with {' '.join(unsafe)}, which is not taken from a file; give hydra/launcher=NAME "
            "and its settings again, or hydra/launcher=basic to run the jobs here in turn"
        )
    if stored:
        print(f"As at its start: {' '.join(stored)}", file=sys.stderr)
    return stored
