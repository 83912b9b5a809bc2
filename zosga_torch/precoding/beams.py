"""WMMSE for single-antenna users and one budget.

The equations are for unit power and noise. H is `[..., K, M]`, W is `[..., M, K]`, and the weights α are `[..., K]`.
The kernel wmmse.h computes the same, and is checked against this file at first use.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding import fused, greedy
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.linear import pooled, positive, regularized_inverse, to_unit_power
from zosga_torch.precoding.problem import Case, Launch, Problem, Size, iterate
from zosga_torch.precoding.rates import signal_and_interference, unit_d_matrix, unit_rates
from zosga_torch.precoding.solution import Precoding

SWITCHED_OFF = 1e-100
"""A user whose d_k falls below this share of Σd is set to zero before it reaches the denormals."""
TWIN_LIKENESS, TWIN_FACTOR = 1 - 1e-5, 0.99
UNHEARD = 1e-10
"""A beam that gives its user less than this share of the matched beam's power is orthogonal but for rounding."""
MOST_THREAD_ENTRIES = 24
"""So small a problem fits the registers of one CUDA thread. With more users than antennas, half as large a one does."""
BISECTIONS = 45
LAMBDA_FLOOR = 1e-9
"""Stands in for λ = 0, as a share of Σd, so that a singular system has a solution."""


def separate_twins(h: Tensor, w: Tensor) -> Tensor:
    """Weaken the later of two users who have the same channel.

    Serving both equally is a saddle point, and only rounding errors would lead away from it.
    """
    with torch.no_grad():
        gains = squared(h).sum(-1)
        stronger = torch.maximum(gains[..., None], gains[..., None, :])
        twins = (squared(h @ h.mH) > TWIN_LIKENESS * stronger.square()).tril(-1)
        factor = TWIN_FACTOR ** twins.sum(-1, dtype=gains.dtype)
    return w * factor[..., None, :]


def heard(h: Tensor, w: Tensor) -> Tensor:
    """W, with the matched beam of the same power for each that its user cannot hear, and that would stay off."""
    gains, powers = squared(h).sum(-1), squared(w).sum(-2)
    is_unheard = squared((h * w.mT).sum(-1)) < UNHEARD * gains * powers
    return torch.where(is_unheard[..., None, :], h.mH * (positive(powers) / positive(gains)).sqrt()[..., None, :], w)


def named_start(h: Tensor, weights: Tensor, name: str, priorities: Tensor | None) -> Tensor:
    """Hᴴ if `matched`, all ones if `uniform`, for `rzf` the regularized inverse with d = priorities², or `greedy`."""
    if name == "greedy":
        return greedy.greedy_start(h, weights)
    if name == "rzf":
        assert priorities is not None
        priorities = priorities.expand(h.shape[:-1])
        return separate_twins(h, regularized_inverse(h, priorities.square(), priorities))
    return separate_twins(h, h.mH if name == "matched" else heard(h, torch.ones_like(h.mT)))


def bisection_update(h: Tensor, d: Tensor, b: Tensor, pool: int) -> Tensor:
    """W = (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(b) with the smallest λ that meets the budget."""
    left, values, right = torch.linalg.svd(d.sqrt()[..., None] * h, full_matrices=False)
    target = values[..., None] * left.mH * (b * positive(d).rsqrt())[..., None, :]
    mass, eigenvalues = squared(target).sum(-1), values.square()
    low = LAMBDA_FLOOR * positive(pooled(d.sum(-1, keepdim=True), pool))
    high = torch.maximum(pooled(mass.sum(-1, keepdim=True), pool).sqrt(), low)
    for _ in range(BISECTIONS):
        middle = (low * high).sqrt()
        over_budget = pooled((mass / (eigenvalues + middle).square()).sum(-1, keepdim=True), pool) > 1
        low, high = torch.where(over_budget, middle, low), torch.where(over_budget, high, middle)
    return right.mH @ (target / (eigenvalues + high)[..., None])


