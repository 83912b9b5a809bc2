"""All that we take from torch's private names. Each has a slower way out, for a torch that drops it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.autograd import forward_ad


class _Untransformable(torch.autograd.Function):
    """torch.func refuses a Function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def transforms_by_probe() -> bool:
    try:
        _Untransformable.apply()
    except RuntimeError:
        return True
    return False


def modes_by_probe() -> bool:
    """It also takes a default device for a mode, which only costs the kernels."""
    probe = torch.empty(0)
    return type(probe) is not torch.Tensor or torch.overrides.has_torch_function((probe,))


_private: Any = getattr(torch, "_C", None)
are_transforms_active = getattr(_private, "_are_functorch_transforms_active", transforms_by_probe)
dispatch_modes = getattr(_private, "_len_torch_dispatch_stack", modes_by_probe)
below_autograd: Any = getattr(_private, "_AutoDispatchBelowAutograd", None)
_exclude_key: Any = getattr(_private, "_SetExcludeDispatchKeyGuard", None)
CAN_REDISPATCH = below_autograd is not None and _exclude_key is not None
"""Without it, our operator is not used, and torch follows the solver's equations one by one."""
LIBRARY_FILE: str | None = getattr(_private, "__file__", None)
"""Its OpenMP runtime lends us threads. Without it, they are Python's."""


def may_have_tangents() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


@contextlib.contextmanager
def lazy_conjugates() -> Iterator[None]:
    """A dispatch mode, which compile uses too, switches them off: h.mH would be h.mT."""
    with _exclude_key(torch.DispatchKey.Conjugate, False), _exclude_key(torch.DispatchKey.Negative, False):
        yield
