"""WMMSE on checked input: batch axes, starts and restarts."""

import functools
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.checks import InputError
from zosga_torch.precoding import mimo
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.form import BEAMS, MIMO, POWERS, TOTAL_POWER, Form
from zosga_torch.precoding.fused import solve_flat
from zosga_torch.precoding.inputs import Batch
from zosga_torch.precoding.linear import positive, to_unit_power
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Precoding, Problem
from zosga_torch.tracking import derivative_wanted

MOST_FIRST_LINKS = 32
"""Power control's `best` flips from this many of the strongest links."""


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
    return Precoding(*[where_rows(wins, a, b) for a, b in zip(other, best, strict=True)])


def _starts(problem: Problem) -> Iterator[Problem]:
    """Those of `init`, and then the restarts."""
    options, users, is_scalar = problem.options, problem.h.shape[1], problem.form.kind == POWERS

    def restarted(number: int) -> Problem:
        priorities = _restart_priorities(number + is_scalar, users, options.seed, problem.h.device)
        if is_scalar:
            return problem._replace(start="given", given=priorities.clamp(max=1).to(problem.h.dtype))
        return problem._replace(start="rzf", priorities=priorities, given=None)

    if problem.start == "best":
        yield problem._replace(start="full" if is_scalar else "matched")
        for rank in range(min(users, MOST_FIRST_LINKS) if is_scalar else 1):
            yield problem._replace(start="greedy", rank=rank)
    elif problem.start != "rzf":
        yield problem
    yield from map(restarted, range(options.restarts - (problem.start != "rzf")))


def _ends(problem: Problem, backend: str) -> Iterator[Precoding]:
    """Carrying multipliers is not monotone, so a good start competes with its own end."""
    yield solve_flat(problem, backend)
    if problem.is_warm:
        yield solve_flat(problem._replace(options=replace(problem.options, iterations=0)), backend)


def _unit_start(init: Tensor, amplitude: Tensor, form: Form, h: Tensor) -> Tensor:
    """The caller's start, flat, for budgets of 1."""
    if form.kind == POWERS:
        return (positive(init).sqrt() * (init > 0) / positive(amplitude)).clamp(max=1).to(h.dtype)
    init = init.to(torch.complex128)
    if h.ndim == 3:
        return to_unit_power(init).to(h.dtype)
    v, owners = init if form.kind == MIMO else mimo.by_user(init, h.shape[1]), form.owners(h)
    v = mimo.scale_transmitters(v, (amplitude > 0) / positive(amplitude), owners)
    return mimo.fill_tightest(v, owners).to(h.dtype)


def batch_of(
    h: Tensor, budget: LinkBudget, init: Tensor | str, form: Form = TOTAL_POWER, serving: Tensor | None = None
) -> Batch:
    return budget.batch(form.batch(h, budget.power, None if isinstance(init, str) else init, serving), form.users(h))


def flat_problem(
    h: Tensor,
    budget: LinkBudget,
    options: WmmseOptions,
    wants_d: bool,
    form: Form = TOTAL_POWER,
    serving: Tensor | None = None,
) -> tuple[Problem, Batch]:
    init = options.init
    batch, own = batch_of(h, budget, init, form, serving), h.shape[-form.channel_axes :]
    users, budgets, solution = form.users(h), form.budgets(h), form.solution_shape(h)
    is_simple = form == TOTAL_POWER and serving is None
    flat, amplitude = _flat(h if h.ndim > len(own) else h[None], batch or (1,), *own), budget.power.sqrt()
    if not is_simple and derivative_wanted(budget.power):  # one budget of 0 must not make a shared gradient NaN
        amplitude = torch.where(budget.power == 0, 0, torch.where(budget.power == 0, 1, budget.power).sqrt())
    problem = Problem(
        flat[:, :, None] if form.kind == BEAMS and not is_simple else flat,
        _flat(budget.gains() if is_simple else budget.noise.rsqrt(), batch, users),
        _flat(budget.weights, batch, users),
        _flat(amplitude if form.power_axes else amplitude[..., None], batch, budgets),
        options,
        wants_d,
        init if isinstance(init, str) else "given",
        form=form._replace(streams=solution[-1] if form.kind == MIMO else 1),
        serving=None if serving is None else _flat(serving.to(h.dtype.to_real()), batch, budgets, users),
    )
    if problem.start == "given":
        problem = problem._replace(given=_unit_start(_flat(init, batch, *solution), problem.amplitude, form, problem.h))
    return problem, batch


def unflattened(precoding: Precoding, batch: Batch) -> Precoding:
    return precoding if len(batch) == 1 else Precoding(*[x.reshape((*batch, *x.shape[1:])) for x in precoding])


def solve_from_each_start(problem: Problem, backend: str) -> Precoding:
    best = functools.reduce(_better, (end for start in _starts(problem) for end in _ends(start, backend)))
    if problem.form.kind == BEAMS and problem.h.ndim == 4:
        return best._replace(precoder=mimo.columns(best.precoder), d=best.d[:, :, 0] if problem.wants_d else best.d)
    return best


def solve(
    h: Tensor,
    budget: LinkBudget,
    options: WmmseOptions,
    backend: str,
    wants_d: bool = False,
    form: Form = TOTAL_POWER,
    serving: Tensor | None = None,
) -> Precoding:
    """It waits for the device only where torch takes a decomposition, or `transmitters` are copied there."""
    problem, batch = flat_problem(h, budget, options, wants_d, form, serving)
    if options.update == "bisection" and (reason := derivative_wanted(h, *budget, problem.given)):
        raise InputError(
            f"update='bisection' is not differentiable, but {reason}; use 'closed_form' or gradient='analytic'"
        )
    return unflattened(solve_from_each_start(problem, backend), batch)


def __getattr__(name: str) -> object:
    if name != "Solution":  # which the first release's pickles look for here
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("zosga_torch.precoding.api").Solution
