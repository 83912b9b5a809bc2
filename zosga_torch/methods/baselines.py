"""The methods that learn nothing: θ stays at its start, or c is set anew for each realization."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.methods.method import Method
from zosga_torch.network import Network
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.search.budget import share_within_budget
from zosga_torch.search.problem import Problem
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.ideal import UnitAmplitude


class FixedSetting(Method):
    """θ stays at its start."""

    traceable = True
    learning_steps = 0


class PerRealizationMethod(FixedSetting, ABC):
    """A method that has no θ, and sets c for each realization."""

    channels_per_block = 1
    """The effective channels that it must measure in each coherence block."""

    needs_links = False
    """Whether it works from the links, which pilots must then estimate, and not from one H."""

    working_entries = 0
    """The real numbers that it holds for one simulation, beyond a few settings."""

    has_roundings = True
    """Whether its settings can be rounded to coarse control."""

    @abstractmethod
    def coefficients_for(
        self, network: Network, links: Any, downlink: Downlink, start: Tensor, bits: Sequence[int] = ()
    ) -> list[Tensor]:
        """Return the tuned elements' c `[B, N]` for one realization, and then its rounding to each number of `bits`.

        `start` is their c at the random start.
        """

    def feasible(self, network: Network, links: Any, downlink: Downlink, c: Tensor) -> Tensor:
        """Return c `[B, N]`, scaled down to an active surface's budget if there is one."""
        if not isinstance(network.element, AdjustableGains):
            return c
        return c * share_within_budget(Problem(network, links, self.context.objective, downlink), c)

    def reported(self, network: Network, start: Tensor) -> Tensor:
        """Return `Result.coefficients`, from those of the start."""
        return start * math.nan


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
    ) -> list[Tensor]:
        return [start * 0] * (1 + len(bits))

    def reported(self, network: Network, start: Tensor) -> Tensor:
        return start * (0 if network.tunes_all else math.nan)


def ideal_element(name: str, network: Network) -> UnitAmplitude:
    """Return the network's element model, and refuse one on which the method `name` cannot set any phase freely."""
    if not isinstance(network.element, UnitAmplitude):
        raise InputError(
            f"{name} sets one phase for each element, freely, so it needs surface=unit, adjustable, discrete or "
            "active; for a static setting of this surface that knows the model, use first_order"
        )
    return network.element
