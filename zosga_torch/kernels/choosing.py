"""The choice between a kernel and its equation for one call."""

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, recorder
from zosga_torch.kernels.loader import SelfCheck, select
from zosga_torch.tracking import is_traced, needs_torch


def kernel_for(
    build: Build, self_check: SelfCheck, backend: str, device: torch.device, *inputs: Tensor
) -> Kernel | None:
    """Return the kernel, or None where the backend or these `inputs` need torch, as for a gradient."""
    if backend == "torch" or is_traced() or needs_torch(*inputs):
        return None
    if getattr(recorder.get(), "is_differentiating", False):  # a recording goes back through arithmetic only
        return None
    return select(build, device, backend, self_check)
