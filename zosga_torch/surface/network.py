"""`Network`: the channel and the surfaces of a run together. A realization and θ give the effective channel H."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.model import Channel, ChannelModel
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.channel.traits import Traits
from zosga_torch.replay.steps import StepNumber
from zosga_torch.surface.model import ElementModel, Surroundings
from zosga_torch.surface.surfaces import Surfaces


class Network(Surfaces):
    """The channel and the surfaces of B simulations. A method sets the `tuned` surfaces only."""

    def __init__(
        self,
        model: ChannelModel,
        streams: Streams,
        element: ElementModel,
        surroundings: Surroundings,
        start: Tensor,
        tuned: Collection[str],
    ) -> None:
        super().__init__(element, surroundings)
        self.model = model
        self._streams = streams
        self._channel: Channel | None = None
        self.start = start
        """θ `[B, S]` of all elements."""
        self.start_coefficients = self.coefficients(start)
        surfaces = surroundings.surfaces
        self.width = self.start_coefficients.shape[-1] // sum(surfaces.values())
        """The number of coefficients that each element has."""
        self.tuned_sizes = [elements for name, elements in surfaces.items() if name in tuned]
        self.tunes_all = len(self.tuned_sizes) == len(surfaces)
        is_tuned = np.repeat([name in tuned for name in surfaces], list(surfaces.values()))
        self.is_tuned = is_tuned
        """Of each element."""
        of_parameters = np.tile(is_tuned[:: element.group_size], len(element.parameters))
        self._tuned_coefficients = torch.as_tensor(np.flatnonzero(is_tuned.repeat(self.width)), device=start.device)
        self._tuned_parameters = torch.as_tensor(np.flatnonzero(of_parameters), device=start.device)

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            self._channel = Channel(self.model, self._streams)
        return self._channel

    def release(self) -> None:
        """Free the fixed links, by far the largest part. They are drawn again when needed."""
        self._channel = None

    @property
    def data(self) -> dict[str, Tensor]:
        """What differs between simulations, and stays the same from step to step."""
        return {f"channel.{name}": x for name, x in self.channel.data.items()} | {
            "network.start": self.start_coefficients
        }

    def with_data(self, data: dict[str, Tensor]) -> "Network":
        other = self.with_channel(self.channel.with_data({name: data[f"channel.{name}"] for name in self.channel.data}))
        other.start_coefficients = data["network.start"]
        return other

    def with_channel(self, channel: Channel) -> "Network":
        other = copy.copy(self)
        other._channel = channel  # noqa: SLF001
        return other

    @property
    def tuned_start(self) -> Tensor:
        return self.start[:, self._tuned_parameters]

    def whole_setting(self, theta: Tensor) -> Tensor:
        """Return θ `[B, S]` of all elements, from that of the tuned ones."""
        return self.start.index_copy(-1, self._tuned_parameters, theta.detach())

    def of_tuned(self, c: Tensor) -> Tensor:
        """Return the tuned elements' part of c."""
        return c if self.tunes_all else c[..., self._tuned_coefficients]

    def of_all(self, c: Tensor, others: Tensor | None = None) -> Tensor:
        """Return c `[..., B, N]` from that of the tuned elements. The `others` are by default at their start."""
        if self.tunes_all:
            return c
        if others is None:
            others = self.start_coefficients
        return others.expand(*c.shape[:-1], -1).index_copy(-1, self._tuned_coefficients, c)

    def realize(self, purpose: Purpose, counter: StepNumber, step: StepNumber = None) -> Any:
        """Return one realization's links. They are detached, as a user's model may require grad."""
        return self.channel.realize(purpose, counter, step).detached()

    def effective(self, links: Any, c: Tensor) -> Tensor:
        """Return H `[P, B, ..., rows, columns]` for the tuned elements' coefficients `[P, B, N]`."""
        return self.effective_of_all(links, self.of_all(c))

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """Return g = ∂F/∂conj(c) at the tuned elements' c `[B, N]`, for D `[B, ..., rows, columns]`."""
        return self.of_tuned(super().gradient(links, self.of_all(c), d))

    def traits_by_trial(self) -> Traits:
        """Return what holds of H as a function of c, for an element model with an `effective` of the user's own."""
        return self.traits_on(self.realize(Purpose.LEARNING, 0), self.start_coefficients, self.width)
