"""The kernels of the WMMSE family: their signatures, and what their launches and self-checks share."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import (
    COMPLEX,
    INDEX,
    PROBLEMS,
    REAL,
    Axis,
    Banded,
    Field,
    Number,
    Signature,
    reads,
    scratch,
    shares,
    writes,
)
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Case, Launch
from zosga_torch.precoding.solution import Precoding

__all__ = ["Build", "Kernel", "check_values", "select"]


def _solver(name: str, h: tuple[Axis, ...], solution: tuple[Axis, ...], number: Number, **own: Field) -> Signature:
    return Signature(
        name,
        iterations=int,
        stops=bool,
        tolerance=float,
        wants_d=bool,
        **own,
        h=reads(number, PROBLEMS, *h),
        gains=reads(REAL, PROBLEMS, "USERS"),
        weights=reads(REAL, PROBLEMS, "USERS"),
        amplitude=reads(REAL, PROBLEMS, "BUDGETS"),
        given=reads(number, PROBLEMS, *solution, only_if="given"),
        precoder=writes(number, PROBLEMS, *solution),
        rates=writes(REAL, PROBLEMS, "USERS"),
        sum_rate=writes(REAL, PROBLEMS),
        counts=writes(REAL, PROBLEMS),
        d=writes(number, PROBLEMS, *h, only_if="wants_d"),
        solver=scratch(REAL, "SOLVER_LENGTH"),
    )


WMMSE = _solver(
    "wmmse",
    ("USERS", "ANTENNAS"),
    ("ANTENNAS", "USERS"),
    COMPLEX,
    start=("matched", "rzf", "uniform", "given"),
    priorities=reads(REAL, PROBLEMS, "USERS", only_if="rzf"),
)
MIMO = _solver(
    "mimo",
    ("USERS", "RECEIVERS", "ANTENNAS"),
    ("USERS", "ANTENNAS", "STREAMS"),
    COMPLEX,
    start=("matched", "given"),
    settling_passes=int,
    owners=shares(INDEX, "ANTENNAS"),
    allowed=reads(REAL, PROBLEMS, "SYSTEMS", "ANTENNAS"),
)
POWER_CONTROL = _solver(
    "power_control", ("USERS", "USERS"), ("USERS",), REAL, start=("full", "greedy", "given"), rank=int
)
GREEDY = Signature(
    "greedy",
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    precoder=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)


BANDED = {signature: Banded(signature) for signature in (WMMSE, MIMO)}
CHECKED_POOL = 3


def solver_build(
    signature: Signature, dtype: torch.dtype, rows: int, length: int, pools: bool = False, **constants: float
) -> Build:
    """`length` bounds the solver's numbers. A GPU thread's doubles, for the fallback, take two floats each."""
    constants |= {"SOLVER_LENGTH": length * (2 if dtype == torch.float32 else 1), "POOLS": int(pools)}
    signature = BANDED[signature] if pools else signature
    return Build(signature, dtype, tuple(constants.items()), team=min(max(4, 1 << (rows - 1).bit_length()), 128))


def _in_bands(x: Any, pool: int) -> Any:
    """`[problems, bands, ...]`, for the numbers of each problem in a flat batch."""
    if pool == 1 or not isinstance(x, Tensor) or x.dtype == torch.int64:
        return x
    return x.expand(pool, *x.shape[1:])[None] if len(x) == 1 else x.unflatten(0, (len(x) // pool, pool))


def launcher(
    kernel: Kernel, h: Tensor, case: Case, start_of: Callable[[Tensor], Tensor] | None = None, **own: Any
) -> Launch:
    """`start_of` gives a start that the kernel cannot make itself. `own` are its further arguments."""
    levels, pool = {"gains": case.gains, "weights": case.weights, "amplitude": case.amplitude} | own, case.pool
    arguments = {
        "start": case.start if start_of is None else "given",
        "iterations": int(case.options.iterations),
        "stops": case.options.tol is not None,
        "tolerance": float(case.options.tol or 0),
        "wants_d": case.wants_d,
    } | {
        name: _in_bands(x.to(kernel.build.dtype) if isinstance(x, Tensor) and x.is_floating_point() else x, pool)
        for name, x in levels.items()
    }
    no_d, problems = h.new_empty((len(h), 0)), len(h) // pool

    def found(outputs: list[Tensor]) -> Precoding:
        precoder, rates, sum_rate, counts, *d = outputs if pool == 1 else [x.flatten(0, 1) for x in outputs]
        return Precoding(precoder, rates, sum_rate, counts.long(), d[0] if d else no_d)

    if start_of is not None:
        return lambda h: found(
            kernel(problems, **arguments, h=_in_bands(h, pool), given=_in_bands(start_of(h).to(h.dtype), pool))
        )
    launch = kernel.bind(problems, "h", **arguments, h=_in_bands(h, pool), given=_in_bands(case.given, pool))
    return lambda h: found(launch(_in_bands(h, pool)))


def check_case(kernel: Kernel, *axes: str) -> tuple[Tensor, Case]:
    constants = dict(kernel.build.constants)
    shape = [int(constants[axis]) for axis in axes]
    pool = CHECKED_POOL if constants["POOLS"] else 1
    problems = pool * (CHECKED_PROBLEMS if math.prod(shape) <= 256 else 2)
    h = check_values(kernel, problems, *shape, is_complex=True) / max(shape) ** 0.5
    levels = 1.5 + check_values(kernel, 4, problems, max(shape), seed=1).double().tanh() / 2
    gains, weights, priorities = levels[:3, :, : shape[0]]
    options = WmmseOptions(iterations=2, update="bisection" if constants.get("BISECTIONS") else "closed_form")
    amplitude = levels[3, ::pool, : int(constants.get("BUDGETS", 1))].repeat_interleave(pool, 0)
    return h, Case(gains, weights, amplitude, options, True, "matched", priorities, pool=pool)


def typical(fused: Tensor, equation: Tensor) -> tuple[Tensor, Tensor]:
    """The problem with the middling error, or the better of two. A near tie may be settled either way."""
    errors = (fused - equation).abs().flatten(1).amax(1).nan_to_num(math.inf)
    index = errors.argsort()[(len(errors) - 1) // 2]
    return fused[index], equation[index].to(fused.dtype)
