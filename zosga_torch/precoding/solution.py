"""What the solvers return."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, like


@dataclass(frozen=True)
class Solution:
    """What `wmmse` and `wmmse_mimo` return, in the kind, precision and device of the channel."""

    precoder: Array
    """`[..., M, K]`, or `[..., K, M, streams]` from `wmmse_mimo`. At least one budget is used in full."""
    rates: Array
    """`[..., K]` in bit/s/Hz, unweighted."""
    sum_rate: Array
    """`[...]`, weighted."""
    iterations: Array
    """`[...]`: the iterations that each problem took, in the restart that was kept."""


@dataclass(frozen=True)
class PowerSolution:
    """What `power_control` returns. The other fields are those of a `Solution`."""

    power: Array
    """`[..., K]`, in the unit of the budgets."""
    rates: Array
    sum_rate: Array
    iterations: Array


@dataclass(frozen=True)
class SinrSolution(Solution):
    """What `min_power` and `max_min_sinr` return: a `Solution` with an unweighted `sum_rate`, and more."""

    power: Array
    """‖W‖_F², `[...]`. It is infinite where the problem is infeasible."""
    sinr: Array
    """`[..., K]`, as ratios."""
    feasible: Array
    """Boolean `[...]`. Where it is false, the precoder, the SINRs and the rates are 0."""


with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # torch 2.6 warns of a call that it makes itself
    for _kind in (Solution, PowerSolution, SinrSolution):
        torch.export.register_dataclass(_kind, serialized_type_name=f"zosga_torch.{_kind.__name__}")


class Precoding(NamedTuple):
    """The solvers' internal result: the fields of a `Solution` as tensors, and D = ∂F/∂conj(H)."""

    precoder: Tensor
    rates: Tensor
    sum_rate: Tensor
    iterations: Tensor
    d: Tensor
    """`[..., 0]` unless it was asked for."""

    def solution(self, original: Array) -> Solution:
        """Return the public `Solution`: of tensors if `original` is one, and otherwise of NumPy arrays."""
        return Solution(*[like(original, field) for field in self[:4]])
