"""One call of a solver, in the flat form that a torch operator needs, and the checks of its values."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import is_finite, require_finite
from zosga_torch.checks import InputError
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Problem
from zosga_torch.precoding.solver import Solver, problem_of
from zosga_torch.tracking import has_values

TOO_LARGE = "the SNR, power |h|² / noise, is too large to compute with; check the units of all three"


class SolverCall(NamedTuple):
    """The operator's arguments. It returns the fields of a `Precoding`."""

    h: Tensor
    power: Tensor
    noise: Tensor
    weights: Tensor
    given: Tensor | None
    serving: Tensor | None
    kind: str
    transmitters: list[int]
    streams: int
    iterations: int
    tol: float | None
    start: str
    update: str
    restarts: int
    seed: int
    backend: str
    gradient: str
    check: bool
    shared_power: bool = False

    @property
    def budget(self) -> LinkBudget:
        return LinkBudget(self.power, self.noise, self.weights)


def problem_in(call: SolverCall) -> Problem:
    """Return the problem that a call poses. Torch 2.6 could not compile this as a property."""
    return problem_of(call.kind, call.transmitters, call.streams, call.serving is not None, call.shared_power)


def _new_solver(call: SolverCall) -> Solver:
    init = call.start if call.given is None else call.given
    options = WmmseOptions(
        iterations=call.iterations, tol=call.tol, init=init, update=call.update, restarts=call.restarts, seed=call.seed
    )
    return Solver(
        problem_in(call), call.budget, options, call.backend, wants_d=call.gradient == "analytic", serving=call.serving
    )


kept_solver = functools.lru_cache(maxsize=64)(_new_solver)
"""The cache of solvers whose power, noise and weights are plain numbers, so that their plans are reused."""


def _deferred_checks(call: SolverCall, sum_rate: Tensor) -> Tensor:
    """Put the checks of values into a traced program, and return the 0 of `zosga::refuse_any`."""
    valid = (call.power >= 0).all() & (call.weights >= 0).all() & ((call.noise > 0) & call.noise.isfinite()).all()
    message = f"power, weights and gains must be at least 0, noise above 0, and all input finite; or else {TOO_LARGE}"
    return torch.ops.zosga.refuse_any(~(valid & problem_in(call).is_valid(call.h) & sum_rate.isfinite().all()), message)


def solve_call(*arguments: Any) -> tuple[Tensor, ...]:
    """The operator's implementation: check the values, solve, and return the fields of a `Precoding`."""
    call = SolverCall(*arguments)
    h = call.h
    is_eager = has_values(call.h)
    if is_eager and call.given is None and call.serving is None and call.budget.is_constant:
        # The cache's key is the call without its channel, and with a tuple, which can be hashed.
        key: Any = SolverCall(None, *call[1:7], tuple(call.transmitters), *call[8:])  # type: ignore[arg-type]
        solver = kept_solver(key)
    else:
        solver = _new_solver(call)
        if call.check and is_eager:
            call.budget.check()
    if call.check and is_eager:
        if call.given is not None:
            require_finite("init", call.given)
        if call.update == "bisection":  # an SVD would fail first
            require_finite(solver.problem.CHANNEL, h)
        solver.problem.check_values(h, call.given)
    precoding = solver(h)
    if call.check and not is_eager:
        zero = _deferred_checks(call, precoding.sum_rate.detach()).to(precoding.sum_rate.dtype)
        return tuple(field + zero if field.is_floating_point() or field.is_complex() else field for field in precoding)
    if call.check and not is_finite(precoding.sum_rate):  # NaN and infinity reach it, where they are cheaper to notice
        require_finite(solver.problem.CHANNEL, h)
        raise InputError(TOO_LARGE)
    return tuple(field.contiguous() for field in precoding)
