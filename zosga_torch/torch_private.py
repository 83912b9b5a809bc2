"""Every use of torch's private API. All of it is in torch 2.6 to 2.13."""
# ruff: noqa: SLF001

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.autograd import forward_ad

_private: Any = torch._C
are_transforms_active = _private._are_functorch_transforms_active
dispatch_modes = _private._len_torch_dispatch_stack
below_autograd = _private._AutoDispatchBelowAutograd
_exclude_key = _private._SetExcludeDispatchKeyGuard
LIBRARY_FILE: str = _private.__file__
"""Torch's native library, whose OpenMP threads the kernels borrow."""


def current_stream_handle(gpu: int) -> int:
    """Return the driver's handle of torch's current stream on a GPU, without the time to make a `Stream`."""
    return _private._cuda_getCurrentRawStream(gpu)


def may_have_tangents() -> bool:
    """Whether forward-mode differentiation may be active. It is cheaper than asking each tensor."""
    return forward_ad._current_level >= 0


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
