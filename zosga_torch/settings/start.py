"""A start of the user's own."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import as_tensor, require_all, require_finite
from zosga_torch.checks import InputError
from zosga_torch.settings.keys import LIVE_PREFIX, Tree
from zosga_torch.settings.plugins import build_element, reads_alike
from zosga_torch.storage.array_file import ArrayFile
from zosga_torch.storage.folder import RESULTS, RunFolder
from zosga_torch.surface.circuit import size_of
from zosga_torch.surface.feasible import FeasibleSet

ROUNDING = 1e-5
"""As a share of a parameter's range."""


class Start(NamedTuple):
    values: Tensor
    """θ `[1, S]` for all simulations, or a row for each."""
    first: int = 0
    """The simulation of the first row."""

    def of(self, simulations: range) -> Tensor:
        """A trial step may ask for simulations that the run does not have."""
        return self.values[
            (torch.arange(simulations.start, simulations.stop, device="cpu") - self.first) % len(self.values)
        ]


def _read(path: Path) -> np.ndarray:
    with ArrayFile(path) as file:
        return file.load(file.choose("theta" if file.find("theta") else None, "a variable named theta"))


def _of_runs(folder: Path, amplitude: Tree) -> np.ndarray:
    """The result of the run in `folder`, or of all the shards below it."""
    runs = [
        RunFolder(path.parent)
        for path in ([folder / RESULTS] if (folder / RESULTS).exists() else folder.rglob(RESULTS))
    ]
    parts = [run.read_results() for run in runs]
    numbers = np.concatenate([[], *[part["simulation"] for part in parts]])
    if not parts or not np.array_equal(np.sort(numbers), np.arange(runs[0].read_summary()["config"]["simulations"])):
        raise InputError(
            f"start={folder} must hold one finished run, or all of its shards; or give load_run(FOLDER).theta"
        )
    for run in runs:
        learned_with = run.read_summary()["config"]["amplitude"]
        if not reads_alike(amplitude, learned_with, parts[0]["theta"].shape[1], parts[0]["coefficients"].shape[1]):
            raise InputError(
                f"start={folder} is a setting of {learned_with['name']} elements, and "
                f"amplitude={amplitude['name']} has other parameters; give the same amplitude"
            )
    return np.concatenate([part["theta"] for part in parts])[np.argsort(numbers)]


def read_start(given: Any, amplitude: Tree, elements: int, simulations: int) -> Start:
    if isinstance(given, str) and given.startswith(LIVE_PREFIX):
        raise InputError("start was an array in Python, and its checkpoint is gone; give it again, as start=THETA")
    if isinstance(given, str):
        given = _of_runs(Path(given), amplitude) if Path(given).is_dir() else _read(Path(given))
    theta, element = as_tensor("start", given).detach().cpu(), build_element(amplitude)
    parameters, size = element.parameters, size_of(element, elements)
    if theta.is_complex() or theta.shape not in ((), (size,), (1, size), (size, 1), (simulations, size)):
        raise InputError(
            f"start must be a real θ: one number, [{size}], or [{simulations}, {size}] with a row for each simulation; "
            f"got {theta.dtype} {list(theta.shape)}" + ". For ideal elements, θ is c.angle()" * theta.is_complex()
        )
    require_finite("start", theta)
    theta = (theta.reshape(-1, size) if theta.ndim else theta.expand(1, size)).double()
    feasible = FeasibleSet(parameters, theta)
    span, period = (
        feasible.spread([p.upper - p.lower for p in parameters]),
        feasible.spread([p.periodic for p in parameters]),
    )
    moved = (feasible.nearest(theta) - theta) / span
    ranges = " or ".join(
        f"{p.lower:g} to {p.upper:g}" + f" in {p.levels} levels" * bool(p.levels) for p in dict.fromkeys(parameters)
    )
    require_all(
        "start",
        theta,
        (moved - moved.round() * period).abs() <= ROUNDING,
        f"a setting that the elements can take, from {ranges}",
    )
    if (theta.abs() * period > 4 * span).any():
        warnings.warn(f"start goes round its range, {ranges}, more than four times; is it in degrees?", stacklevel=2)
    return Start(theta)
