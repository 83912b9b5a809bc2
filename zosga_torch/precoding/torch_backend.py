"""A flat batch of problems, solved in plain torch: from physical units to the equations' own, and back.

It always iterates in double. Single fails at high SNR, and choosing per problem would wait for the host.
"""

from functools import partial

import torch
from torch import Tensor

from zosga_torch.precoding import iteration, mimo, power_iteration
from zosga_torch.precoding.form import POWERS
from zosga_torch.precoding.greedy import greedy_start
from zosga_torch.precoding.iteration import State, iterate
from zosga_torch.precoding.linear import positive, to_unit_power
from zosga_torch.precoding.problem import Precoding, Problem
from zosga_torch.precoding.rates import unit_d_matrix, unit_rates

ENTRIES_AT_ONCE = {"cpu": 2**18, "cuda": 2**24}


def _named_start(h: Tensor, weights: Tensor, name: str, priorities: Tensor | None) -> Tensor:
    return greedy_start(h, weights) if name == "greedy" else iteration.named_start(h, name, priorities)


def _precoding(problem: Problem, solution: Tensor, rates: Tensor, counts: Tensor, d: Tensor | None) -> Precoding:
    dtype, real = problem.h.dtype, problem.h.dtype.to_real()
    d = rates[:, :0] if d is None else d
    return Precoding(
        solution.to(dtype), rates.to(real), (problem.weights * rates).sum(-1).to(real), counts, d.to(dtype)
    )


def _solve_beams(problem: Problem) -> Precoding:
    gains, weights, options = problem.gains[..., None], problem.weights, problem.options
    h = problem.h * gains
    if problem.given is None:
        w = _named_start(h, weights, problem.start, problem.priorities)
    else:
        w = problem.given.to(h.dtype).expand(h.mT.shape)
    (w,), counts = iterate(
        (to_unit_power(w),),
        lambda state: (iteration.improve(h, state[0], weights, options.update),),
        lambda state: (weights * unit_rates(h, state[0])).sum(-1),
        options.iterations,
        options.tol,
    )
    d = unit_d_matrix(h, w, weights) * gains if problem.wants_d else None
    return _precoding(problem, w * problem.amplitude[..., None], unit_rates(h, w), counts, d)


def _unit_mimo(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The factor that makes noise and budgets 1, and the `owners` and `allowed` of precoding/mimo.py."""
    owners = problem.form.owners(problem.h)
    amplitudes = problem.amplitude @ owners.T
    allowed = (amplitudes > 0)[:, None] * (1.0 if problem.serving is None else (owners @ problem.serving.double()).mT)
    return problem.gains[..., None, None] * amplitudes[:, None, None], owners, allowed.double()


def mimo_start(problem: Problem) -> Tensor:
    """A named start treats each stream as a single-antenna user, and then keeps what `serving` allows."""
    factor, owners, allowed = _unit_mimo(problem)
    if problem.given is not None:
        v = problem.given.to(torch.complex128).expand(len(problem.h), -1, -1, -1) * allowed[..., None]
        return mimo.fill_tightest(v, owners)
    streams = problem.form.streams
    rows = mimo.strongest_directions(problem.h * factor, streams).flatten(1, 2)
    weights, priorities = (
        x if x is None else x.repeat_interleave(streams, -1) for x in (problem.weights, problem.priorities)
    )
    assert weights is not None
    v = mimo.by_user(_named_start(rows, weights, problem.start, priorities), problem.h.shape[1])
    if problem.start == "uniform":  # equal beams would make one stream
        v = v * torch.exp(
            2j * torch.pi / v.shape[2] * torch.outer(*[torch.arange(n, device=v.device).double() for n in v.shape[2:]])
        )
    v = v * allowed[..., None]
    if problem.start in ("matched", "uniform"):
        return mimo.scale_transmitters(v, positive(mimo.powers_of(v, owners)).rsqrt(), owners)
    return mimo.fill_tightest(v, owners)  # a factor for each transmitter would undo the zero forcing


def _solve_mimo(problem: Problem) -> Precoding:
    (factor, owners, allowed), weights, options = _unit_mimo(problem), problem.weights, problem.options
    h, passes = problem.h * factor, 1 if problem.serving is None else mimo.SERVING_PASSES
    rule = mimo.bisect if options.update == "bisection" else partial(mimo.carry, passes=passes)

    def step(state: State) -> State:
        return rule(mimo.prepare_update(h, state[0], weights, owners, allowed), state[1], owners)

    start = (mimo_start(problem), owners.new_full((len(h), owners.shape[1]), 1 / owners.shape[1]))
    if problem.is_warm:
        update = mimo.prepare_update(h, start[0], weights, owners, allowed)
        start = start[0], mimo.carry(update, start[1], owners, mimo.SETTLING_PASSES)[1]
    (v, _), counts = iterate(
        start, step, lambda state: (weights * mimo.receive(h, state[0]).rates).sum(-1), options.iterations, options.tol
    )
    reception = mimo.receive(h, v)
    d = mimo.d_matrix(v, reception, weights) * factor if problem.wants_d else None
    return _precoding(problem, mimo.scale_transmitters(v, problem.amplitude, owners), reception.rates, counts, d)


def _solve_powers(problem: Problem) -> Precoding:
    factor, weights, options = (
        (problem.gains[..., None] * problem.amplitude[:, None]).square(),
        problem.weights,
        problem.options,
    )
    g = problem.h * factor
    if problem.start == "greedy":
        v = power_iteration.flipped_start(g.detach(), weights.detach(), problem.rank)
    else:
        v = torch.ones_like(g[:, 0]) * (1 if problem.given is None else problem.given)
    (v,), counts = iterate(
        (v,),
        lambda state: (power_iteration.improve(g, state[0], weights),),
        lambda state: (weights * power_iteration.link_rates(g, state[0].square())).sum(-1),
        options.iterations,
        options.tol,
    )
    d = power_iteration.gain_gradient(g, v * v, weights) * factor / 2 if problem.wants_d else None  # as h.grad is 2 D
    return _precoding(problem, (v * problem.amplitude).square(), power_iteration.link_rates(g, v * v), counts, d)


def solve_in_torch(problem: Problem) -> Precoding:
    """Large batches go piece by piece, which bounds the scratch memory."""
    h = problem.h
    solve = _solve_powers if problem.form.kind == POWERS else _solve_mimo if h.ndim == 4 else _solve_beams
    problems, rows = h.shape[0], h.shape[1] * (h.shape[2] if h.ndim == 4 else 1)
    systems = (
        h.shape[1] if problem.serving is not None or (problem.form.kind == POWERS and problem.start == "greedy") else 1
    )
    length = max(1, ENTRIES_AT_ONCE["cpu" if h.is_cpu else "cuda"] // (systems * rows * max(rows, h.shape[-1])))
    if problems <= length:
        return solve(problem)
    whole: list[Tensor] = []
    for first in range(0, problems, length):
        piece = solve(problem.rows(slice(first, first + length)))
        whole = whole or [field.new_empty((problems, *field.shape[1:])) for field in piece]
        for field, values in zip(whole, piece, strict=True):
            field[first : first + length] = values
    return Precoding(*whole)
