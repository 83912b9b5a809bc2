"""The errors of channel estimates in a run. They are white and Gaussian, so a run need not draw the pilots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.channel.geometry import from_db
from zosga_torch.channel.realization import AnyLinks, CascadedRealization, Realization
from zosga_torch.channel.streams import Streams
from zosga_torch.replay.steps import StepNumber


def white_errors(channels: Tensor, deviation: Tensor, streams: Streams, purpose: int, step: StepNumber) -> Tensor:
    """Return independent errors of CN(0, deviation²), in the shape of channels `[P, B, ..., rows, columns]`."""
    settings, count, *own = channels.shape
    errors = streams.gaussian(purpose, step, settings * math.prod(own)).reshape(count, settings, *own)
    return torch.view_as_complex(torch.view_as_real(errors.transpose(0, 1)) * deviation[..., None])


def relative_deviation(channels: Tensor, error_db: float) -> Tensor:
    """Return √(ε ‖h_k‖² / M): an error's variance lies ε = `error_db` from the mean power of its row's entries."""
    return squared(channels).sum(-1, keepdim=True).sqrt() * math.sqrt(from_db(error_db) / channels.shape[-1])


def pilot_variances(noise: Sequence[float], pilot_power: float) -> list[float]:
    """Return each row's v = σ_p² / (P_p · rows), for orthogonal pilots with one symbol for each row."""
    return [of_row / (pilot_power * len(noise)) for of_row in noise]


@dataclass(frozen=True)
class EstimatedLinks:
    """Least-squares links. H is linear in the links, so they are the true ones plus links that hold only errors."""

    true: AnyLinks
    errors: CascadedRealization

    @classmethod
    def drawn(
        cls, true: Any, shape: Sequence[int], deviations: Tensor, streams: Streams, purpose: int, step: StepNumber
    ) -> "EstimatedLinks":
        """Add errors to links whose H is `[B, *shape]`. `deviations` `[1 + N, rows]` begins with the direct link's."""
        *bands, rows, columns = shape
        own = (*bands, len(deviations), rows, columns)
        white = streams.gaussian(purpose, step, math.prod(own)).unflatten(1, own)
        errors = (white * deviations[..., None]).flatten(-2)
        ones = torch.ones(*[1] * (errors.ndim - 1), true.elements, dtype=errors.dtype, device=streams.device)
        as_one_user = Realization(errors[..., :1, :], ones, errors[..., 1:, :], streams.backend)
        return cls(true, CascadedRealization(as_one_user, rows))

    @property
    def elements(self) -> int:
        return self.errors.elements

    def effective(self, c: Tensor) -> Tensor:
        return self.true.effective(c) + self.errors.effective(c)

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return self.true.gradient(c, d) + self.errors.gradient(c, d)
