"""The box between the method and the objective: a realization and θ give the effective channel H."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel, Traits
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.surface.elements import ElementModel


class Network:
    """Of a batch of B simulations. A method sets only the `tuned` elements, and the others keep their `start`."""

    def __init__(
        self,
        draw_channel: Callable[[], Channel],
        traits: Traits,
        element: ElementModel,
        start: Tensor,
        tuned: Sequence[int],
    ) -> None:
        self._draw_channel, self.traits, self.element, self.start = draw_channel, traits, element, start
        self._channel: Channel | None = None
        self.start_coefficients = self.coefficients(start)
        elements, kinds = self.start_coefficients.shape[-1], len(element.parameters)
        self.tunes_all, self._tuned = len(tuned) == elements, torch.tensor(tuned, device=start.device)
        self._tuned_parameters = torch.cat([self._tuned + kind * elements for kind in range(kinds)])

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
        expected = (*theta.shape[:-1], theta.shape[-1] // len(self.element.parameters))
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
            raise InputError(
                f"{method} needs an effective channel that is linear in c, and this scenario's is not; use {instead}"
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
        """H `[P, B, rows, columns]` for coefficients `[P, B, N]` of all elements."""
        return self.network.channel.effective(self.links, c)

    def effective(self, c: Tensor) -> Tensor:
        """The same for those of the tuned elements."""
        return self.of_whole(self.network.of_all(c))

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        """g = ∂F/∂conj(c) at the tuned elements' c `[B, N]`, for D `[B, rows, columns]`."""
        return self.network.of_tuned(self.network.channel.gradient(self.links, self.network.of_all(c), d))
