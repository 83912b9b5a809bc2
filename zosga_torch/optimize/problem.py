"""The objective of one realization, as a function of the surface's coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.realization import AnyLinks
from zosga_torch.objectives.ascent import Climb, Found, Limits, climb
from zosga_torch.objectives.catalogue import POWER_UNIT
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective, is_searched
from zosga_torch.optimize.coordinates import Coordinates
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Precoding
from zosga_torch.surface.surfaces import Surfaces

DECIBELS_PER_NEPER = 4.343
THOROUGH = WmmseOptions(iterations=60, tol=1e-6)
"""WMMSE for a setting that has been found, and for the random one that it is compared with."""
QUICK = WmmseOptions(iterations=10)


class SurfaceProblem(NamedTuple):
    """F(c) for B realizations. The objective finds the precoder at each c, so its D gives the gradient."""

    surfaces: Surfaces
    links: AnyLinks
    objective: Objective
    downlink: Downlink

    def quick(self) -> "SurfaceProblem":
        """Return the problem to climb on. A run's own WMMSE settings stay as they are."""
        is_thorough = self.downlink.options == THOROUGH
        return self._replace(downlink=self.downlink._replace(options=QUICK)) if is_thorough else self

    def channel(self, c: Tensor) -> Tensor:
        return self.surfaces.effective(self.links, c[None])[0]

    def solve(self, c: Tensor) -> Precoding:
        h = self.channel(c)
        extra = self.downlink.extra_receivers - self.objective.extra_receivers
        if not extra:
            return self.objective.solve(h, self.downlink)
        solution = self.objective.solve(*self.downlink.without_extras(h))  # it stands in for one that has extra rows
        return solution._replace(d=torch.cat([solution.d, torch.zeros_like(h[..., -extra:, :])], -2))

    def shaped(self, entries: Tensor, h: Tensor) -> Tensor:
        """Return a searched W in the shape that the objective gives its own."""
        w = entries.reshape(*h.shape[:-2], h.shape[-1], -1)
        if self.downlink.user_antennas == 1 or is_searched(self.objective):
            return w
        return w.unflatten(-1, (self.downlink.users(h.shape[-2]), -1)).movedim(-2, -3)

    def value(self, c: Tensor) -> Tensor:
        return self.solve(c).sum_rate

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return self.surfaces.gradient(self.links, c, d)

    def value_and_gradient(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """Return F `[B]` and g = ∂F/∂conj(c)."""
        solution = self.solve(c)
        return solution.sum_rate, self.gradient(c, solution.d)

    def size_of(self, value: Tensor) -> Tensor:
        """Return what a relative change of F refers to: F itself, or if it is in dBm, the power."""
        if self.objective.utility_unit == POWER_UNIT:
            return torch.zeros_like(value) + DECIBELS_PER_NEPER
        return value.abs()


def ascend(problem: SurfaceProblem, coordinates: Coordinates, first_point: Tensor, limits: Limits) -> Found:
    """Climb F from a point, until it has converged."""
    first_point = coordinates.inside(first_point)
    first_value, first_g = problem.value_and_gradient(coordinates.coefficients(first_point))
    first_gradient = coordinates.gradient(first_point, first_g)
    # With this unit for the gradient, its squares stay within single precision at any SNR.
    unit = positive(coordinates.length(first_gradient))

    def slope(point: Tensor) -> tuple[Tensor, Tensor]:
        value, g = problem.value_and_gradient(coordinates.coefficients(point))
        return value, coordinates.gradient(point, g) / unit

    first = Climb.at(first_value, first_point, first_gradient / unit)
    last = climb(slope, coordinates, first, limits.iterations, lambda value: limits.tol * problem.size_of(value))
    return Found(last.value, last.point, last.rounds)
