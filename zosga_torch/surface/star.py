"""A surface that transmits and reflects at once (STAR), by splitting each element's energy."""

import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.checks import InputError
from zosga_torch.surface.circuit import Circuit, Site
from zosga_torch.surface.elements import turned
from zosga_torch.surface.feasible import Parameter
from zosga_torch.surface.fused import fused_phasor
from zosga_torch.surface.wiring import rows_behind


def _sides(front: Tensor, back: Tensor) -> Tensor:
    return torch.stack([front, back], -1).flatten(-2)


class Star(Circuit):
    """θ is φ_r, φ_t and the split ψ. c is cos ψ exp(jφ_r) towards the front, and sin ψ exp(jφ_t) towards the back."""

    parameters = (Parameter(), Parameter(), Parameter(0.0, math.pi / 2, periodic=False, step_size=0.1))
    width, reaches_behind, narrowing = 2, True, 0.2

    def __init__(self) -> None:
        self._phasor = fused_phasor("torch")

    def placed(self, site: Site) -> Circuit:
        site.require_one_bounce("star", "the surfaces have no sides towards each other")
        if not site.traits.is_linear:
            raise InputError(
                "amplitude=star needs an effective channel that is linear in c, and this scenario's is not; model "
                "both sides within it instead"
            )
        self._phasor, self._is_behind = fused_phasor(site.backend), rows_behind(site)
        return self

    def start(self, uniform: Tensor) -> Tensor:
        *phases, split = super().start(uniform).chunk(3, -1)
        return torch.cat([*phases, torch.full_like(split, math.pi / 4)], -1)

    def coefficients(self, theta: Tensor) -> Tensor:
        front, back, split = self._phasor(theta).chunk(3, -1)
        return _sides(front * split.real, back * split.imag)

    def derivative(self, theta: Tensor) -> Tensor:
        front, back, split = self._phasor(theta).chunk(3, -1)
        none = torch.zeros_like(front)
        of_phases = _sides(turned(front) * split.real, none), _sides(none, turned(back) * split.imag)
        return torch.cat([*of_phases, _sides(-front * split.imag, back * split.real)], -1)

    def effective(self, channel: Channel, links: Any, c: Tensor) -> Tensor:
        front, back = channel.effective(links, torch.cat([c[..., 0::2], c[..., 1::2]])).chunk(2)
        return torch.where(self._is_behind, back, front)

    def gradient(self, channel: Channel, links: Any, c: Tensor, d: Tensor) -> Tensor:
        return _sides(
            channel.gradient(links, c[..., 0::2], d.masked_fill(self._is_behind, 0)),
            channel.gradient(links, c[..., 1::2], d.masked_fill(~self._is_behind, 0)),
        )