def improve(h: Tensor, w: Tensor, weights: Tensor, update: str, pool: int = 1) -> Tensor:
    """One iteration, with Y = H W, interference plus noise I_k, and T_k = I_k + |Y_kk|².

        u_k = Y_kk / T_k      m_k = T_k / I_k      d_k = α_k m_k |u_k|²
        W ← (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(α m u), scaled to full power

    λ is Σd in closed form, or comes by bisection. A `pool` has one λ, and one scaling.
    """
    y = h @ w
    signal, interference = signal_and_interference(y)
    d = weights * signal / ((signal + interference) * interference)
    active = d > SWITCHED_OFF * pooled(d.sum(-1, keepdim=True), pool)
    b = y.diagonal(0, -2, -1) * (active * weights / interference)  # α m u
    d = d * active
    if update == "bisection":
        return to_unit_power(bisection_update(h, d, b, pool), pool)
    return to_unit_power(regularized_inverse(h, d, b, positive(pooled(d.sum(-1), pool))), pool)


class Beams(Problem):
    NAME = "wmmse"
    CHANNEL_AXES, SOLUTION_AXES = ("users", "antennas"), ("antennas", "users")

    def size(self, h: Tensor, case: Case) -> Size:
        users, antennas = h.shape[1:]
        return Size(users, users * antennas, users * max(users, antennas), users * users * antennas)

    def amplitude(self, power: Tensor) -> Tensor:
        """Each problem has its own, so the gradient at 0 may as well show that it is not known."""
        return power.sqrt()

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        return to_unit_power(init.to(torch.complex128), case.pool).to(h.dtype)

    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        gains, weights, options = (case.gains * case.amplitude)[..., None], case.weights, case.options
        unit, pool = h * gains, case.pool
        if case.given is None:
            w = named_start(unit, weights, case.start, case.priorities)
            w = to_unit_power(w) if pool > 1 else w  # from equal shares, as power moves slowly at high SNR
        else:
            w = case.given.to(unit.dtype).expand(unit.mT.shape)
        (w,), counts = iterate(
            (to_unit_power(w, pool),),
            lambda state: (improve(unit, state[0], weights, options.update, pool),),
            lambda state: pooled((weights * unit_rates(unit, state[0])).sum(-1), pool),
            options,
        )
        d = unit_d_matrix(unit, w, weights) * gains if case.wants_d else None
        return case.precoding(h, w * case.amplitude[..., None], unit_rates(unit, w), counts, d)

    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        build = wmmse_build(h.shape[1], h.shape[2], h.dtype.to_real(), case.options.update, case.pool > 1)
        kernel = fused.select(build, h.device, backend, check_wmmse)
        return None if kernel is None else _launcher(kernel, h, case, backend)

    def power_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        """The first watt goes to one user, which gives max_k α_k ‖h_k‖² / (σ_k² ln 2)."""
        first_watt = (budget.weights * squared(h).sum(-1) / budget.noise).amax(-1) / math.log(2)
        first_watt = first_watt.amax(-1, keepdim=True) if self.shares_power else first_watt
        return torch.where(budget.power > 0, super().power_gradient(h, d, budget), first_watt)


def iteration_constants(update: str) -> dict[str, float]:
    return {
        "BISECTIONS": BISECTIONS if update == "bisection" else 0,
        "LAMBDA_FLOOR": LAMBDA_FLOOR,
        "TWIN_LIKENESS": TWIN_LIKENESS,
        "TWIN_FACTOR": TWIN_FACTOR,
    }


@functools.cache
def wmmse_build(users: int, antennas: int, dtype: torch.dtype, update: str, pools: bool = False) -> fused.Build:
    size = min(users, antennas)
    length = 6 * users * antennas + 2 * size * size + 6 * size + 14 * users + 4
    constants = iteration_constants(update) | {"SWITCHED_OFF": SWITCHED_OFF, "UNHEARD": UNHEARD}
    build = fused.solver_build(
        fused.WMMSE, dtype, users, length, pools, USERS=users, ANTENNAS=antennas, BUDGETS=1, **constants
    )
    fits_a_thread = (
        users * antennas * (1 + (users > antennas)) <= MOST_THREAD_ENTRIES
        and dtype == torch.float32
        and update == "closed_form"
        and not pools
    )
    return build._replace(team=1) if fits_a_thread else build


def _launcher(kernel: fused.Kernel, h: Tensor, case: Case, backend: str) -> Launch:
    gains = case.gains * case.amplitude
    start_of = greedy.starter(h, gains, case.weights, backend) if case.start == "greedy" else None
    return fused.launcher(kernel, h, case, start_of, gains=gains, priorities=case.priorities)


def check_wmmse(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    for each in (case._replace(start=start) for start in ("matched", "rzf", "uniform")):
        yield from zip(_launcher(kernel, h, each, "fused")(h), Beams().in_torch(h, each), strict=True)
