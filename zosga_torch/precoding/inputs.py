"""Checks the caller's channels and precoders, and their batch axes."""

from collections.abc import Sequence
from itertools import zip_longest

from torch import Tensor

from zosga_torch.arrays import Array, as_complex, require_finite
from zosga_torch.checks import InputError

Batch = tuple[int, ...]


def as_channel(h: Array, check: bool, name: str = "h") -> Tensor:
    """Return `h` as a complex tensor `[..., K, M]`. With `check`, it must be finite."""
    channel = as_complex(name, h)
    if channel.ndim < 2 or channel.shape[-2] == 0 or channel.shape[-1] == 0:
        raise InputError(f"{name} must have shape [..., users, antennas]; got {list(channel.shape)}")
    if check:
        require_finite(name, channel)
    return channel


def as_precoder(name: str, w: Array, h: Tensor, check: bool) -> Tensor:
    """Return `w` as a complex tensor `[..., M, K]` that fits the channel `h`, on its device."""
    precoder = as_complex(name, w).to(h.device)
    users, antennas = h.shape[-2:]
    if precoder.shape[-2:] != (antennas, users):
        raise InputError(
            f"{name} must have shape [..., {antennas}, {users}] (antennas, users) to fit h {list(h.shape)}; "
            f"got {list(precoder.shape)}"
        )
    common_batch(h.shape[:-2], precoder.shape[:-2], name)
    if check:
        require_finite(name, precoder)
    return precoder


def common_batch(batch: Sequence[int], other: Sequence[int], name: str) -> Batch:
    """Return the shape that two batch shapes broadcast to. `name` is the argument that has the shape `other`."""
    if not other:
        return tuple(batch)
    pairs = list(zip_longest(reversed(batch), reversed(other), fillvalue=1))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise InputError(f"{name} has batch axes {list(other)}, which do not broadcast against {list(batch)}")
    return tuple(b if a == 1 else a for a, b in reversed(pairs))
