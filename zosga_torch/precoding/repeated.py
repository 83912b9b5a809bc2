"""The usual call, prepared once. For a few thousand problems, preparing it takes as long as its kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex
from zosga_torch.backends import BACKENDS
from zosga_torch.checks import require_choice
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.form import Form
from zosga_torch.precoding.fused import bound_wmmse
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Precoding
from zosga_torch.precoding.solver import flat_problem, solve_from_each_start, unflattened
from zosga_torch.tracking import derivative_wanted, is_traced

PLAIN_TYPES = frozenset((int, float, str, type(None)))


@functools.lru_cache(maxsize=64, typed=True)
def _prepared(
    shape: torch.Size, dtype: torch.dtype, form: Form, power: float, noise: float, backend: str, *option_values: Any
) -> Callable[[Tensor], Precoding] | None:
    (options := WmmseOptions(*option_values)).check()
    require_choice("backend", backend, BACKENDS)
    like = torch.empty((), dtype=dtype, device="cpu").expand(shape)
    problem, batch = flat_problem(like, LinkBudget.of(power, noise, None, like.device), options, False, form)
    launch, flat_shape = bound_wmmse(problem, backend), problem.h.shape
    if launch is not None:
        return launch if len(batch) == 1 else lambda h: unflattened(launch(h.reshape(flat_shape)), batch)
    if options.update == "bisection" or backend == "torch":  # a decomposition would fail on NaN before it is named
        return None
    return lambda h: unflattened(solve_from_each_start(problem._replace(h=h.reshape(flat_shape)), backend), batch)


def solve_usual(
    h: Array, power: Any, noise: Any, form: Form, options: WmmseOptions, backend: str, check: bool
) -> Precoding | None:
    """For an array on the CPU, plain numbers, and no derivative. None leaves the call, and its errors, to the rest."""
    if is_traced() or type(h) not in (Tensor, np.ndarray):
        return None
    plain = (power, noise, backend, *vars(options).values())
    if not (PLAIN_TYPES.issuperset(map(type, plain)) and isinstance(options.init, str)):
        return None
    if (
        not (h := as_complex("h", h)).is_cpu
        or derivative_wanted(h)
        or not (solve := _prepared(h.shape, h.dtype, form, *plain))
    ):
        return None
    precoding = solve(h)
    return precoding if not check or math.isfinite(precoding.sum_rate.sum()) else None
