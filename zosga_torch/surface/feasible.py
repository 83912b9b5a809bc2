"""The feasible set of θ and its projection Π.

The kernel project.h computes the same, and is checked against this file at first use.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.checks import InputError, require_count, require_number, require_positive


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


def nearest(parameter: Parameter, values: Tensor, levels: int, lift: float = 0.0) -> Tensor:
    """The nearest of `levels` evenly spaced values: from the lower end round a period, or else from end to end.

    The values count as `lift` spacings higher than they are.
    """
    spacing = (parameter.upper - parameter.lower) / (levels if parameter.periodic else levels - 1)
    index = (values - parameter.lower) / spacing
    index = (index + lift if lift else index).round()
    index = (
        index - ((index - (levels - 1) / 2) / levels).round() * levels
        if parameter.periodic
        else index.clamp(0, levels - 1)
    )
    return parameter.lower + index * spacing


def snap(parameters: Sequence[Parameter], theta: Tensor) -> Tensor:
    """θ `[..., S]` with each discrete parameter at its nearest level."""
    if not any(p.levels for p in parameters):
        return theta
    parts = zip(parameters, theta.chunk(len(parameters), -1), strict=True)
    return torch.cat([nearest(p, part, p.levels) if p.levels else part for p, part in parts], -1)


class FeasibleSet:
    """θ `[..., S]` holds the first kind of parameter for all elements, then the second, and so on."""

    def __init__(self, parameters: Sequence[Parameter], like: Tensor) -> None:
        if not parameters or like.shape[-1] % len(parameters):
            raise InputError(
                f"theta's last axis ({like.shape[-1]}) must be a multiple of the {len(parameters)} parameters"
            )
        self.parameters, self.elements = tuple(parameters), like.shape[-1] // len(parameters)
        self.bounds = like.new_tensor([[p.lower, p.upper, (p.upper - p.lower) * p.periodic] for p in parameters])
        """`[kinds, 3]`: the lower end, the upper end, and the period or 0."""

    def of_elements(self, elements: int) -> "FeasibleSet":
        other = copy.copy(self)
        other.elements = elements
        return other

    def spread(self, values: Sequence[float]) -> Tensor:
        """`[S]` from one value for each kind of parameter."""
        return self.bounds.new_tensor(values).repeat_interleave(self.elements)

    def step_sizes(self, first: float | None) -> tuple[float, Tensor]:
        """η₀ of the first kind of parameter, and every parameter's step `[S]` as a multiple of it."""
        defaults = [parameter.step_size for parameter in self.parameters]
        if first is not None:
            require_positive("step_size", first)
        return first or defaults[0], self.spread([value / defaults[0] for value in defaults])

    def scales(self) -> Tensor:
        return self.spread([parameter.scale for parameter in self.parameters])

    def require_continuous(self, method: str) -> None:
        if any(parameter.levels for parameter in self.parameters):
            raise InputError(
                f"{method} takes steps that are too small to reach another level of a discrete surface; use "
                "response_fit (ResponseFit), or learn on a continuous surface and round the result"
            )

    def nearest(self, theta: Tensor) -> Tensor:
        """Π(θ), with each discrete parameter at its nearest level."""
        return snap(self.parameters, self.project(theta))

    def project(self, theta: Tensor) -> Tensor:
        """Π(θ), `[..., S]`: a periodic parameter wraps into [lower, upper), and another is clipped to its range."""
        lower, upper, period = self.bounds.repeat_interleave(self.elements, 0).T
        turns = ((theta - lower) / (upper - lower)).floor()
        wrapped = theta - turns * period
        wrapped = torch.where((wrapped >= upper) & (period > 0), lower, wrapped)  # rounding can land on the open end
        # theta - theta turns an infinite move into NaN, which the run reports; clipping would hide it.
        return wrapped.clamp(lower, upper) + (theta - theta)
