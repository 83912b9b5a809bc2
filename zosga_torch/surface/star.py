"""A surface that transmits and reflects at once (STAR), by splitting each element's energy."""

import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.checks import InputError, require_count
from zosga_torch.surface.catalogue import MOST_BITS
from zosga_torch.surface.feasible import Parameter
from zosga_torch.surface.ideal import phasor, times_j
from zosga_torch.surface.model import ElementModel, Surroundings


def _interleaved(front: Tensor, back: Tensor) -> Tensor:
    return torch.stack([front, back], -1).flatten(-2)


class Star(ElementModel):
    """θ is φ_r, φ_t and the split ψ. c is cos ψ exp(jφ_r) towards the front, and sin ψ exp(jφ_t) towards the back.

    With `bits`, both phases are discrete, and the split stays continuous.
    """

    traceable = True
    reaches_behind = True
    probe_narrowing = 0.2  # the split scales what both phases do
    _backend = "torch"
    _is_behind: Tensor  # a mask of H's rows, which `placed_in` sets

    def __init__(self, bits: int | None = None) -> None:
        if bits is not None:
            require_count("bits", bits, most=MOST_BITS)
        phase = Parameter(levels=None if bits is None else 2**bits)
        self.parameters = (phase, phase, Parameter(0.0, math.pi / 2, periodic=False, step_size=0.1))

    def placed_in(self, surroundings: Surroundings) -> ElementModel:
        surroundings.require_one_bounce("star", "the surfaces have no sides towards each other")
        if not surroundings.traits.is_linear:
            raise InputError(
                "surface=star needs an effective channel that is linear in c, and this one is not; model "
                "both sides within it instead"
            )
        self._backend = surroundings.backend
        self._is_behind = surroundings.rows_behind()
        return self

    def start(self, uniform: Tensor) -> Tensor:
        front, back, split = super().start(uniform).chunk(3, -1)
        return torch.cat([front, back, torch.full_like(split, math.pi / 4)], -1)

    def _factors(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return exp(jφ_r), exp(jφ_t), cos ψ and sin ψ."""
        front, back, of_split = phasor(theta, self._backend).chunk(3, -1)
        return front, back, of_split.real, of_split.imag

    def coefficients(self, theta: Tensor) -> Tensor:
        front, back, cos, sin = self._factors(theta)
        return _interleaved(front * cos, back * sin)

    def derivative(self, theta: Tensor) -> Tensor:
        front, back, cos, sin = self._factors(theta)
        zero = torch.zeros_like(front)
        dc_dfront = _interleaved(times_j(front) * cos, zero)
        dc_dback = _interleaved(zero, times_j(back) * sin)
        dc_dsplit = _interleaved(-front * sin, back * cos)
        return torch.cat([dc_dfront, dc_dback, dc_dsplit], -1)

    def folded(self, theta: Tensor) -> Tensor:
        front, back, split = theta.chunk(3, -1)
        back = torch.where(split < 0, back + math.pi, back)
        split = split.abs()
        is_past = split > math.pi / 2
        front = torch.where(is_past, front + math.pi, front)
        split = torch.where(is_past, math.pi - split, split)
        return torch.cat([front, back, split], -1)

    def effective(self, links: Any, c: Tensor) -> Tensor:
        # The two sides go through the links as two settings, along the first axis.
        front, back = links.effective(torch.cat([c[..., 0::2], c[..., 1::2]])).chunk(2)
        return torch.where(self._is_behind, back, front)

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        of_front = links.gradient(c[..., 0::2], d.masked_fill(self._is_behind, 0))
        of_back = links.gradient(c[..., 1::2], d.masked_fill(~self._is_behind, 0))
        return _interleaved(of_front, of_back)
