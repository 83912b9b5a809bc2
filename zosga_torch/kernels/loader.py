"""Chooses between a kernel and its equation in torch, and checks each kernel against that equation at first use."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from zosga_torch.checks import KernelUnavailableError, require_choice
from zosga_torch.compute import BACKENDS, fall_back
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cpu import CpuModule
from zosga_torch.kernels.cuda import CudaModule
from zosga_torch.kernels.launch import Kernel, Module, recorded_by, recorder
from zosga_torch.tracking import derivative_wanted, has_values

SelfCheck = Callable[[Kernel], Iterable[tuple[Tensor, Tensor]]]
"""Runs a kernel and its equation on a small batch, and yields their outputs in pairs."""
CHECKED_PROBLEMS = 19
"""Odd, and more than any CPU has lanes."""
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-8}
TRANSIENT_FAILURES = (MemoryError, torch.OutOfMemoryError, OSError)
"""No memory, a full disk, no room for a process: the next call tries again."""

_loaded: dict[tuple[Build, torch.device], Kernel | str] = {}
_skips_checks = ContextVar("skips_checks", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """Let `select` hand out kernels that it has not checked, for a recording that is thrown away.

    A GPU's kernel is compiled at its first launch, so that recording finds what a run needs without waiting.
    """
    token = _skips_checks.set(True)
    try:
        yield
    finally:
        _skips_checks.reset(token)


def check_values(kernel: Kernel, *shape: int, is_complex: bool = False, seed: int = 0) -> Tensor:
    """Return standard normal input for a self-check: the same every time, without touching the global generator."""
    dtype = kernel.build.dtype.to_complex() if is_complex else kernel.build.dtype
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(shape, dtype=dtype, device="cpu", generator=generator).to(kernel.device)


def verify(kernel: Kernel, self_check: SelfCheck) -> None:
    """Raise unless each of the kernel's outputs agrees with its equation, relative to the largest entry."""
    for fused, equation in self_check(kernel):
        error = 1.0
        if fused.shape == equation.shape:
            error = float((fused - equation).abs().max() / equation.abs().max())
        if not error <= TOLERANCES[kernel.build.dtype]:
            raise KernelUnavailableError(
                f"the {kernel.build.name} kernel differs from its torch code on {kernel.device} by {error:.2g}. If you "
                f"have edited that equation, make the same change in kernels/source/{kernel.build.name}.h"
            )


def load_module(build: Build, device: torch.device) -> Module:
    if device.type not in ("cpu", "cuda"):
        raise KernelUnavailableError(f"there are no kernels for the {device.type} device")
    return CpuModule(build) if device.type == "cpu" else CudaModule(build, device)


def _load(build: Build, device: torch.device, self_check: SelfCheck) -> Kernel | str:
    """Return the loaded and verified kernel, or the reason why there is none."""
    try:
        kernel = Kernel(build, device, load_module(build, device))
        with recorded_by(None), torch.inference_mode(False), torch.autocast(device.type, enabled=False):
            verify(kernel, self_check)
        return kernel
    except TRANSIENT_FAILURES:
        raise
    except Exception as error:  # a missing library or a driver can fail in any way; torch remains
        return str(error) or repr(error)


def select(build: Build, device: torch.device, backend: str, self_check: SelfCheck) -> Kernel | None:
    """Return the kernel to use, or None if the caller is to compute its equation in torch."""
    require_choice("backend", backend, BACKENDS)
    if backend == "torch":
        return None
    found = _loaded.get((build, device))
    if found is None and _skips_checks.get():
        return Kernel(build, device, load_module(build, device))
    if found is None:
        try:
            found = _load(build, device, self_check)
            _loaded[build, device] = found
        except TRANSIENT_FAILURES as error:
            found = f"the {build.name} kernel could not be prepared just now ({type(error).__name__})"
    if isinstance(found, str):
        fall_back(found, backend)
        return None
    return found


def kernel_for(
    build: Build, self_check: SelfCheck, backend: str, device: torch.device, *inputs: Tensor
) -> Kernel | None:
    """Return the kernel, or None where the backend or these `inputs` need torch, as for a gradient."""
    if backend == "torch" or not has_values(*inputs) or derivative_wanted(*inputs):
        return None
    if getattr(recorder.get(), "is_differentiating", False):  # a recording goes back through arithmetic only
        return None
    return select(build, device, backend, self_check)
