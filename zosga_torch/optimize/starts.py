"""Starts for a search. A line of sight has a local optimum for each user, so one start is not enough.

`from_all_starts` has them. One comes from a first climb on the rate of `Everyone`, which drops no user.
At a random setting, WMMSE switches off users whom a large surface could serve. They then have no part in D, so a climb
never brings them back. This rate has no such state: it is that of the dual uplink, where each receive antenna sends an
equal share of the power, and the antennas that may serve it receive by MMSE.

With noise and those shares scaled to 1, and H_k the channel from the antennas that may serve row k:

    C_k = (I + H_k H_kᴴ)⁻¹      F = −Σ_k α_k log2 [C_k]_kk      D = Σ_k α_k x_k x_kᴴ H_k / ([C_k]_kk ln 2)

where x_k is column k of C_k.
"""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.objectives.ascent import Found, Limits
from zosga_torch.objectives.calls import problem_keywords
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.objectives.sinr_targets import SinrObjective
from zosga_torch.optimize.coordinates import Coordinates
from zosga_torch.optimize.problem import SurfaceProblem, ascend
from zosga_torch.precoding.linear import hermitian_inverse, positive
from zosga_torch.precoding.solution import Precoding
from zosga_torch.replay.steps import Carry, repeat


def _by_row(values: Tensor, downlink: Downlink, users: int) -> Tensor:
    """Give each receive antenna its user's value, along the last axis."""
    return values.expand(*values.shape[:-1], users).repeat_interleave(downlink.user_antennas, -1)


def _gains(h: Tensor, downlink: Downlink) -> Tensor:
    """Return the factors `[..., rows, columns]` that make the noise and each row's share of the power 1."""
    rows = h.shape[-2]
    power, noise, weights = downlink.band_budget
    owners = list(downlink.transmitters) or [0]
    budgets = max(owners) + 1
    by_budget = power.expand(*power.shape[:-1], budgets) if downlink.transmitters else power[..., None]
    users = downlink.users(rows)
    gains = (budgets / rows * _by_row(1 / noise, downlink, users)[..., None] * by_budget[..., None, owners]).sqrt()
    # In a run, a scheduler's weights are recorded, and so cannot meet the budget's double precision.
    return gains.to(h.dtype.to_real()) * _by_row(weights > 0, downlink, users)[..., None]


def mean_snr(h: Tensor, downlink: Downlink) -> Tensor:
    """Return that of one entry of H, `[B]`."""
    h, downlink = downlink.without_extras(h)
    return squared(h * _gains(h, downlink)).flatten(1).mean(-1)


class Everyone(Objective):
    """The rate at an SNR that is lower by the factor `damping` `[B]`. It has only `solve`, and gives no precoder."""

    def __init__(self, damping: Tensor) -> None:
        self._damping = damping

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        users = downlink.users(h.shape[-2])
        gains = _gains(h, downlink) * self._damping.rsqrt().view(-1, *[1] * (h.ndim - 1))
        unit = h * gains
        serving = problem_keywords(downlink)["serving"]
        if serving is None:
            x = hermitian_inverse(unit @ unit.mH, shift=1.0)
            beams = x @ unit
        else:
            by_row = unit[..., None, :, :] * _by_row(serving.to(gains.dtype), downlink, users).mT[..., None, :]
            x = hermitian_inverse(by_row @ by_row.mH, shift=1.0).diagonal(0, -3, -1)
            beams = (x.mH[..., None, :] @ by_row)[..., 0, :]

        mse = x.diagonal(0, -2, -1).real
        alpha = _by_row(downlink.band_budget.weights, downlink, users).to(mse.dtype)
        rates = downlink.mean_over_band(-mse.log2().unflatten(-1, (users, -1)).sum(-1))
        d = x @ (beams * (alpha / mse / (math.log(2) * downlink.subcarriers))[..., None]) * gains
        value = downlink.weighted_sum(rates)
        return Precoding(h[..., :0], rates, value, torch.zeros_like(value), d)


