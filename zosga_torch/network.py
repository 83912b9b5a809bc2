"""The box between the method and the objective: a realization and θ give the effective channel H."""

import copy
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.surface.circuit import Circuit, Site
from zosga_torch.surface.wiring import wiring_of


class Network:
    """Of a batch of B simulations. A method sets only the `tuned` surfaces, and the others keep their `start`."""

    def __init__(
        self, draw_channel: Callable[[], Channel], site: Site, element: Circuit, start: Tensor, tuned: Collection[str]
    ) -> None:
        self._draw_channel, self.traits, self.element, self.start = draw_channel, site.traits, element, start
        self._channel: Channel | None = None
        self.wiring, self.start_coefficients = wiring_of(element, site), self.coefficients(start)
        self.tuned_sizes = [elements for name, elements in site.surfaces.items() if name in tuned]
        self.tunes_all = len(self.tuned_sizes) == len(site.surfaces)
        is_tuned = np.repeat([name in tuned for name in site.surfaces], list(site.surfaces.values()))
        self._tuned, self._tuned_parameters = (
            torch.as_tensor(np.flatnonzero(mask), device=start.device)
            for mask in (is_tuned.repeat(element.width), np.tile(is_tuned[:: element.cell], len(element.parameters)))
        )

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            self._channel = self._draw_channel()
        return self._channel

    def release(self) -> None:
        """Free the fixed links, by far the largest part. They are drawn again when needed."""
        self._channel = None

    @property
    def data(self) -> dict[str, Tensor]:
        """What differs between simulations."""
        return self.channel.data | {"start": self.start_coefficients}

    def using(self, data: dict[str, Tensor]) -> "Network":
        other = self.over(self.channel.using(data))
        other.start_coefficients = data["start"]
        return other

    def over(self, channel: Channel) -> "Network":
        other = copy.copy(self)
        other._channel = channel  # noqa: SLF001
        return other

    def coefficients(self, theta: Tensor) -> Tensor:
        c = self.element.coefficients(theta)
        cells = theta.shape[-1] // len(self.element.parameters)
        expected = (*theta.shape[:-1], cells * self.element.cell * self.element.width)
        if not isinstance(c, Tensor) or c.shape != expected or c.dtype != theta.dtype.to_complex():
            found = f"{c.dtype} {list(c.shape)}" if isinstance(c, Tensor) else type(c).__name__
            raise InputError(f"amplitude: coefficients() must be [..., N] and complex in θ's precision; got {found}")
        return c.detach()

    @property
    def tuned_start(self) -> Tensor:
        return self.start[:, self._tuned_parameters]

    def whole_setting(self, theta: Tensor) -> Tensor:
        """θ `[B, S]` of all elements, from that of the tuned ones."""
        return self.start.index_copy(-1, self._tuned_parameters, theta.detach())

    def of_tuned(self, c: Tensor) -> Tensor:
        return c if self.tunes_all else c[..., self._tuned]

    def of_all(self, c: Tensor, others: Tensor | None = None) -> Tensor:
        """c `[..., B, N]` from that of the tuned elements. The `others` are by default at their start."""
        if self.tunes_all:
            return c
        others = self.start_coefficients if others is None else others
        return others.expand(*c.shape[:-1], -1).index_copy(-1, self._tuned, c)

    def realize(self, purpose: Purpose, clock: Clock) -> "Realization":
        return Realization(self, self.channel.detached(self.channel.links(purpose, clock)))

    def require_linear(self, method: str, instead: str = "zosga_adaptive") -> None:
        if not self.traits.is_linear:
            whose = "one with two bounces" if self.traits.bounces else "this scenario's"
            raise InputError(
                f"{method} needs an effective channel that is linear in c, and {whose} is not; use {instead}"
            )

    def require_differentiable(self, method: str) -> None:
        if not self.traits.is_differentiable:
            raise InputError(
                f"{method} differentiates this scenario's effective(c), and autograd does not give its slope; write it "
                "in torch without detaching, or use zosga_adaptive, which needs no derivative"
            )


class Realization(NamedTuple):
    network: Network
    links: Any

    def of_whole(self, c: Tensor) -> Tensor:
        """H `[P, B, ..., rows, columns]` for coefficients `[P, B, N]` of all elements."""
        return self.network.wiring.effective(self.network.channel, self.links, c)

    def effective(self, c: Tensor) -> Tensor:
        """The same for those of the tuned elements."""
        return self.of_whole(self.network.of_all(c))

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        """g = ∂F/∂conj(c) at the tuned elements' c `[B, N]`, for D `[B, ..., rows, columns]`."""
        network = self.network
        return network.of_tuned(network.wiring.gradient(network.channel, self.links, network.of_all(c), d))
