"""A caller's channels, precoders, power, noise and weights, checked and brought to one form."""

import functools
import math
import weakref
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, require_all, require_finite
from zosga_torch.checks import InputError, require_number, require_positive
from zosga_torch.tracking import has_values, is_traced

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


def batch_of_users(name: str, values: Tensor, batch: Sequence[int], users: int) -> Batch:
    """Return `batch`, broadcast against the batch axes of `values`, which must fit `[..., K]`."""
    if values.ndim and values.shape[-1] != 1 and values.shape[-1] != users:
        raise InputError(
            f"{name} must broadcast against [..., {users}], one value per user; got shape {list(values.shape)}. For "
            f"one value per problem, pass {name}[..., None]."
        )
    return common_batch(batch, values.shape[:-1], name)


FEW_VALUES = 64


def _in_double(name: str, value: Array, device: torch.device) -> Tensor:
    """Return a power, noise or weight in double. A plain number is checked here, and a tensor by `LinkBudget.check`."""
    if type(value) not in (int, float):
        return as_real(name, value).to(device, torch.float64)
    if is_traced() or device.type not in ("cpu", "cuda"):
        return _filled(name, value, device)
    if device.type == "cpu":
        return _constant(name, value, device, stream=0)
    if torch.cuda.is_current_stream_capturing():  # a graph must own what it reads
        return _filled(name, value, device)
    return _constant(name, value, device, torch.cuda.current_stream(device).cuda_stream)


def _filled(name: str, value: float, device: torch.device) -> Tensor:
    if not torch.compiler.is_compiling():
        if name == "noise":
            require_positive(name, value)
        require_number(name, value, least=0)
    return torch.ones((), dtype=torch.float64, device=device) * value


_constants = weakref.WeakValueDictionary[int, Tensor]()
"""The tensors that `_constant` has made, by their id."""


@functools.lru_cache(maxsize=256)
def _constant(name: str, value: float, device: torch.device, stream: int) -> Tensor:
    """Return the one tensor for a plain number. Each CUDA stream has its own, as streams do not wait for each other."""
    with torch.inference_mode(False):  # a later caller may differentiate
        tensor = _filled(name, value, device)
    _constants[id(tensor)] = tensor
    return tensor


def _is_plainly_positive(tensor: Tensor) -> bool:
    """Whether this is a small CPU tensor of positive, finite values. Python checks a few faster than torch."""
    if not (tensor.is_cpu and tensor.numel() <= FEW_VALUES and has_values(tensor)):
        return False
    values = tensor.flatten().tolist() if tensor.ndim else [tensor.item()]
    return all(0 < value < math.inf for value in values)


class LinkBudget(NamedTuple):
    """Power `[...]` or `[..., T]`, and noise and weights that broadcast against `[..., K]`, all in double."""

    power: Tensor
    noise: Tensor
    weights: Tensor

    @classmethod
    def of(cls, power: Array, noise: Array, weights: Array, device: torch.device) -> "LinkBudget":
        """Convert the caller's values."""
        weights = 1.0 if weights is None else weights
        return cls(
            _in_double("power", power, device),
            _in_double("noise", noise, device),
            _in_double("weights", weights, device),
        )

    def batch(self, batch: Sequence[int], users: int) -> Batch:
        """Return `batch`, broadcast against the batch axes of the noise and the weights."""
        batch = batch_of_users("noise", self.noise, batch, users)
        return batch_of_users("weights", self.weights, batch, users)

    def detach(self) -> "LinkBudget":
        return LinkBudget(*[x.detach() for x in self])

    @property
    def is_constant(self) -> bool:
        """Whether all three were plain numbers, which have been checked and cannot change."""
        return id(self.power) in _constants and id(self.noise) in _constants and id(self.weights) in _constants

    def check(self) -> None:
        """Raise unless all values are finite, the noise is above 0, and the others are at least 0."""
        for name, tensor in zip(self._fields, self, strict=True):
            if (not is_traced() and id(tensor) in _constants) or _is_plainly_positive(tensor):
                continue
            require_finite(name, tensor)
            if name == "noise":
                require_all(name, tensor, tensor > 0, "above 0")
            else:
                require_all(name, tensor, tensor >= 0, "at least 0")

    def gains(self) -> Tensor:
        """√P/σ_k, which broadcasts against `[..., K]`. Times row k of H, it makes power and noise 1."""
        return self.power.sqrt()[..., None] / self.noise.sqrt()


def checked_budget(power: Array, noise: Array, weights: Array, h: Tensor, check: bool) -> LinkBudget:
    """Return the budget, once its shapes fit the channel `[..., K, M]`. With `check`, its values are checked too."""
    budget = LinkBudget.of(power, noise, weights, h.device)
    budget.batch(common_batch(h.shape[:-2], budget.power.shape, "power"), h.shape[-2])
    if check:
        budget.check()
    return budget


def for_all_subcarriers(tensor: Any, own_axes: int) -> Any:
    """Insert a subcarrier axis of length 1 before the last `own_axes` axes, if the tensor has batch axes."""
    if tensor is None or tensor.ndim <= own_axes:
        return tensor
    own = [slice(None)] * own_axes
    return tensor[(..., None, *own)]
