"""The kernels of the ideal elements and of the projection: their signatures, launches and self-checks."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, shares, writes
from zosga_torch.surface.elements import AdjustableAmplitude, ElementModel, IdealElement, UnitAmplitude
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


def _serves(kernel: Kernel, theta: Tensor) -> bool:
    fits = isinstance(theta, Tensor) and theta.dtype == kernel.build.dtype and theta.device == kernel.device
    return fits and theta.ndim > 0 and theta.numel() > 0 and not needs_torch(theta)


def _rows(theta: Tensor, kinds: int) -> Tensor:
    """`[settings, problems, kinds, elements]`"""
    problems = theta.shape[-2] if theta.ndim > 1 else 1
    return theta.reshape(math.prod(theta.shape[:-2]), problems, kinds, theta.shape[-1] // kinds)


def _coefficients(kernel: Kernel, element: ElementModel, theta: Tensor) -> Tensor:
    if not _serves(kernel, theta):
        return element.coefficients(theta)
    rows = _rows(theta, len(element.parameters))
    return kernel(rows.shape[1], theta=rows)[0].view(*theta.shape[:-1], -1)


def phasor_build(kinds: int, dtype: torch.dtype) -> Build:
    return Build(PHASOR, dtype, (("KINDS", kinds),))


def check_phasor(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    element = UnitAmplitude() if dict(kernel.build.constants)["KINDS"] == 1 else AdjustableAmplitude()
    theta = 4 * check_values(kernel, 3, CHECKED_PROBLEMS, 74)
    yield _coefficients(kernel, element, theta), element.coefficients(theta)


def fused_element(element: ElementModel, dtype: torch.dtype, device: torch.device, backend: str) -> ElementModel:
    """The same model, with the kernel behind `coefficients` if it is an ideal one."""
    if not isinstance(element, IdealElement):
        return element
    kernel = select(phasor_build(len(element.parameters), dtype), device, backend, check_phasor)
    if kernel is None:
        return element
    fused = copy.copy(element)
    vars(fused)["coefficients"] = partial(_coefficients, kernel, element)
    return fused


class FusedFeasibleSet(FeasibleSet):
    def __init__(self, parameters: Sequence[Parameter], like: Tensor, kernel: Kernel) -> None:
        super().__init__(parameters, like)
        self._kernel = kernel

    def project(self, theta: Tensor) -> Tensor:
        if not _serves(self._kernel, theta) or theta.shape[-1] != self.elements * len(self.parameters):
            return super().project(theta)
        rows = _rows(theta, len(self.parameters))
        return self._kernel(rows.shape[1], bounds=self.bounds, theta=rows)[0].view(theta.shape)


def check_project(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    theta = 6 * check_values(kernel, 2, CHECKED_PROBLEMS, 74)
    parameters = [Parameter(), Parameter(-2, 3, periodic=False)]
    yield FusedFeasibleSet(parameters, theta, kernel).project(theta), FeasibleSet(parameters, theta).project(theta)


def feasible_set(parameters: Sequence[Parameter], like: Tensor, backend: str) -> FeasibleSet:
    kernel = select(Build(PROJECT, like.dtype), like.device, backend, check_project)
    return FeasibleSet(parameters, like) if kernel is None else FusedFeasibleSet(parameters, like, kernel)
