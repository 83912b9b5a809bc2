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
from zosga_torch.report.comparison import NAME_KEYS, comparable
from zosga_torch.settings.defaults import departures
from zosga_torch.settings.keys import flatten, is_file_key
from zosga_torch.settings.migration import migrated
from zosga_torch.simulation.output import INCIDENTAL_KEYS, RunOutput
from zosga_torch.simulation.result import Result
from zosga_torch.simulation.sketches import differing_group
from zosga_torch.storage.folder import SUMMARY, SWEEP, RunFolder, read_json

HARDWARE_KEYS = ("device", "backend")
"""Settings that change results only by rounding, so shards may differ in them."""


@dataclass
class Found:
    finished: dict[Path, dict[str, Any]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


def _never_started(sweep: Path) -> list[str]:
    record = read_json(sweep)
    planned, begun = record.get("jobs"), len(list(sweep.parent.glob(f"*/**/{SUMMARY}")))
    if planned is None or begun >= planned:
        return []
    remedy = (
        f"run them with {RunFolder(sweep.parent).resume_command}" if "planned" in record else "run those as a new sweep"
    )
    return [f"not started: {planned - begun} of the {planned} jobs in {sweep.parent}; {remedy}"]


def find_runs(folders: Iterable[Path]) -> Found:
    found = Found()
    paths: dict[Path, Path] = {}
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder; give the folder of a run or a sweep")
        inside = [path for name in (SUMMARY, SWEEP) for path in folder.rglob(name)]
        if not inside:
            raise InputError(f"{folder} holds no run; a run's folder has a {SUMMARY}")
        # Job numbers sort as numbers, and a folder that is named twice counts once.
        inside.sort(key=lambda path: [(len(p.split("_")[0]) * p[0].isdigit(), p) for p in path.parts])
        paths |= {path.resolve(): path for path in inside}
    for path in paths.values():
        try:
            if path.name == SWEEP:
                found.problems += _never_started(path)
                continue
            summary = read_json(path)
        except InputError as error:
            found.problems.append(f"unreadable: {error}")
            continue
        if summary.get("status") == "finished":
            found.finished[path.parent] = summary | {"config": migrated(summary["config"])}
        elif summary.get("status") == "failed":
            found.problems.append(f"failed: {path.parent}: {summary.get('error')}")
        else:
            found.problems.append(
                f"unfinished: {path.parent} ({summary.get('status')}, saved at step {summary.get('steps_done')}); "
                f"if it has stopped, continue it with {RunFolder(path.parent).resume_command}"
            )
    return found


def _spans(numbers: np.ndarray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _read(folder: Path, summary: dict[str, Any]) -> RunOutput:
    return RunOutput(summary["config"], RunFolder(folder).read_results(), summary.get("data") or "", (folder,))


def _merge(shards: dict[Path, dict[str, Any]]) -> RunOutput | str:
    """The merged result, or why there is none."""
    try:
        outputs = {path: _read(path, summary) for path, summary in shards.items()}
    except InputError as error:
        return f"unreadable: {error}"
    stored = {path: output.arrays for path, output in outputs.items()}
    folders = sorted(stored, key=lambda path: stored[path]["simulation"][0])
    for a, b in itertools.pairwise(folders):
        if len(shared := np.intersect1d(stored[a]["simulation"], stored[b]["simulation"])):
            raise InputError(f"{a} and {b} are duplicates: both hold simulations {_spans(shared)}; leave one out")
    config, parts = shards[folders[0]]["config"], [stored[path] for path in folders]
    missing = np.setdiff1d(np.arange(config["simulations"]), np.concatenate([part["simulation"] for part in parts]))
    if len(missing):
        absent = np.unique(((missing + 1) * config["shards"] - 1) // config["simulations"])
        gap = f"shard(s) {_spans(absent)} of {config['shards']}, simulations {_spans(missing)}"
        return f"incomplete: {folders[0]} lacks {gap}"
    return RunOutput.joined([outputs[path] for path in folders])


def load_results(found: Found) -> tuple[list[RunOutput], list[str]]:
    """The whole results, and all problems. Shards with a gap give no number, as it would pass for the whole."""
    groups: dict[str, dict[Path, dict[str, Any]]] = defaultdict(dict)
    seen, apart = set(), defaultdict[str, str](str)
    for path, summary in found.finished.items():
        settings = flatten(summary["config"])
        # A sweep of an option repeats the jobs of a method that lacks it.
        if (job := (path.parent, repr(settings))) in seen and (path.parent / SWEEP).exists():
            continue
        seen.add(job)
        # Only what departs from the defaults, so that a shard of an earlier release, with fewer keys, merges too.
        keys = {*NAME_KEYS, *departures(settings)} - {*INCIDENTAL_KEYS, *HARDWARE_KEYS}
        identity = [(key, comparable(settings[key])) for key in sorted(keys) if not is_file_key(key)]
        key = repr((identity, summary.get("data") or "") if settings["shards"] > 1 else path)
        prints = summary.get("fingerprint", {})
        while differing := next(
            filter(None, (differing_group(prints, s.get("fingerprint", {})) for s in groups[key].values())), None
        ):
            others, key = next(iter(groups[key])), f"{key}+"
            apart[key] = f". It is not merged with {others}, whose {differing} has the same settings and other numbers"
        groups[key][path] = summary
    merged = {key: _merge(shards) for key, shards in groups.items()}
    problems = [item + apart[key] for key, item in merged.items() if isinstance(item, str)]
    return [item for item in merged.values() if isinstance(item, RunOutput)], found.problems + problems


def load_run(folder: str | os.PathLike[str]) -> Result:
    """The `Result` of a finished run that any release has stored. A folder of shards gives their whole."""
    path = Path(folder).expanduser()
    found = find_runs([path])
    if path in found.finished:
        return Result(_read(path, found.finished[path]))
    outputs, problems = load_results(found)
    if problems:
        raise InputError("\n".join(problems))
    if len(outputs) != 1:
        names = ", ".join(output.folders[0].name for output in outputs[:4])
        raise InputError(f"{path} holds {len(outputs)} runs; give the folder of one, such as {names}")
    return Result(outputs[0])
