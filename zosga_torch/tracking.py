"""Whether torch is following a computation, to differentiate, batch or compile it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from zosga_torch import torch_private


def is_transformed() -> bool:
    """Whether this runs inside vmap, grad or another of torch.func's transforms."""
    return torch_private.are_transforms_active()


def is_traced() -> bool:
    """Whether torch is compiling, tracing or transforming this call, or a dispatch mode is active.

    Values cannot be read then, and whatever bypasses torch's dispatcher would be lost.
    """
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or is_transformed()
        or torch_private.dispatch_modes() > 0
    )


def is_stand_in(tensor: Tensor) -> bool:
    """Whether this is a fake tensor, as `torch.compile` traces with, or another that handles its own operations."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def has_values(*tensors: Tensor | None) -> bool:
    """Whether the tensors' values can be read: nothing is traced, and none is a meta or a fake tensor."""
    return not is_traced() and not any(x is not None and (x.is_meta or is_stand_in(x)) for x in tensors)


def has_tangent(*tensors: Tensor | None) -> bool:
    """Whether any of the tensors carries a forward-mode derivative."""
    return torch_private.may_have_tangents() and any(
        tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors
    )


def requires_grad(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def derivative_wanted(*tensors: Tensor | None) -> str | None:
    """Return the reason why a derivative is needed, for use in a message, or None if none is."""
    if requires_grad(*tensors):
        return "an input requires grad"
    return "an input carries a forward-mode derivative" if has_tangent(*tensors) else None


def without_autocast(device: torch.device) -> Any:
    """Return a context in which autocast is off on this device.

    Half precision cannot hold a channel's gain, and autocast may be on around a caller's whole loop.
    """
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else contextlib.nullcontext()


@contextlib.contextmanager
def ordinary_torch() -> Iterator[None]:
    """Switch off inference mode and autocast, so that a run does not depend on its caller's modes."""
    with torch.inference_mode(False), without_autocast(torch.device("cpu")), without_autocast(torch.device("cuda")):
        yield
