"""Every use of torch's private API. Each has a slower fallback, for a version of torch that drops it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.autograd import forward_ad


class _Untransformable(torch.autograd.Function):
    """A Function without `setup_context`, which raises inside a torch.func transform."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def transforms_by_probe() -> bool:
    """Whether a torch.func transform is active, found through the public API alone."""
    try:
        _Untransformable.apply()
    except RuntimeError:
        return True
    return False


def modes_by_probe() -> bool:
    """Whether a dispatch mode is active, found through the public API alone.

    A default device also counts as a mode, which only means that the kernels are not used.
    """
    probe = torch.empty(0)
    return type(probe) is not torch.Tensor or torch.overrides.has_torch_function((probe,))


_private: Any = getattr(torch, "_C", None)
are_transforms_active = getattr(_private, "_are_functorch_transforms_active", transforms_by_probe)
dispatch_modes = getattr(_private, "_len_torch_dispatch_stack", modes_by_probe)
below_autograd: Any = getattr(_private, "_AutoDispatchBelowAutograd", None)
_exclude_key: Any = getattr(_private, "_SetExcludeDispatchKeyGuard", None)
CAN_REDISPATCH = below_autograd is not None and _exclude_key is not None
"""Whether our operator can be used. If not, torch traces the solver's equations one by one."""
LIBRARY_FILE: str | None = getattr(_private, "__file__", None)
"""Torch's native library, whose OpenMP threads the kernels borrow. Without it, they use Python's threads."""
current_stream_handle = getattr(
    _private, "_cuda_getCurrentRawStream", lambda gpu: torch.cuda.current_stream(gpu).cuda_stream
)
"""From a GPU's index to the driver's handle of torch's current stream there, without the time to make a `Stream`."""


def may_have_tangents() -> bool:
    """Whether forward-mode differentiation may be active. It is cheaper than asking each tensor."""
    return getattr(forward_ad, "_current_level", 0) >= 0


@contextlib.contextmanager
def lazy_conjugates() -> Iterator[None]:
    """Switch lazy conjugation and negation back on.

    A dispatch mode, which compile uses too, switches them off, and h.mH would then be h.mT.
    """
    with _exclude_key(torch.DispatchKey.Conjugate, False), _exclude_key(torch.DispatchKey.Negative, False):
        yield


@contextlib.contextmanager
def above_autograd() -> Iterator[None]:
    """Switch autograd back on within an operator's implementation."""
    keys = torch.DispatchKey
    with (
        _exclude_key(keys.AutogradFunctionality, False),
        _exclude_key(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def is_batched(*tensors: torch.Tensor | None) -> bool:
    """Whether a tensor has no memory of its own, like the gradients in a backward pass with `is_grads_batched`."""
    try:
        for tensor in tensors:
            if tensor is not None:
                tensor.data_ptr()
    except RuntimeError:
        return True
    return False
