"""c = A exp(jφ). The kernel phasor.h computes it too, and is checked against this file at first use."""

from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.choosing import kernel_for
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, writes
from zosga_torch.surface.feasible import as_kernel_rows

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
