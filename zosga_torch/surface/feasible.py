"""The feasible set of θ, and its projection Π.

The kernel project.h computes `wrap_or_clip` too, and is checked against it at first use.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, kernel_for
from zosga_torch.kernels.signature import PROBLEMS, REAL, Signature, reads, shares, writes

PROJECT = Signature(
    "project",
    bounds=shares(REAL, "kinds", 3),
    theta=reads(REAL, "settings", PROBLEMS, "kinds", "elements"),
    projected=writes(REAL, "settings", PROBLEMS, "kinds", "elements"),
)


@dataclass(frozen=True)
class Parameter:
    """One kind of real parameter that every element of a surface has. The default is a phase."""

    lower: float = -math.pi
    upper: float = math.pi
    periodic: bool = True
    """Wrap into [lower, upper), or else clip."""
    step_size: float = 0.4
    """η₀ of the paper's rule."""
    scale: float = 1.0
    """The change that moves the reflection coefficient about as far as one radian of phase. μ counts these."""
    levels: int | None = None
    """For a discrete control, how many evenly spaced values it takes: from `lower` round a period, or else from
    `lower` to `upper`. An on/off control is `Parameter(0, 1, periodic=False, levels=2)`."""

    def __post_init__(self) -> None:
        require_number("a parameter's lower", self.lower)
        require_number("a parameter's upper", self.upper)
        require_positive("a parameter's upper - lower", self.upper - self.lower)
        require_positive("a parameter's step_size", self.step_size)
        require_positive("a parameter's scale", self.scale)
        if self.levels is not None:
            require_count("a parameter's levels", self.levels, least=2, most=2**16)


def spacing_of(parameter: Parameter, levels: int) -> float:
    """Return the gap between `levels` evenly spaced values: round a period, or else from end to end."""
    return (parameter.upper - parameter.lower) / (levels if parameter.periodic else levels - 1)


def nearest_level(parameter: Parameter, values: Tensor, levels: int, lift: float = 0.0) -> Tensor:
    """Return the nearest of `levels` evenly spaced values. The values count as `lift` spacings higher than they are."""
    spacing = spacing_of(parameter, levels)
    index = (values - parameter.lower) / spacing
    if lift:
        index = index + lift
    index = index.round()
    if parameter.periodic:
        turns = ((index - (levels - 1) / 2) / levels).round()
        return parameter.lower + (index - turns * levels) * spacing
    return parameter.lower + index.clamp(0, levels - 1) * spacing


def snap(parameters: Sequence[Parameter], theta: Tensor) -> Tensor:
    """Return θ `[..., S]` with each discrete parameter at its nearest level."""
    if not any(p.levels for p in parameters):
        return theta
    parts = zip(parameters, theta.chunk(len(parameters), -1), strict=True)
    return torch.cat([nearest_level(p, part, p.levels) if p.levels else part for p, part in parts], -1)


class FeasibleSet:
    """The settings that exist. θ `[..., S]` holds the first kind of parameter for all elements, then the second."""

    def __init__(self, parameters: Sequence[Parameter], like: Tensor, backend: str = "torch") -> None:
        if not parameters or like.shape[-1] % len(parameters):
            raise InputError(
                f"theta's last axis ({like.shape[-1]}) must be a multiple of the {len(parameters)} parameters"
            )
        self.parameters = tuple(parameters)
        self.elements = like.shape[-1] // len(parameters)
        self.is_discrete = any(p.levels for p in parameters)
        self.backend = backend
        self.bounds = like.new_tensor([[p.lower, p.upper, p.upper - p.lower if p.periodic else 0] for p in parameters])
        """`[kinds, 3]`: the lower end, the upper end, and the period or 0."""

    def for_each_element(self, values: Sequence[float]) -> Tensor:
        """Return `[S]` from one value for each kind of parameter."""
        return self.bounds.new_tensor(values).repeat_interleave(self.elements)

    def step_sizes(self, first: float | None) -> tuple[float, Tensor]:
        """Return η₀ of the first kind of parameter, and every parameter's step `[S]` as a multiple of it."""
        defaults = [parameter.step_size for parameter in self.parameters]
        if first is not None:
            require_positive("step_size", first)
        return first or defaults[0], self.for_each_element([value / defaults[0] for value in defaults])

    def scales(self) -> Tensor:
        return self.for_each_element([parameter.scale for parameter in self.parameters])

    def project(self, theta: Tensor) -> Tensor:
        """Return Π(θ), `[..., S]`: within its range, and with each discrete parameter at its nearest level."""
        return snap(self.parameters, self.wrap_or_clip(theta))

    def wrap_or_clip(self, theta: Tensor) -> Tensor:
        """Wrap each periodic parameter into [lower, upper), and clip each other one to its range."""
        bounds = self.bounds
        if self._fits_kernel(theta):
            kernel = kernel_for(Build(PROJECT, bounds.dtype), check_project, self.backend, bounds.device, theta)
            if kernel:
                return _launch(kernel, self, theta)
        lower, upper, period = bounds.repeat_interleave(self.elements, 0).T
        turns = ((theta - lower) / (upper - lower)).floor()
        wrapped = theta - turns * period
        wrapped = torch.where((wrapped >= upper) & (period > 0), lower, wrapped)  # rounding can land on the open end
        # theta - theta turns an infinite move into NaN, which the run reports; clipping would hide it.
        return wrapped.clamp(lower, upper) + (theta - theta)

    def _fits_kernel(self, theta: Tensor) -> bool:
        if not isinstance(theta, Tensor) or theta.dtype != self.bounds.dtype or theta.device != self.bounds.device:
            return False
        return theta.numel() > 0 and theta.shape[-1:] == (self.elements * len(self.parameters),)


def as_kernel_rows(theta: Tensor, kinds: int) -> Tensor:
    """Return θ as the kernels take it, `[settings, problems, kinds, elements]`."""
    problems = theta.shape[-2] if theta.ndim > 1 else 1
    return theta.reshape(math.prod(theta.shape[:-2]), problems, kinds, theta.shape[-1] // kinds)


def _launch(kernel: Kernel, feasible: FeasibleSet, theta: Tensor) -> Tensor:
    rows = as_kernel_rows(theta, len(feasible.parameters))
    return kernel(rows.shape[1], bounds=feasible.bounds, theta=rows)[0].view(theta.shape)


def check_project(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    theta = 6 * check_values(kernel, 2, CHECKED_PROBLEMS, 74)
    feasible = FeasibleSet([Parameter(), Parameter(-2, 3, periodic=False)], theta)
    yield _launch(kernel, feasible, theta), feasible.wrap_or_clip(theta)
