"""`Deployment`, through which every method's setting passes, and the methods that learn nothing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.checks import InputError
from zosga_torch.methods.method import Method
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.optimize.budget import share_within_budget
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.catalogue import ROUNDING_BITS
from zosga_torch.surface.ideal import UnitAmplitude
from zosga_torch.surface.network import Network


class FixedSetting(Method):
    """θ stays at its start."""

    traceable = True
    learning_steps = 0


Deployed = tuple[Tensor, Tensor | None]
"""Coefficients, and the precoder if that was found together with them."""


class Deployment:
    """How a method's setting meets a realization in a run. By default it is static, and the same for all."""

    is_static = True
    channels_per_block = 1
    """The effective channels that it must measure in each coherence block."""
    needs_links = False
    """Whether it works from the links, which pilots must then estimate, and not from one H."""
    working_entries = 0
    """The real numbers that it holds for one simulation, beyond a few settings."""
    has_roundings = True
    """Whether its settings can be rounded to coarse control."""

    def in_step(self, network: Network, links: Any, downlink: Downlink, schedule: State, c: Tensor) -> Deployed:
        """Return the tuned elements' c `[P, B, N]` that a step measures. `c` is that of the method's settings."""
        return c, None

    def scored(self, network: Network, links: Any, downlink: Downlink, schedule: State, c: Tensor) -> Deployed:
        """Return what is scored in place of c `[P, B, N]`: the start's, the result's, and that of its roundings.

        A precoder is that of the result.
        """
        return c, None

    def reported(self, network: Network, c: Tensor) -> Tensor:
        """Return `Result.coefficients`, from those of the learned θ."""
        return c


class PerRealizationMethod(FixedSetting, Deployment, ABC):
    """A method that has no θ, and sets c for each realization."""

    is_static = False

    @abstractmethod
    def coefficients_for(
        self, network: Network, links: Any, downlink: Downlink, start: Tensor, bits: Sequence[int] = ()
    ) -> tuple[list[Tensor], Tensor | None]:
        """Return the tuned elements' c `[B, N]` for one realization, and then its rounding to each number of `bits`.

        `start` is their c at the random start. Beside them is the first one's precoder, if the method finds that too.
        """

    def feasible(self, network: Network, links: Any, downlink: Downlink, c: Tensor) -> Tensor:
        """Return c `[B, N]`, scaled down to an active surface's budget if there is one."""
        if not isinstance(network.element, AdjustableGains):
            return c
        return c * share_within_budget(SurfaceProblem(network, links, self.context.objective, downlink), c)

    def in_step(self, network: Network, links: Any, downlink: Downlink, schedule: State, c: Tensor) -> Deployed:
        downlink = self.context.objective.scheduled(downlink, schedule)
        own, precoder = self.coefficients_for(network, links, downlink, c[0])
        return own[0][None], precoder

    def scored(self, network: Network, links: Any, downlink: Downlink, schedule: State, c: Tensor) -> Deployed:
        def downlink_of(setting: int) -> Downlink:
            return self.context.objective.scheduled(downlink, {name: x[setting] for name, x in schedule.items()})

        start = self.feasible(network, links, downlink_of(0), c[0])[None]
        if len(c) == 1:
            return start, None
        own, precoder = self.coefficients_for(
            network, links, downlink_of(1), network.of_tuned(c[0]), ROUNDING_BITS[: len(c) - 2]
        )
        return torch.cat([start, network.of_all(torch.stack(own), c[1:])]), precoder

    def reported(self, network: Network, c: Tensor) -> Tensor:
        return c * math.nan


class NoIrs(PerRealizationMethod):
    """The direct link alone: c = 0."""

    def check_network(self, network: Network) -> None:
        if not network.traits.can_be_off:
            raise InputError(
                "no_irs sets c = 0, and this scenario's effective(c) is not finite or not continuous there; for the "
                "direct link alone, give a model without the surface"
            )

    def coefficients_for(
        self, network: Network, links: Any, downlink: Downlink, start: Tensor, bits: Sequence[int] = ()
    ) -> tuple[list[Tensor], Tensor | None]:
        return [start * 0] * (1 + len(bits)), None

    def reported(self, network: Network, c: Tensor) -> Tensor:
        return c * (0 if network.tunes_all else math.nan)


def ideal_element(name: str, network: Network) -> UnitAmplitude:
    """Return the network's element model, and refuse one on which the method `name` cannot set any phase freely."""
    if not isinstance(network.element, UnitAmplitude):
        raise InputError(
            f"{name} sets one phase for each element, freely, so it needs surface=unit, adjustable, discrete or "
            "active; for a static setting of this surface that knows the model, use first_order"
        )
    return network.element
