"""Starts for a search. A line of sight has a local optimum for each user, so one start is not enough."""

import functools

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.objectives.sinr_targets import SinrObjective
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import Carry, repeat
from zosga_torch.search.ascent import ascend
from zosga_torch.search.coordinates import Coordinates
from zosga_torch.search.everyone import Everyone, mean_snr
from zosga_torch.search.problem import Found, Limits, Problem

BEAM_ROUNDS = 2
FAINT = 1e-4
"""A beam starts from a surface this faint, so that it lines up with the direct link if there is one."""
TIE = 1e-3
"""Where a beam does not care for a coefficient, the start decides it."""
STAGES = 3
"""At high SNR, the settings that null the interference lie in a narrow valley. So the SNR rises in so many stages."""


def _beam(problem: Problem, coordinates: Coordinates, start: Tensor, row: Tensor) -> Tensor:
    """Return the point that steers towards one receive antenna. The D of the power of a `row` of H is that row."""
    c = start * FAINT if problem.surfaces.traits.can_be_off else start
    for _ in range(BEAM_ROUNDS):
        h = problem.channel(c) * row
        g = problem.gradient(c, h / positive(squared(h).flatten(1).sum(-1).sqrt()).view(-1, *[1] * (h.ndim - 1)))
        point = coordinates.near(g / positive(g.abs().mean(-1, keepdim=True)) + TIE * start)
        c = coordinates.coefficients(point)
    return point


def best_beam(problem: Problem, coordinates: Coordinates, start: Tensor) -> Found:
    """Return the best of the beams towards each receive antenna."""
    c = coordinates.coefficients(start)
    rows = len(problem.surfaces.surroundings.noise)
    numbers = torch.arange(rows, dtype=start.dtype, device=start.device)[:, None]
    axes = [1] * (3 if problem.downlink.subcarriers > 1 else 2)

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        count, *best = carry
        point = _beam(problem, coordinates, c, (numbers == count.view(-1, *axes)).to(start.dtype))
        tried = Found(problem.value(coordinates.coefficients(point)), point, torch.ones_like(count))
        return (count + 1, *Found(*best).or_better(tried)), count < rows

    zero = torch.zeros_like(start[:, 0])
    return Found(*repeat(one_round, (zero, zero - torch.finfo(start.dtype).max, start, zero), rows)[1:])


def _for_everyone(problem: Problem, coordinates: Coordinates, start: Tensor, limits: Limits) -> Found:
    """Climb the rate of everyone.py, from an SNR of 0 dB up to the true one."""
    damping = mean_snr(problem.channel(coordinates.coefficients(start)), problem.downlink).clamp(min=1)

    def one_stage(carry: Carry) -> tuple[Carry, Tensor]:
        left, point, rounds = carry
        own = (damping.log() * left / (STAGES - 1)).exp()
        found = ascend(problem._replace(objective=Everyone(own)), coordinates, point, limits)
        return (left - 1, found.point, rounds + found.rounds), own > 1

    zero = torch.zeros_like(damping)
    return Found(*repeat(one_stage, (zero + STAGES - 1, start, zero), STAGES))


def from_all_starts(problem: Problem, coordinates: Coordinates, start: Tensor, limits: Limits) -> Found:
    """Climb from the best beam, from a point, and from a setting that suits every user. Return the best end."""
    best = best_beam(problem, coordinates, start)
    points = [best.point, start]
    may_drop_users = len(problem.surfaces.surroundings.noise) > 1 and not isinstance(problem.objective, SinrObjective)
    # With `serving`, the surface itself must null interference, and that has many local optima.
    openings = [start] if problem.downlink.serving is None else [start, best.point]
    for point in openings if may_drop_users else ():
        for_everyone = _for_everyone(problem, coordinates, point, limits)
        best = best._replace(rounds=best.rounds + for_everyone.rounds)
        points.append(for_everyone.point)
    return functools.reduce(Found.or_better, [ascend(problem, coordinates, point, limits) for point in points], best)
