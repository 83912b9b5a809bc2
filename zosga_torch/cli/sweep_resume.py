"""`resume=SWEEP`: the jobs of a sweep that have not finished."""

import contextlib
import re
import sys
from pathlib import Path

from zosga_torch.checks import InputError
from zosga_torch.config.keys import override_key
from zosga_torch.io.folder import CHECKPOINT, RESULTS, SUMMARY, SWEEP, RunFolder, read_json
from zosga_torch.plugins import Tree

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


def _natural_order(path: Path) -> list[str]:
    """Return a sort key that puts job 2 before job 10."""
    return [part.zfill(12) for part in re.split(r"(\d+)", str(path))]


def unfinished_jobs(sweep: Path, extends: bool) -> list[Path]:
    """Return the folders of the jobs that are still to run. If the resume `extends` the steps, that is all of them."""
    _restore_unstarted(sweep)
    folders = {path.parent for name in (SUMMARY, CHECKPOINT) for path in sweep.glob(f"*/**/{name}")}
    in_order = sorted(folders, key=_natural_order)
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
