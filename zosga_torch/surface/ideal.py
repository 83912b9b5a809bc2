"""Ideal elements, whose phase can be set freely."""

import math

import torch
from torch import Tensor

from zosga_torch.checks import require_count, require_positive
from zosga_torch.surface.catalogue import MOST_BITS, AdjustableOptions, DiscreteOptions
from zosga_torch.surface.feasible import Parameter, snap
from zosga_torch.surface.model import ElementModel, Surroundings
from zosga_torch.surface.phasor import phasor, times_j


class UnitAmplitude(ElementModel):
    """The paper's UA: θ is the phases φ `[..., N]`, and c = exp(jφ)."""

    traceable = True
    _backend = "torch"

    def placed_in(self, surroundings: Surroundings) -> ElementModel:
        self._backend = surroundings.backend
        return self

    def coefficients(self, theta: Tensor) -> Tensor:
        return phasor(theta, self._backend)

    def derivative(self, theta: Tensor) -> Tensor:
        """Return ∂c/∂φ = j c."""
        return times_j(self.coefficients(theta))

    def with_phases(self, phase: Tensor) -> Tensor:
        """Return the θ `[..., S]` that comes nearest to phases `[..., N]`, at full amplitude."""
        return snap(self.parameters, phase)


class DiscretePhases(UnitAmplitude):
    """θ is phases that can only be the 2^bits multiples of 2π / 2^bits."""

    def __init__(self, bits: int = DiscreteOptions.bits) -> None:
        require_count("bits", bits, most=MOST_BITS)
        self.parameters = (Parameter(levels=2**bits),)


class AdjustableAmplitude(UnitAmplitude):
    """The paper's AA: θ `[..., 2N]` is the phases φ, and then amplitudes A in [0, 1] that start at 1."""

    def __init__(self, amplitude_step_size: float = AdjustableOptions.amplitude_step_size) -> None:
        require_positive("amplitude_step_size", amplitude_step_size)
        self.parameters = (Parameter(), Parameter(0.0, 1.0, periodic=False, step_size=amplitude_step_size))

    def coefficients(self, theta: Tensor) -> Tensor:
        """Return c = A exp(jφ)."""
        return phasor(theta, self._backend, kinds=2)

    def with_phases(self, phase: Tensor) -> Tensor:
        return torch.cat([phase, torch.ones_like(phase)], -1)

    def start(self, uniform: Tensor) -> Tensor:
        phase, _ = super().start(uniform).chunk(2, -1)
        return self.with_phases(phase)

    def derivative(self, theta: Tensor) -> Tensor:
        """Return ∂c/∂φ = j c, and then ∂c/∂A = exp(jφ)."""
        phase, _ = theta.chunk(2, -1)
        return torch.cat([super().derivative(theta), self.coefficients(self.with_phases(phase))], -1)

    def folded(self, theta: Tensor) -> Tensor:
        phase, amplitude = theta.chunk(2, -1)
        return torch.cat([torch.where(amplitude < 0, phase + math.pi, phase), amplitude.abs()], -1)
