"""A start of the user's own."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import as_tensor, require_all, require_finite
from zosga_torch.checks import InputError
from zosga_torch.settings.keys import LIVE_PREFIX
from zosga_torch.storage.array_file import ArrayFile
from zosga_torch.storage.folder import RESULTS
from zosga_torch.surface.feasible import FeasibleSet, Parameter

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
    with ArrayFile(path / RESULTS if path.is_dir() else path) as file:
        name = file.choose("theta" if file.find("theta") else None, "a variable named theta")
        return file.load(name)


def read_start(given: Any, parameters: tuple[Parameter, ...], elements: int, simulations: int) -> Start:
    if isinstance(given, str) and given.startswith(LIVE_PREFIX):
        raise InputError("start was an array in Python, and its checkpoint is gone; give it again, as start=THETA")
    theta = as_tensor("start", _read(Path(given)) if isinstance(given, str | os.PathLike) else given).detach().cpu()
    size = len(parameters) * elements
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
    ranges = " or ".join(f"{p.lower:g} to {p.upper:g}" + f" in {p.levels} levels" * bool(p.levels) for p in parameters)
    require_all(
        "start",
        theta,
        (moved - moved.round() * period).abs() <= ROUNDING,
        f"a setting that the elements can take, from {ranges}",
    )
    if (theta.abs() * period > 4 * span).any():
        warnings.warn(f"start goes round its range, {ranges}, more than four times; is it in degrees?", stacklevel=2)
    return Start(theta)