STEERING_ROUNDS = 2
FAINT = 1e-4
"""Steering starts from a surface this faint, so that it lines up with the direct link if there is one."""
TIE = 1e-3
"""Where steering does not care for a coefficient, the start decides it."""
SNR_STEPS = 3
"""At high SNR, the settings that null the interference lie in a narrow valley. So the SNR rises in so many steps."""


def _steered(problem: SurfaceProblem, coordinates: Coordinates, first_c: Tensor, row: Tensor) -> Tensor:
    """Return the point that steers towards one receive antenna. The D of the power of a `row` of H is that row."""
    c = first_c * FAINT if problem.surfaces.traits.can_be_off else first_c
    for _ in range(STEERING_ROUNDS):
        h = problem.channel(c) * row
        g = problem.gradient(c, h / positive(squared(h).flatten(1).sum(-1).sqrt()).view(-1, *[1] * (h.ndim - 1)))
        point = coordinates.near(g / positive(g.abs().mean(-1, keepdim=True)) + TIE * first_c)
        c = coordinates.coefficients(point)
    return point


def best_steering(problem: SurfaceProblem, coordinates: Coordinates, first_point: Tensor) -> Found:
    """Return the best of the points that steer towards one receive antenna."""
    c = coordinates.coefficients(first_point)
    rows = len(problem.surfaces.surroundings.noise)
    numbers = torch.arange(rows, dtype=first_point.dtype, device=first_point.device)[:, None]
    axes = [1] * (3 if problem.downlink.subcarriers > 1 else 2)

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        count, *best = carry
        point = _steered(problem, coordinates, c, (numbers == count.view(-1, *axes)).to(first_point.dtype))
        tried = Found(problem.value(coordinates.coefficients(point)), point, torch.ones_like(count))
        return (count + 1, *Found(*best).or_better(tried)), count < rows

    zero = torch.zeros_like(first_point[:, 0])
    return Found(*repeat(one_round, (zero, zero - torch.finfo(first_point.dtype).max, first_point, zero), rows)[1:])


def _for_everyone(problem: SurfaceProblem, coordinates: Coordinates, first_point: Tensor, limits: Limits) -> Found:
    """Climb the rate of `Everyone`, from an SNR of 0 dB up to the true one."""
    damping = mean_snr(problem.channel(coordinates.coefficients(first_point)), problem.downlink).clamp(min=1)

    def one_snr(carry: Carry) -> tuple[Carry, Tensor]:
        left, point, rounds = carry
        own = (damping.log() * left / (SNR_STEPS - 1)).exp()
        found = ascend(problem._replace(objective=Everyone(own)), coordinates, point, limits)
        return (left - 1, found.point, rounds + found.rounds), own > 1

    zero = torch.zeros_like(damping)
    return Found(*repeat(one_snr, (zero + SNR_STEPS - 1, first_point, zero), SNR_STEPS))


def from_all_starts(problem: SurfaceProblem, coordinates: Coordinates, first_point: Tensor, limits: Limits) -> Found:
    """Climb from the best steering, from a point, and from a setting that suits every user. Return the best end."""
    best = best_steering(problem, coordinates, first_point)
    points = [best.point, first_point]
    may_drop_users = len(problem.surfaces.surroundings.noise) > 1 and not isinstance(problem.objective, SinrObjective)
    # With `serving`, the surface itself must null interference, and that has many local optima.
    openings = [first_point] if problem.downlink.serving is None else [first_point, best.point]
    for point in openings if may_drop_users else ():
        for_everyone = _for_everyone(problem, coordinates, point, limits)
        best = best._replace(rounds=best.rounds + for_everyone.rounds)
        points.append(for_everyone.point)

    def one_climb(carry: Carry) -> tuple[Carry, Tensor]:  # as a loop, the climb is recorded and compiled only once
        count, *so_far = carry
        point = points[0]
        for number, other in enumerate(points[1:], 1):
            point = where_rows(count == number, other, point)
        found = ascend(problem, coordinates, point, limits)
        return (count + 1, *Found(*so_far).or_better(found)), count < len(points)

    return Found(*repeat(one_climb, (torch.zeros_like(best.value), *best), len(points))[1:])
