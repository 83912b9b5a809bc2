"""The interface of an element model, and the ideal ones.

The kernel phasor.h computes their coefficients too, and is checked against this file at first use.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from zosga_torch.checks import require_count, require_positive
from zosga_torch.surface.catalogue import AdjustableOptions, DiscreteOptions
from zosga_torch.surface.feasible import Parameter, nearest, snap

TIE_MARGIN = 1e-5
"""A discrete θ lies halfway between two coarser levels, give or take rounding. All such ties must go the same way."""


class ElementModel(ABC):
    """Maps real parameters θ `[..., S]` to reflection coefficients c `[..., N]`.

    θ holds the first of `parameters` for all N elements, then the second, and so on. A subclass
    sets `parameters` and writes `coefficients`; the other methods have general defaults.
    """

    parameters: tuple[Parameter, ...] = (Parameter(),)

    @abstractmethod
    def coefficients(self, theta: Tensor) -> Tensor:
        """c `[..., N]`, complex. c_n may depend on element n's parameters only."""

    def start(self, uniform: Tensor) -> Tensor:
        """The first θ, from numbers `[..., S]` in [0, 1). By default uniform over the feasible set."""
        parts = zip(self.parameters, uniform.chunk(len(self.parameters), -1), strict=True)
        return snap(self.parameters, torch.cat([p.lower + (p.upper - p.lower) * part for p, part in parts], -1))

    def derivative(self, theta: Tensor) -> Tensor:
        """`[..., S]`: the derivative of each parameter's own c_n. By default a central difference."""
        size = theta.shape[-1] // len(self.parameters)
        slopes = []
        for kind, parameter in enumerate(self.parameters):
            step = parameter.scale * torch.finfo(theta.dtype).eps ** (1 / 3)
            shift = theta.new_zeros(theta.shape[-1])
            shift[kind * size : (kind + 1) * size] = step
            slopes.append((self.coefficients(theta + shift) - self.coefficients(theta - shift)) / (2 * step))
        return torch.cat(slopes, -1)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """c `[..., N]` with `bits`-bit control. By default θ is rounded and then mapped, so an element can take it.

        Every periodic parameter goes to the nearest of 2^bits even steps; if none is periodic, the first one does.
        """
        is_rounded = [p.periodic for p in self.parameters]
        is_rounded[0] |= not any(is_rounded)
        parts = zip(self.parameters, theta.chunk(len(self.parameters), -1), is_rounded, strict=True)
        rounded = [nearest(p, x, 2**bits, TIE_MARGIN) if wanted else x for p, x, wanted in parts]
        return self.coefficients(torch.cat(rounded, -1))


def phasor(phase: Tensor) -> Tensor:
    """exp(jφ). This is faster than `torch.polar`."""
    return torch.complex(phase.cos(), phase.sin())


def turned(c: Tensor) -> Tensor:
    """j c"""
    return torch.complex(-c.imag, c.real)


class IdealElement(ElementModel):
    """Its first parameter is the phase φ itself, and a second one the amplitude A."""

    def coefficients(self, theta: Tensor) -> Tensor:
        """c = A exp(jφ)"""
        phase, *amplitude = theta.chunk(len(self.parameters), -1)
        return amplitude[0] * phasor(phase) if amplitude else phasor(phase)

    def of_phase(self, phase: Tensor) -> Tensor:
        """The θ `[..., S]` that comes nearest to phases `[..., N]`, at full amplitude."""
        return snap(self.parameters, torch.cat([phase, *[torch.ones_like(phase) for _ in self.parameters[1:]]], -1))

    def start(self, uniform: Tensor) -> Tensor:
        return self.of_phase(super().start(uniform).chunk(len(self.parameters), -1)[0])

    def derivative(self, theta: Tensor) -> Tensor:
        """∂c/∂φ = j c, and then ∂c/∂A = exp(jφ)."""
        phase, *amplitude = theta.chunk(len(self.parameters), -1)
        of_phase = turned(self.coefficients(theta))
        return torch.cat([of_phase, self.coefficients(self.of_phase(phase))], -1) if amplitude else of_phase


class UnitAmplitude(IdealElement):
    """The paper's UA: θ is the phases φ `[..., N]`."""


class DiscretePhases(IdealElement):
    """θ is phases that can only be the 2^bits multiples of 2π / 2^bits."""

    def __init__(self, bits: int = DiscreteOptions.bits) -> None:
        require_count("bits", bits, most=16)
        self.parameters = (Parameter(levels=2**bits),)


class AdjustableAmplitude(IdealElement):
    """The paper's AA: θ `[..., 2N]` is the phases φ, and then amplitudes A in [0, 1] that start at 1."""

    def __init__(self, amplitude_step_size: float = AdjustableOptions.amplitude_step_size) -> None:
        require_positive("amplitude_step_size", amplitude_step_size)
        self.parameters = (Parameter(), Parameter(0.0, 1.0, periodic=False, step_size=amplitude_step_size))
