"""A start of the user's own."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from zosga_torch.arrays import as_tensor, require_all, require_finite
from zosga_torch.checks import InputError
from zosga_torch.io.folder import RESULTS, RunFolder
from zosga_torch.plugins import PYTHON_OBJECT_PREFIX, Tree
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.scenario.keys import require_objects_given
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.plan import Start
from zosga_torch.surface.feasible import FeasibleSet, Parameter
from zosga_torch.surface.model import size_of
from zosga_torch.surface.surfaces import build_element, reads_alike

ROUNDING = 1e-5
"""As a share of a parameter's range."""


def _read(path: Path) -> np.ndarray:
    file = ArrayFile(path)
    stored = file.load(file.choose("theta" if file.find("theta") else None, "a variable named theta"))
    if stored.unit_heading:
        raise InputError(
            f"{path} has the heading {stored.unit_heading!r}, and no unit is converted; save θ without it, with "
            "phases in radians"
        )
    return stored.array


def _of_runs(folder: Path, surface: Tree) -> np.ndarray:
    """Return the learned θ of the run in `folder`, or of all the shards below it."""
    paths = [folder / RESULTS] if (folder / RESULTS).exists() else folder.rglob(RESULTS)
    runs = [RunFolder(path.parent) for path in paths]
    parts = [run.read_results() for run in runs]
    numbers = np.concatenate([[], *[part["simulation"] for part in parts]])
    if not parts or not np.array_equal(np.sort(numbers), np.arange(runs[0].read_summary()["config"]["simulations"])):
        raise InputError(
            f"start={folder} must hold one finished run, or all of its shards; or give load_run(FOLDER).theta"
        )
    for run in runs:
        learned_with = run.read_summary()["config"]["surface"]
        if not reads_alike(surface, learned_with, parts[0]["theta"].shape[1], parts[0]["coefficients"].shape[1]):
            raise InputError(
                f"start={folder} is a setting of {learned_with['name']} elements, and "
                f"surface={surface['name']} has other parameters; give the same surface"
            )
    return np.concatenate([part["theta"] for part in parts])[np.argsort(numbers)]


def read_start(given: Any, surface: Tree, elements: int, simulations: int) -> Start:
    """Return the setting `start` as a checked θ. It is a number, an array, or the path of a file or a run."""
    if isinstance(given, str) and given.startswith(PYTHON_OBJECT_PREFIX):
        raise InputError("start was an array in Python, and its checkpoint is gone; give it again, as start=THETA")
    if isinstance(given, str):
        given = _of_runs(Path(given), surface) if Path(given).is_dir() else _read(Path(given))
    theta = as_tensor("start", given).detach().cpu()
    element = build_element(surface)
    size = size_of(element, elements)
    if theta.is_complex() or theta.shape not in ((), (size,), (1, size), (size, 1), (simulations, size)):
        advice = ". For ideal elements, θ is c.angle()" if theta.is_complex() else ""
        raise InputError(
            f"start must be a real θ: one number, [{size}], or [{simulations}, {size}] with a row for each simulation; "
            f"got {theta.dtype} {list(theta.shape)}{advice}"
        )
    require_finite("start", theta)
    theta = (theta.reshape(-1, size) if theta.ndim else theta.expand(1, size)).double()
    _require_feasible(theta, element.parameters)
    return Start(theta)


def _range_in_words(parameter: Parameter) -> str:
    words = f"{parameter.lower:g} to {parameter.upper:g}"
    return f"{words} in {parameter.levels} levels" if parameter.levels else words


def _require_feasible(theta: Tensor, parameters: tuple[Parameter, ...]) -> None:
    feasible = FeasibleSet(parameters, theta)
    span = feasible.for_each_element([p.upper - p.lower for p in parameters])
    is_periodic = feasible.for_each_element([p.periodic for p in parameters])
    moved = (feasible.project(theta) - theta) / span
    moved = moved - moved.round() * is_periodic  # whole turns change nothing
    ranges = " or ".join(map(_range_in_words, dict.fromkeys(parameters)))
    require_all("start", theta, moved.abs() <= ROUNDING, f"a setting that the elements can take, from {ranges}")
    if (theta.abs() * is_periodic > 4 * span).any():
        warnings.warn(f"start goes round its range, {ranges}, more than four times; is it in degrees?", stacklevel=2)


def start_of(settings: RunSettings, source: Source) -> Start | None:
    if settings.start is None:
        return None
    require_objects_given("surface", settings.surface)
    return read_start(settings.start, settings.surface, source.elements, settings.simulations)
