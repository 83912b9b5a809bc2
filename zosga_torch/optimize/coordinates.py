"""Coordinates in which a surface's setting has no constraints, so that a search may step anywhere."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from zosga_torch.arrays import real_product
from zosga_torch.objectives.ascent import Space
from zosga_torch.surface.feasible import Parameter, spacing_of
from zosga_torch.surface.ideal import phase_of
from zosga_torch.surface.model import ElementModel

INSIDE = 0.25
"""A bounded parameter has no gradient at its bound. An ascent starts so many radians from there."""
GRID = 32
"""The values of a parameter among which `near` chooses."""


class Coordinates(Space, ABC):
    """A step of 1 is about a radian of phase."""

    def __init__(self, element: ElementModel) -> None:
        self.element = element

    @abstractmethod
    def point_of(self, theta: Tensor) -> Tensor: ...

    @abstractmethod
    def theta_of(self, point: Tensor) -> Tensor:
        """Return θ. It may lie outside its period, and a discrete parameter between its levels."""

    @abstractmethod
    def near(self, phasors: Tensor) -> Tensor:
        """Return the point whose coefficients lie furthest along those of a plain surface, `[B, N]`."""

    @abstractmethod
    def coefficients(self, point: Tensor) -> Tensor: ...

    @abstractmethod
    def gradient(self, point: Tensor, g: Tensor) -> Tensor:
        """Return F's derivative in a step, from g = ∂F/∂conj(c)."""

    def inside(self, point: Tensor) -> Tensor:
        """Return a point nearby from which an ascent can leave in every direction."""
        return point


class Parameters(Coordinates):
    """Each parameter has a coordinate x. A periodic one is x times its scale, and a bounded one the sine of x.

    A discrete parameter is its own coordinate, and with `keeps_levels` has no gradient.
    """

    def __init__(self, element: ElementModel, keeps_levels: bool = True) -> None:
        super().__init__(element)
        self.parameters: Sequence[Parameter] = element.parameters
        self._keeps_levels = keeps_levels

    def _by_kind(self, x: Tensor) -> list[tuple[Parameter, Tensor]]:
        return list(zip(self.parameters, x.chunk(len(self.parameters), -1), strict=True))

    def point_of(self, theta: Tensor) -> Tensor:
        return torch.cat([_coordinate(parameter, part) for parameter, part in self._by_kind(theta)], -1)

    def _unfolded(self, point: Tensor) -> Tensor:
        return torch.cat([_value(parameter, part) for parameter, part in self._by_kind(point)], -1)

    def theta_of(self, point: Tensor) -> Tensor:
        return self.element.folded(self._unfolded(point))

    def coefficients(self, point: Tensor) -> Tensor:
        return self.element.coefficients(self._unfolded(point)).detach()

    def gradient(self, point: Tensor, g: Tensor) -> Tensor:
        in_theta = self.element.gradient_in_theta(self._unfolded(point), g).detach().chunk(len(self.parameters), -1)
        parts = []
        for (parameter, x), slope in zip(self._by_kind(point), in_theta, strict=True):
            is_fixed = parameter.levels and self._keeps_levels
            parts.append(torch.zeros_like(x) if is_fixed else slope * _derivative(parameter, x))
        return torch.cat(parts, -1)

    def inside(self, point: Tensor) -> Tensor:
        parts = []
        for parameter, x in self._by_kind(point):
            if _is_bounded(parameter):
                turn = _stretch(parameter)
                x = (x / turn).sin().asin().clamp(INSIDE - math.pi / 2, math.pi / 2 - INSIDE) * turn
            parts.append(x)
        return torch.cat(parts, -1)

    def near(self, phasors: Tensor) -> Tensor:
        """Try a grid of values for each kind of parameter in turn, with the others at their best so far."""
        best = [torch.zeros_like(phasors.real) + _grid(parameter)[-1] for parameter in self.element.parameters]
        for kind, parameter in enumerate(self.element.parameters):
            grid = phasors.real.new_tensor(_grid(parameter))[:, None, None]
            theta = torch.cat([0 * part + grid if i == kind else part + 0 * grid for i, part in enumerate(best)], -1)
            c = self.element.coefficients(theta).detach().unflatten(-1, (phasors.shape[-1], -1)).sum(-1)
            fits = real_product(c, phasors)
            best[kind] = torch.where(fits >= fits.amax(0), grid, parameter.lower).amax(0)
        return self.point_of(torch.cat(best, -1))


def _is_bounded(parameter: Parameter) -> bool:
    return not parameter.periodic and not parameter.levels


def _stretch(parameter: Parameter) -> float:
    """Return the coordinate that makes a radian of a bounded parameter's sine. Its steepest slope is then its scale."""
    return max(1.0, (parameter.upper - parameter.lower) / (2 * parameter.scale))


def _value(parameter: Parameter, x: Tensor) -> Tensor:
    if not _is_bounded(parameter):
        return x if parameter.levels else x * parameter.scale
    half = (parameter.upper - parameter.lower) / 2
    return parameter.lower + half + half * (x / _stretch(parameter)).sin()


def _derivative(parameter: Parameter, x: Tensor) -> Tensor | float:
    if not _is_bounded(parameter):
        return 1.0 if parameter.levels else parameter.scale
    return (parameter.upper - parameter.lower) / (2 * _stretch(parameter)) * (x / _stretch(parameter)).cos()


def _coordinate(parameter: Parameter, value: Tensor) -> Tensor:
    if not _is_bounded(parameter):
        return value if parameter.levels else value / parameter.scale
    half = (parameter.upper - parameter.lower) / 2
    return ((value - parameter.lower) / half - 1).clamp(-1, 1).asin() * _stretch(parameter)


def _grid(parameter: Parameter) -> list[float]:
    """Return at most `GRID` values that a parameter can take, in rising order."""
    levels = parameter.levels or GRID
    return [parameter.lower + i * spacing_of(parameter, levels) for i in range(0, levels, math.ceil(levels / GRID))]


class Phases(Parameters):
    """A surface with one free phase for each element."""

    def near(self, phasors: Tensor) -> Tensor:
        return phase_of(phasors)


class Amplitudes(Parameters):
    """Phases and amplitudes. An amplitude may pass through 0, where its phase would have no gradient."""

    def __init__(self, element: ElementModel) -> None:
        super().__init__(element)
        self.parameters = (Parameter(), Parameter(-1.0, 1.0, periodic=False))

    def near(self, phasors: Tensor) -> Tensor:
        phase = phase_of(phasors)
        return torch.cat([phase, torch.zeros_like(phase) + math.pi / 2], -1)


class Splits(Parameters):
    """A STAR surface. Its split runs free, as it would be stranded at a bound, and is folded back at the end."""

    def __init__(self, element: ElementModel, keeps_levels: bool = True) -> None:
        super().__init__(element, keeps_levels)
        self.parameters = (*element.parameters[:2], Parameter())

    def theta_of(self, point: Tensor) -> Tensor:
        front, back, split = point.chunk(3, -1)
        return self.element.folded(torch.cat([front, back, torch.atan2(split.sin(), split.cos())], -1))

    def near(self, phasors: Tensor) -> Tensor:
        """Here `phasors` has both sides of each element, `[B, 2N]`. Each side keeps half the energy."""
        front = phase_of(phasors[..., 0::2])
        return torch.cat([front, phase_of(phasors[..., 1::2]), torch.zeros_like(front) + math.pi / 4], -1)
