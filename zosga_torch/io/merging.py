"""Finds stored runs, says which are unfinished, and merges shards."""

import itertools
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.io.folder import SUMMARY, SWEEP, RunFolder, job_order
from zosga_torch.scenario.keys import NAME_KEYS, comparable, is_file_key
from zosga_torch.scenario.parsing import changed_keys
from zosga_torch.simulation.output import INCIDENTAL_KEYS, RunOutput, differing_group
from zosga_torch.typed import flatten

HARDWARE_KEYS = ("device", "backend")
"""Settings that change results only by rounding, so shards may differ in them."""


@dataclass
class FoundRuns:
    """The summaries of the finished runs by their folders, and a message about each of the other runs."""

    finished: dict[Path, dict[str, Any]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


def _never_started(sweep: Path) -> list[str]:
    """Return a message if a sweep's file plans more jobs than have begun."""
    record = RunFolder(sweep.parent).read_sweep()
    planned = record.get("jobs")
    begun = len(list(sweep.parent.glob(f"*/**/{SUMMARY}")))
    if planned is None or begun >= planned:
        return []
    if "planned" in record:
        remedy = f"run them with {RunFolder(sweep.parent).resume_command}"
    else:
        remedy = "run those as a new sweep"
    return [f"not started: {planned - begun} of the {planned} jobs in {sweep.parent}; {remedy}"]


def find_runs(folders: Iterable[Path]) -> FoundRuns:
    """Find the runs at any depth in the folders, and read their summaries."""
    found = FoundRuns()
    paths: dict[Path, Path] = {}
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; give the folder of a run or a sweep")
        inside = [path for name in (SUMMARY, SWEEP) for path in folder.rglob(name)]
        if not inside:
            raise InputError(f"{folder} holds no run; a run's folder has a {SUMMARY}")
        inside.sort(key=job_order)
        paths |= {path.resolve(): path for path in inside}  # a folder that is named twice counts once
    for path in paths.values():
        try:
            if path.name == SWEEP:
                found.problems += _never_started(path)
                continue
            summary = RunFolder(path.parent).read_summary()
        except InputError as error:
            found.problems.append(f"unreadable: {error}")
            continue
        if summary.get("status") == "finished":
            found.finished[path.parent] = summary
        elif summary.get("status") == "failed":
            found.problems.append(f"failed: {path.parent}: {summary.get('error')}")
        else:
            found.problems.append(
                f"unfinished: {path.parent} ({summary.get('status')}, saved at step {summary.get('steps_done')}); "
                f"if it has stopped, continue it with {RunFolder(path.parent).resume_command}"
            )
    return found


def _spans(numbers: np.ndarray) -> str:
    """Write sorted integers as ranges, such as "0-3, 7"."""
    spans = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in spans)


def _read(folder: Path, summary: dict[str, Any]) -> RunOutput:
    return RunOutput(
        config=summary["config"],
        arrays=RunFolder(folder).read_results(),
        digest=summary.get("data") or "",
        folders=(folder,),
    )


def _merge(shards: dict[Path, dict[str, Any]]) -> RunOutput | str:
    """Merge the shards of one run, given their summaries. Return the result, or a message on why there is none."""
    try:
        outputs = {path: _read(path, summary) for path, summary in shards.items()}
    except InputError as error:
        return f"unreadable: {error}"
    simulations = {path: output.arrays["simulation"] for path, output in outputs.items()}
    folders = sorted(simulations, key=lambda path: simulations[path][0])
    for a, b in itertools.pairwise(folders):
        shared = np.intersect1d(simulations[a], simulations[b])
        if len(shared):
            raise InputError(f"{a} and {b} are duplicates: both hold simulations {_spans(shared)}; leave one out")
    config = shards[folders[0]]["config"]
    present = np.concatenate([simulations[path] for path in folders])
    missing = np.setdiff1d(np.arange(config["simulations"]), present)
    if len(missing):
        absent = np.unique(((missing + 1) * config["shards"] - 1) // config["simulations"])
        gap = f"shard(s) {_spans(absent)} of {config['shards']}, simulations {_spans(missing)}"
        return f"incomplete: {folders[0]} lacks {gap}"
    return RunOutput.joined([outputs[path] for path in folders])


def _identity(settings: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the settings that all shards of one run have in common."""
    # Only what departs from the defaults, so that a shard of an earlier release, with fewer keys, merges too.
    keys = {*NAME_KEYS, *changed_keys(settings)} - {*INCIDENTAL_KEYS, *HARDWARE_KEYS}
    return [(key, comparable(settings[key])) for key in sorted(keys) if not is_file_key(key)]


def _fingerprint_conflict(summary: dict[str, Any], others: Iterable[dict[str, Any]]) -> str | None:
    """Return the first group, such as "scenario", whose fingerprint differs between a shard and any of the others."""
    for other in others:
        group = differing_group(summary.get("fingerprint", {}), other.get("fingerprint", {}))
        if group:
            return group
    return None


def load_results(found: FoundRuns) -> tuple[list[RunOutput], list[str]]:
    """Return the complete results, with their shards merged, and a message about each problem.

    A run that lacks a shard gives no result, as its numbers would pass for those of the whole.
    """
    runs: dict[str, dict[Path, dict[str, Any]]] = defaultdict(dict)  # the summaries of each run's shards
    notes: dict[str, str] = {}
    seen_jobs = set()
    for path, summary in found.finished.items():
        settings = flatten(summary["config"])
        # A sweep of an option repeats the jobs of a method that lacks it.
        job = (path.parent, repr(settings))
        if job in seen_jobs and (path.parent / SWEEP).exists():
            continue
        seen_jobs.add(job)
        identity = (_identity(settings), summary.get("data") or "")
        key = repr(identity if settings["shards"] > 1 else path)
        # Shards with the same settings and other fingerprints belong to another run.
        while True:
            group = _fingerprint_conflict(summary, runs[key].values())
            if group is None:
                break
            other = next(iter(runs[key]))
            key += "+"
            notes[key] = f". It is not merged with {other}, whose {group} has the same settings and other numbers"
        runs[key][path] = summary
    outputs = []
    problems = list(found.problems)
    for key, shards in runs.items():
        merged = _merge(shards)
        if isinstance(merged, str):
            problems.append(merged + notes.get(key, ""))
        else:
            outputs.append(merged)
    return outputs, problems


def load_output(folder: str | os.PathLike[str]) -> RunOutput:
    """Read the one finished run in a folder, or merge its shards."""
    path = Path(folder).expanduser()
    found = find_runs([path])
    if path in found.finished:
        return _read(path, found.finished[path])
    outputs, problems = load_results(found)
    if problems:
        raise InputError("\n".join(problems))
    if len(outputs) != 1:
        names = ", ".join(output.folders[0].name for output in outputs[:4])
        raise InputError(f"{path} holds {len(outputs)} runs; give the folder of one, such as {names}")
    return outputs[0]
