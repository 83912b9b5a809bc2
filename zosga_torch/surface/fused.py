"""The kernels of the ideal elements and of the projection: their signatures, launches and self-checks."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, shares, writes
from zosga_torch.surface.elements import AdjustableAmplitude, DiscretePhases, ElementModel, IdealElement, UnitAmplitude
from zosga_torch.surface.feasible import FeasibleSet, Parameter
from zosga_torch.tracking import needs_torch

PHASOR = Signature(
    "phasor",
    theta=reads(REAL, "settings", PROBLEMS, "KINDS", "elements"),
    c=writes(COMPLEX, "settings", PROBLEMS, "elements"),
)
PROJECT = Signature(
    "project",
    bounds=shares(REAL, "kinds", 3),
    theta=reads(REAL, "settings", PROBLEMS, "kinds", "elements"),
    projected=writes(REAL, "settings", PROBLEMS, "kinds", "elements"),
)


def _serves(theta: Tensor, like: Tensor) -> bool:
    fits = isinstance(theta, Tensor) and theta.dtype == like.dtype and theta.device == like.device
    return fits and theta.ndim > 0 and theta.numel() > 0 and not needs_torch(theta)


def _rows(theta: Tensor, kinds: int) -> Tensor:
    """`[settings, problems, kinds, elements]`"""
    problems = theta.shape[-2] if theta.ndim > 1 else 1
    return theta.reshape(math.prod(theta.shape[:-2]), problems, kinds, theta.shape[-1] // kinds)


def _coefficients(kernel: Kernel, theta: Tensor, kinds: int) -> Tensor:
    rows = _rows(theta, kinds)
    return kernel(rows.shape[1], theta=rows)[0].view(*theta.shape[:-1], -1)


def phasor_build(kinds: int, dtype: torch.dtype) -> Build:
    return Build(PHASOR, dtype, (("KINDS", kinds),))


def check_phasor(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    element = UnitAmplitude() if dict(kernel.build.constants)["KINDS"] == 1 else AdjustableAmplitude()
    theta = 4 * check_values(kernel, 3, CHECKED_PROBLEMS, 74)
    yield _coefficients(kernel, theta, len(element.parameters)), element.coefficients(theta)


class FusedIdealElement(IdealElement):
    def __init__(self, parameters: tuple[Parameter, ...], backend: str) -> None:
        self.parameters, self._backend = parameters, backend

    def coefficients(self, theta: Tensor) -> Tensor:
        build = phasor_build(len(self.parameters), theta.dtype)
        if _serves(theta, theta) and (kernel := select(build, theta.device, self._backend, check_phasor)):
            return _coefficients(kernel, theta, len(self.parameters))
        return super().coefficients(theta)


def fused_element(element: ElementModel, backend: str) -> ElementModel:
    """The same model, with the kernel behind `coefficients` if it is an ideal one."""
    is_ideal = type(element) in (UnitAmplitude, DiscretePhases, AdjustableAmplitude)
    return FusedIdealElement(element.parameters, backend) if is_ideal else element


def fused_phasor(backend: str) -> Callable[[Tensor], Tensor]:
    """exp(jφ)"""
    return FusedIdealElement(UnitAmplitude.parameters, backend).coefficients


def _projected(kernel: Kernel, feasible: FeasibleSet, theta: Tensor) -> Tensor:
    rows = _rows(theta, len(feasible.parameters))
    return kernel(rows.shape[1], bounds=feasible.bounds, theta=rows)[0].view(theta.shape)


def check_project(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    theta = 6 * check_values(kernel, 2, CHECKED_PROBLEMS, 74)
    feasible = FeasibleSet([Parameter(), Parameter(-2, 3, periodic=False)], theta)
    yield _projected(kernel, feasible, theta), feasible.project(theta)


class FusedFeasibleSet(FeasibleSet):
    """It holds no kernel, so that an optimiser can be copied and pickled."""

    def __init__(self, parameters: Sequence[Parameter], like: Tensor, backend: str) -> None:
        super().__init__(parameters, like)
        self._backend = backend

    def project(self, theta: Tensor) -> Tensor:
        kernel = select(Build(PROJECT, self.bounds.dtype), self.bounds.device, self._backend, check_project)
        if kernel and _serves(theta, self.bounds) and theta.shape[-1] == self.elements * len(self.parameters):
            return _projected(kernel, self, theta)
        return super().project(theta)
