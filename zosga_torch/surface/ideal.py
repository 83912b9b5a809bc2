"""Ideal elements, c = A exp(jφ). The kernel phasor.h computes that too, and is checked against this file."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.checks import require_count, require_positive
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, kernel_for
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, writes
from zosga_torch.surface.catalogue import MOST_BITS, AdjustableOptions, DiscreteOptions
from zosga_torch.surface.feasible import Parameter, as_kernel_rows, snap
from zosga_torch.surface.model import ElementModel, Surroundings

PHASOR = Signature(
    "phasor",
    theta=reads(REAL, "settings", PROBLEMS, "KINDS", "elements"),
    c=writes(COMPLEX, "settings", PROBLEMS, "elements"),
)


def phasor(theta: Tensor, backend: str, kinds: int = 1) -> Tensor:
    """Return exp(jφ) for phases `[..., N]`. With two `kinds`, θ holds φ and then A, and this is A exp(jφ)."""
    kernel = kernel_for(phasor_build(kinds, theta.dtype), check_phasor, backend, theta.device, theta)
    if kernel and theta.numel():
        return _launch(kernel, theta, kinds)
    phase, *amplitude = theta.chunk(kinds, -1)
    unit = torch.complex(phase.cos(), phase.sin())  # faster than torch.polar
    return amplitude[0] * unit if amplitude else unit


def times_j(c: Tensor) -> Tensor:
    return torch.complex(-c.imag, c.real)


def phase_of(z: Tensor) -> Tensor:
    # Strided halves take atan2's scalar path throughout, which rounds alike all over a batch.
    return torch.atan2(z.imag, z.real)


def phasor_build(kinds: int, dtype: torch.dtype) -> Build:
    return Build(PHASOR, dtype, (("KINDS", kinds),))


def _launch(kernel: Kernel, theta: Tensor, kinds: int) -> Tensor:
    rows = as_kernel_rows(theta, kinds)
    return kernel(rows.shape[1], theta=rows)[0].view(*theta.shape[:-1], -1)


def check_phasor(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    kinds = int(dict(kernel.build.constants)["KINDS"])
    theta = 4 * check_values(kernel, 3, CHECKED_PROBLEMS, 74)
    yield _launch(kernel, theta, kinds), phasor(theta, "torch", kinds)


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
