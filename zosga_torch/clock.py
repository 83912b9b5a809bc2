"""All that a step may know of its number. Code that reads the number only here can be recorded once and replayed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.tracking import has_values

Carry = tuple[Tensor, ...]
Round = Callable[[Carry], tuple[Carry, Tensor]]
"""From one round's tensors to the next's, and whether each problem wants another round."""


@dataclass(frozen=True)
class Clock:
    step: int
    """The counter for the random streams. In a recording it is no number."""

    def every(self, stride: int, offset: int = 0) -> "Clock":
        """The clock that shows stride · step + offset."""
        return type(self)(self.step * stride + offset)

    def scheduled(self, formula: Callable[[int], Any], like: Tensor | None = None) -> Any:
        """`formula` of the step: a truth, a number, or a NumPy array, which becomes a tensor `like` that one."""
        return formula(self.step) if like is None else like.new_tensor(formula(self.step))

    def repeat(self, one_round: Round, carry: Carry, most: int) -> Carry:
        """Each problem, along every tensor's first axis, stops on its own. The first tensor is real and `[B]`."""
        carry = (*carry, torch.zeros_like(carry[0]) + most)
        for _ in range(most):
            carry = counted_round(one_round, carry)
            if has_values(carry[-1]) and not carry[-1].any():
                break
        return carry[:-1]


def counted_round(one_round: Round, carry: Carry) -> Carry:
    """The last tensor has the rounds that each problem may still take. One that has none left stays as it is."""
    *old, left = carry
    new, goes_on = one_round(tuple(old))
    is_active = left > 0
    left = torch.where(goes_on, (left - 1).clamp(min=0), 0)
    return (*[where_rows(is_active, a, b) for a, b in zip(new, old, strict=True)], left)
