"""The baseline with instantaneous channel state information: the best surface and precoder for each realization."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.checks import require_count
from zosga_torch.methods.baselines import PerRealizationMethod
from zosga_torch.methods.context import network_of
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import with_nan
from zosga_torch.optimize.joint import search_for
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.surface.connected import Connected
from zosga_torch.surface.network import Network

MOST_ROUNDS = 1000
MOST_RESTARTS = 16
"""A recording holds each of them."""


def _unknown_gains(network: Network) -> int:
    """Return the paths that make up one entry of H. To tell them apart takes as many measurements."""
    counts = [size * (network.element.group_size + 1) // 2 for size in network.tuned_sizes]
    via_two = sum(a * b for a, b in itertools.combinations(counts, 2)) if network.traits.bounces else 0
    return 1 + sum(counts) + via_two


class Instantaneous(PerRealizationMethod):
    """The method that knows the links of every realization: the true ones, or their estimates from pilots."""

    needs_links = True

    def __init__(
        self, theta: Array, power: Array, noise: Array, *, rounds: int | None, restarts: int, **common: Any
    ) -> None:
        super().__init__(theta, power, noise, **common)
        if rounds is not None:
            require_count("rounds", rounds, most=MOST_ROUNDS)
        require_count("restarts", restarts, most=MOST_RESTARTS)
        network = network_of(self)
        limits = Limits() if rounds is None else Limits(iterations=rounds)
        self._knows_h = self.context.defaults.precodes_for_links
        self._search = search_for(self.context.objective, network, sum(network.tuned_sizes), limits, self._knows_h)
        thetas = [self._search.random_theta(self.context.streams.seed, number) for number in range(restarts)]
        self._first_points = [self._search.coordinates.point_of(theta) for theta in thetas]
        self.working_entries = self._search.entries
        self.has_roundings = not isinstance(network.element, Connected)  # its phases would take a decomposition
        self.channels_per_block = _unknown_gains(network)

    def check_network(self, network: Network) -> None:
        network.require_differentiable("instantaneous")

    def coefficients_for(
        self, network: Network, links: Any, downlink: Downlink, start: Tensor, bits: Sequence[int] = ()
    ) -> tuple[list[Tensor], Tensor | None]:
        problem = SurfaceProblem(network, links, self.context.objective, downlink)
        element = network.element
        search = self._search
        for_all = torch.zeros_like(start.real[:, :1])
        best = search(problem, self._first_points[0] + for_all, is_local=False)
        for point in self._first_points[1:]:
            best = best.or_better(search(problem, point + for_all, is_local=False))
        point, entries = search.split(best.point)
        c = search.coordinates.coefficients(point)
        if entries is not None:
            c = with_nan(c, best.value)
        precoder = problem.shaped(entries, problem.channel(c)) if entries is not None and self._knows_h else None
        if not bits or not self.has_roundings:
            return [c] * (1 + len(bits)), precoder
        theta = search.coordinates.theta_of(point)
        rounded = [self.feasible(network, links, downlink, element.rounded(theta, each).detach()) for each in bits]
        return [c, *rounded], precoder
