"""Power, noise and the users' weights, checked and brought to one form."""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_all, require_finite
from zosga_torch.checks import InputError, require_number, require_positive
from zosga_torch.precoding.inputs import Batch, common_batch
from zosga_torch.tracking import has_values, is_traced

FEW_VALUES = 64


def as_level(name: str, value: Array, device: torch.device) -> Tensor:
    """In double. A plain number is checked here, and a tensor's values by `LinkBudget.check`."""
    if type(value) not in (int, float):
        return as_real(name, value).to(device, torch.float64)
    if not torch.compiler.is_compiling():
        if name == "noise":
            require_positive(name, value)
        require_number(name, value, least=0)
    return torch.ones((), dtype=torch.float64, device=device) * value


def _is_plainly_positive(level: Tensor) -> bool:
    """Python settles a few values faster than torch."""
    if not (level.is_cpu and level.numel() <= FEW_VALUES and has_values(level)):
        return False
    return all(0 < value < math.inf for value in (level.flatten().tolist() if level.ndim else [level.item()]))


class LinkBudget(NamedTuple):
    """Power `[...]` or `[..., T]`, and noise and weights that broadcast against `[..., K]`, all in double."""

    power: Tensor
    noise: Tensor
    weights: Tensor

    @classmethod
    def of(cls, power: Array, noise: Array, weights: Array, device: torch.device) -> "LinkBudget":
        weights = 1.0 if weights is None else weights
        if {type(power), type(noise), type(weights)} <= {int, float} and device.type == "cpu" and not is_traced():
            return _constant_budget(power, noise, weights)
        return cls(
            as_level("power", power, device), as_level("noise", noise, device), as_level("weights", weights, device)
        )

    def batch(self, batch: Sequence[int], users: int) -> Batch:
        """`batch` with the batch axes of the noise and the weights."""
        for name, level in (("noise", self.noise), ("weights", self.weights)):
            if level.ndim and level.shape[-1] != 1 and level.shape[-1] != users:
                raise InputError(
                    f"{name} must broadcast against [..., {users}], one value per user; got shape {list(level.shape)}. "
                    f"For one value per problem, pass {name}[..., None]."
                )
            batch = common_batch(batch, level.shape[:-1], name)
        return tuple(batch)

    @property
    def is_constant(self) -> bool:
        """Whether all three were plain numbers, which have been checked and cannot change."""
        return id(self.power) in _constants and id(self.noise) in _constants and id(self.weights) in _constants

    def check(self) -> None:
        for name, level in zip(self._fields, self, strict=True):
            if not _is_plainly_positive(level):
                require_finite(name, level)
                require_all(name, level, *((level > 0, "above 0") if name == "noise" else (level >= 0, "at least 0")))

    def gains(self) -> Tensor:
        """√P/σ_k, which broadcasts against `[..., K]`. Times row k of H, it makes power and noise 1."""
        return self.power.sqrt()[..., None] / self.noise.sqrt()


_constants = weakref.WeakValueDictionary[int, Tensor]()


@functools.lru_cache(maxsize=64)
def _constant_budget(power: float, noise: float, weights: float) -> LinkBudget:
    cpu = torch.device("cpu")
    with torch.inference_mode(False):  # a later caller may differentiate
        budget = LinkBudget(
            as_level("power", power, cpu), as_level("noise", noise, cpu), as_level("weights", weights, cpu)
        )
    _constants.update((id(level), level) for level in budget)
    return budget


def checked_budget(power: Array, noise: Array, weights: Array, h: Tensor, check: bool) -> LinkBudget:
    budget = LinkBudget.of(power, noise, weights, h.device)
    budget.batch(common_batch(h.shape[:-2], budget.power.shape, "power"), h.shape[-2])
    if check:
        budget.check()
    return budget


def for_all_subcarriers(level: Any, own_axes: int) -> Any:
    """A tensor with batch axes gets one more, for the subcarriers, before its own."""
    has_batch = level is not None and level.ndim > own_axes
    return level[(..., None, *[slice(None)] * own_axes)] if has_batch else level
