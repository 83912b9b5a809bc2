"""WMMSE on checked input: batch axes, starts and restarts."""

import math
import random

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.fused import solve_flat
from zosga_torch.precoding.inputs import Batch, common_batch
from zosga_torch.precoding.linear import to_unit_power
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Precoding, Problem
from zosga_torch.tracking import derivative_wanted


def _flat(tensor: Tensor, batch: Batch, *shape: int) -> Tensor:
    """`[B, *shape]`, or `[1, *shape]` where all problems share it."""
    if tensor.ndim <= len(shape):
        return tensor.expand(1, *shape)
    if len(batch) == 1 and tensor.shape == (*batch, *shape):
        return tensor
    return tensor.expand(*batch, *shape).reshape(math.prod(batch), *shape)


def _restart_priorities(restart: int, users: int, seed: int, device: torch.device) -> Tensor:
    """`[1, K]`: plain RZF at first; then RZF that favours some users and all but drops others.

    Local optima differ mainly in whom they serve. All problems share these draws, so a result
    does not depend on its place in the batch.
    """
    if restart == 0:
        return torch.ones(1, users, dtype=torch.float64, device=device)
    draws = random.Random(f"{seed}/{restart}")
    share = draws.random() * 0.6
    values = [0.03 if draws.random() < share else 0.5 + draws.random() for _ in range(users)]
    return torch.stack([torch.full((1,), value, dtype=torch.float64, device=device) for value in values], 1)


def _better(best: Precoding, other: Precoding) -> Precoding:
    wins = other.sum_rate > best.sum_rate
    return Precoding(*[torch.where(wins.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(other, best, strict=True)])


def batch_of(h: Tensor, budget: LinkBudget, init: Tensor | str) -> Batch:
    batch = budget.batch(h.shape[:-2], h.shape[-2])
    return batch if isinstance(init, str) else common_batch(batch, init.shape[:-2], "init")


def solve(h: Tensor, budget: LinkBudget, options: WmmseOptions, backend: str, wants_d: bool = False) -> Precoding:
    """It never waits for the device, unless the update is torch's bisection."""
    init, (users, antennas) = options.init, h.shape[-2:]
    batch = batch_of(h, budget, init)
    problem = Problem(
        _flat(h, batch, users, antennas),
        _flat(budget.gains(), batch, users),
        _flat(budget.weights, batch, users),
        _flat(budget.power.sqrt(), batch),
        options,
        wants_d,
        init if isinstance(init, str) else "given",
    )
    if h.ndim == 2 and batch:
        problem = problem._replace(h=problem.h.expand(math.prod(batch), -1, -1))
    if problem.start == "given":
        given = to_unit_power(init.to(torch.complex128)).to(h.dtype)
        problem = problem._replace(given=_flat(given, batch, antennas, users))
    if options.update == "bisection" and (reason := derivative_wanted(h, *budget, problem.given)):
        raise InputError(
            f"update='bisection' is not differentiable, but {reason}; use 'closed_form' or gradient='analytic'"
        )

    def restarted(number: int) -> Problem:
        priorities = _restart_priorities(number, users, options.seed, h.device)
        return problem._replace(start="rzf", priorities=priorities, given=None)

    begins_with_rzf = problem.start == "rzf"
    best = solve_flat(restarted(0) if begins_with_rzf else problem, backend)
    for number in range(begins_with_rzf, begins_with_rzf + options.restarts - 1):
        best = _better(best, solve_flat(restarted(number), backend))
    return best if len(batch) == 1 else Precoding(*[field.reshape((*batch, *field.shape[1:])) for field in best])
