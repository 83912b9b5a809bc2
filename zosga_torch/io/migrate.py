"""Brings what an earlier release stored to today's format, so that it means what it meant.

Format 1 is release 0.1's, format 2 that of 0.2, and format 3 that of 0.3 and 0.4.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import NARROW_SMOOTHING
from zosga_torch.plugins import OLD_DEFAULTS, Tree
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.readers.axes import REAL, REAL_IMAG
from zosga_torch.scenario.composing import read_yaml
from zosga_torch.scenario.keys import with_surface
from zosga_torch.scenario.settings import LINKS, SHARED_KEYS

FORMAT = 4
LATER_SURFACE_KEYS = {"lit_by": None, "reaches_users": True}
EARLIER_METHOD_DEFAULTS: dict[str, Tree] = {
    "first_order": {"follows_gradient": False},
    "response_fit": {"adaptive": False},
    "tts_ssco": {"tau": 0.01},
}


def _scenario(scenario: Tree) -> Tree:
    """Add the keys of later releases, where parsing would not, or would give them another meaning."""
    if "_target_" in scenario:
        return scenario | {key: scenario.get(key) for key in SHARED_KEYS}
    if scenario.get("kind") == "recorded":
        return scenario | {"saved_levels": False}
    if scenario.get("fixed_part") == "steering":
        scenario = scenario | {"distances": "centres"}
    surfaces = scenario.get("surfaces")
    if isinstance(surfaces, dict) and all(isinstance(surface, dict) for surface in surfaces.values()):
        return scenario | {"surfaces": {name: LATER_SURFACE_KEYS | surface for name, surface in surfaces.items()}}
    return scenario


def _method(config: Tree) -> Tree:
    """Return the method's settings, with the defaults that it had."""
    method = config["method"]
    if "_target_" in method:
        return method | {OLD_DEFAULTS: True}
    if method.get("name") == "instantaneous":  # there is one search now
        return {key: value for key, value in method.items() if key != "search"}
    bits = config.get("surface", {}).get("bits")
    scenario = config.get("scenario", {})
    errors = [config.get("estimation_error_db"), scenario.get("pilot_power_dbm"), scenario.get("probe_gap_ms") or None]
    if method.get("name") == "zosga" and method.get("smoothing") is None and bits and errors != [None] * 3:
        return method | {"smoothing": max(NARROW_SMOOTHING, 2 * math.pi / 2**bits / 4)}
    return EARLIER_METHOD_DEFAULTS.get(method.get("name"), {}) | method


def migrated_run(record: Tree, version: int) -> Tree:
    """Return a run's summary, its checkpoint's header, or a sweep's plan for it."""
    record = dict(record)
    for name in ("config", "fingerprint"):
        if isinstance(record.get(name), dict):
            record[name] = {with_surface(key): value for key, value in record[name].items()}
    if record.get("overrides"):
        record["overrides"] = [with_surface(text) for text in record["overrides"]]
    if version == FORMAT or not isinstance(record.get("config"), dict):
        return record
    config = {"objective": {"name": "sum_rate"}} | record["config"]
    config["wmmse"] = {"init": "matched"} | config.get("wmmse", {})
    if isinstance(config.get("method"), dict):
        config["method"] = _method(config)
    if isinstance(config.get("scenario"), dict):
        config["scenario"] = _scenario(config["scenario"])
    return record | {"config": config}


def migrated_state(arrays: dict[str, np.ndarray], config: Tree) -> dict[str, np.ndarray]:
    """Return a checkpoint's arrays. D̄ was `[B, N_f, rows, columns, 2]`, and the method merges N_f and the rows."""
    mean_d = arrays.get("method.mean_d", np.empty(0))
    if "_target_" in config["method"] or mean_d.ndim < 5:
        return arrays
    return arrays | {"method.mean_d": mean_d.reshape(len(mean_d), -1, *mean_d.shape[-2:])}


def migrated_sweep(record: Tree, folder: Path) -> Tree:
    """Return a sweep's record. Release 0.2 planned each job with the sweep's own values for a `${...}`."""
    if "planned" not in record:
        return record
    record = record | {"planned": [migrated_run(job, record["format"]) for job in record["planned"]]}
    if record["format"] < FORMAT and not record.get("resolved_by_job"):
        with contextlib.suppress(InputError, KeyError, TypeError):
            if "${" in repr(read_yaml(folder / "multirun.yaml")["hydra"]["overrides"]["task"]):
                del record["planned"]
    return record


def _as_guessed(key: str, link: Tree, path: str) -> Tree:
    """Return a link's settings with what a release guessed of its file: its name, its axes, and that it is real."""
    file = ArrayFile(Path(path))
    usual_name, own_axes = LINKS[key]
    plain = [name for name in file.candidates if not (file.is_matlab and re.search(r"[.{]", name))]
    name = link.get("variable") or (usual_name if file.find(usual_name) else next(iter(plain or file.candidates)))
    array = file.load(file.choose(name, f"scenario.{key}.variable=NAME")).array
    axes = link.get("axes") or "b" * (array.ndim - 2) + own_axes
    is_real = np.isrealobj(array) and "p" not in axes.lower()
    return link | {
        "file": path,
        "variable": name,
        "axes": axes,
        "parts": link.get("parts") or (REAL if is_real else REAL_IMAG),
    }


def earlier_readings(scenario: Tree) -> Iterator[Tree]:
    """Yield each way in which a release may have read recorded links that we now ask about. A digest tells which."""
    paths = {key: scenario.get(key, {}).get("file") or scenario["file"] for key in LINKS}
    for keys in (["irs_user", "ap_irs"], ["cascaded"]):
        with contextlib.suppress(InputError):
            links = {key: _as_guessed(key, scenario.get(key, {}), paths[key]) for key in keys if paths[key]}
            yield scenario | links | {"has_direct": False}
            yield scenario | links
            for path in dict.fromkeys(filter(None, paths.values())):
                yield scenario | links | {"direct": _as_guessed("direct", scenario["direct"], path)}


def lost_algorithm(config: Tree, has_streams_or_budgets: bool) -> str | None:
    """Return the algorithm that a run of an earlier format began with, if it now goes on with a successor."""
    if "_target_" not in config["method"] and config["method"]["name"] == "instantaneous":
        return "search"
    return "greedy start of WMMSE" if config["wmmse"]["init"] in ("greedy", "best") and has_streams_or_budgets else None
