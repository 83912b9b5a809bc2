"""WMMSE for single-antenna users and one budget.

The equations are for unit power and noise. H is `[..., K, M]`, W is `[..., M, K]`, and the weights α are `[..., K]`.
The kernel wmmse.h computes the same, and is checked against this file at first use.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.precoding import fused, greedy
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.linear import pooled, positive, regularized_inverse, to_unit_power
from zosga_torch.precoding.options import TIE
from zosga_torch.precoding.problem import Case, Iterate, Launch, Problem, Size, iterate
from zosga_torch.precoding.rates import signal_and_interference, unit_d_matrix, unit_rates
from zosga_torch.precoding.solution import Precoding

SWITCHED_OFF = 1e-100
"""A user whose d_k falls below this share of Σd is set to zero before it reaches the denormals."""
TWIN_LIKENESS = 1 - 1e-5
"""Two users count as having the same channel if |h_j h_kᴴ|² exceeds this share of max(‖h_j‖, ‖h_k‖)⁴."""
TWIN_FACTOR = 0.99
"""Scales the starting beam of the later of two such users."""
UNHEARD = 1e-10
"""A beam that gives its user less than this share of the matched beam's power is orthogonal but for rounding."""
MOST_THREAD_ENTRIES = 24
"""A channel with up to this many entries fits the registers of one CUDA thread. With K > M, half as many fit."""
TRIAL_ITERATIONS = 7
"""In `auto`, the matched and the greedy start each take so many, and the better one goes on."""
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
    """Replace each beam of W that is orthogonal to its user's channel by the matched beam of the same power.

    WMMSE would never switch such a user on.
    """
    gains = squared(h).sum(-1)
    powers = squared(w).sum(-2)
    is_orthogonal = squared((h * w.mT).sum(-1)) < UNHEARD * gains * powers
    matched = h.mH * (positive(powers) / positive(gains)).sqrt()[..., None, :]
    return torch.where(is_orthogonal[..., None, :], matched, w)


def named_start(h: Tensor, weights: Tensor, name: str, priorities: Tensor | None) -> Tensor:
    """Return the starting precoder of this name, `[..., M, K]`, at any power.

    `matched` is Hᴴ, `uniform` is all ones, `rzf` is the regularized inverse with d = priorities², and `greedy` is zero
    forcing on a chosen set of users.
    """
    if name == "greedy":
        return greedy.greedy_start(h, weights)
    if name == "rzf":
        assert priorities is not None
        priorities = priorities.expand(h.shape[:-1])
        return separate_twins(h, regularized_inverse(h, priorities.square(), priorities))
    if name == "matched":
        return separate_twins(h, h.mH)
    return separate_twins(h, heard(h, torch.ones_like(h.mT)))


def bisection_update(h: Tensor, d: Tensor, b: Tensor, pool: int) -> Tensor:
    """W = (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(b) with the smallest λ that meets the budget."""
    left, values, right = torch.linalg.svd(d.sqrt()[..., None] * h, full_matrices=False)
    target = values[..., None] * left.mH * (b * positive(d).rsqrt())[..., None, :]
    # The power at λ is Σ_i numerators_i / (eigenvalues_i + λ)².
    numerators = squared(target).sum(-1)
    eigenvalues = values.square()
    low = LAMBDA_FLOOR * positive(pooled(d.sum(-1, keepdim=True), pool))
    high = torch.maximum(pooled(numerators.sum(-1, keepdim=True), pool).sqrt(), low)
    for _ in range(BISECTIONS):
        middle = (low * high).sqrt()
        power = (numerators / (eigenvalues + middle).square()).sum(-1, keepdim=True)
        over_budget = pooled(power, pool) > 1
        low = torch.where(over_budget, middle, low)
        high = torch.where(over_budget, high, middle)
    return right.mH @ (target / (eigenvalues + high)[..., None])


def improve(h: Tensor, w: Tensor, weights: Tensor, update: str, pool: int = 1) -> Tensor:
    """Return W after one WMMSE iteration, with Y = H W, interference plus noise I_k, and T_k = I_k + |Y_kk|².

        u_k = Y_kk / T_k      m_k = T_k / I_k      d_k = α_k m_k |u_k|²
        W ← (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(α m u), scaled to full power

    λ is Σd in closed form, or comes by bisection. The `pool` problems that share a budget have one λ and one scaling.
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
    """The problem of `wmmse`: single-antenna users and one power budget."""

    NAME = "wmmse"
    CHANNEL_AXES = ("users", "antennas")
    SOLUTION_AXES = ("antennas", "users")

    def size(self, h: Tensor, case: Case) -> Size:
        users, antennas = h.shape[1:]
        return Size(
            rows=users,
            kernel_entries=users * antennas,
            torch_entries=users * max(users, antennas),
            work=users * users * antennas,
        )

    def amplitude(self, power: Tensor) -> Tensor:
        """Return √P, unguarded at P = 0: a problem has one budget, so a NaN there spoils no other's gradient."""
        return power.sqrt()

    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        return to_unit_power(init.to(torch.complex128), case.pool).to(h.dtype)

    def auto_starts(self, case: Case) -> Iterator[Case]:
        """One solve holds the race. Without an iteration there is none."""
        return iter([case]) if case.options.iterations else super().auto_starts(case)

    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        gains = (case.gains * case.amplitude)[..., None]
        unit = h * gains  # the channel at unit power and noise
        weights = case.weights
        pool = case.pool

        def step(state: Iterate) -> Iterate:
            return (improve(unit, state[0], weights, case.options.update, pool),)

        def sum_rate(state: Iterate) -> Tensor:
            return pooled((weights * unit_rates(unit, state[0])).sum(-1), pool)

        def start(name: str) -> Tensor:
            if case.given is not None:
                return to_unit_power(case.given.to(unit.dtype).expand(unit.mT.shape), pool)
            w = named_start(unit, weights, name, case.priorities)
            # A pool starts from equal shares, as power moves slowly at high SNR.
            return to_unit_power(to_unit_power(w) if pool > 1 else w, pool)

        options = case.options
        trial = replace(options, iterations=0, tol=None)
        if case.start == "auto":
            trial = replace(trial, iterations=min(TRIAL_ITERATIONS, options.iterations - 1))
            matched, chosen = start("matched"), start("greedy")
            with torch.no_grad():  # a gradient passes through the winner alone
                ends = [sum_rate(iterate((w,), step, sum_rate, trial)[0]) for w in (matched, chosen)]
            w = where_rows(ends[1] > ends[0] * (1 + TIE), chosen, matched)
        else:
            w = start(case.start)
        state, _ = iterate((w,), step, sum_rate, trial)
        rest = replace(options, iterations=options.iterations - trial.iterations)
        (w,), counts = iterate(state, step, sum_rate, rest)
        counts = counts + trial.iterations
        d = unit_d_matrix(unit, w, weights) * gains if case.wants_d else None
        return case.precoding(h, w * case.amplitude[..., None], unit_rates(unit, w), counts, d)

    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        launch = bound_kernel(h, case, backend)
        return launch and (lambda h: fused.as_precoding(launch(h), case.wants_d))

    def power_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        """Return ∂F/∂P. At P = 0 the first watt goes to one user, which gives max_k α_k ‖h_k‖² / (σ_k² ln 2)."""
        first_watt = (budget.weights * squared(h).sum(-1) / budget.noise).amax(-1) / math.log(2)
        if self.shares_power:
            first_watt = first_watt.amax(-1, keepdim=True)
        return torch.where(budget.power > 0, super().power_gradient(h, d, budget), first_watt)


def iteration_constants(update: str) -> dict[str, float]:
    """Return the compile-time constants that wmmse.h and mimo.h share."""
    return {
        "BISECTIONS": BISECTIONS if update == "bisection" else 0,
        "LAMBDA_FLOOR": LAMBDA_FLOOR,
        "TWIN_LIKENESS": TWIN_LIKENESS,
        "TWIN_FACTOR": TWIN_FACTOR,
    }


@functools.cache
def wmmse_build(
    users: int, antennas: int, dtype: torch.dtype, update: str, pools: bool = False, races: bool = False
) -> fused.Build:
    """Return the build of wmmse.h. With `pools`, subcarriers share a budget. One that `races` has only `auto`."""
    size = min(users, antennas)
    of_system = 2 * size * size + 8 * size + 14 * users + 3 * (users if races else 1) + 4
    length = of_system + 6 * users * (antennas + 1)
    constants = iteration_constants(update) | {"SWITCHED_OFF": SWITCHED_OFF, "UNHEARD": UNHEARD}
    constants |= {"RACES": int(races), "TRIAL_ITERATIONS": TRIAL_ITERATIONS, "TIE": TIE}
    build = fused.solver_build(
        fused.WMMSE, dtype, users, length, pools, USERS=users, ANTENNAS=antennas, BUDGETS=1, **constants
    )
    entries = users * antennas
    if users > antennas:
        entries *= 2
    fits_a_thread = entries <= MOST_THREAD_ENTRIES and dtype == torch.float32 and update == "closed_form" and not pools
    if fits_a_thread:
        return build._replace(team=1, gpu_constants=(("SOLVER_LENGTH", 0),))
    if users <= antennas:  # see wmmse_team.h
        length = of_system + users * (2 * min(antennas, 8) + 3) + 6
    return build._replace(gpu_constants=(("SOLVER_LENGTH", fused.with_room_for_double(length, dtype)),))


def _bound(kernel: fused.Kernel, h: Tensor, case: Case, backend: str) -> Callable[[Tensor], list[Tensor]]:
    gains = case.gains * case.amplitude
    start_of = None
    if case.start in ("greedy", "auto"):
        start_of = greedy.starter(h, gains, case.weights, backend, wants_beams=case.start == "greedy")
    return fused.bound(kernel, h, case, start_of, gains=gains, priorities=case.priorities)


def bound_kernel(h: Tensor, case: Case, backend: str) -> Callable[[Tensor], list[Tensor]] | None:
    """Return a function from channels shaped like `h` to all that wmmse.h writes, or None if `backend` has none."""
    users, antennas = h.shape[1:]
    build = wmmse_build(users, antennas, h.dtype.to_real(), case.options.update, case.pool > 1, case.start == "auto")
    kernel = fused.select(build, h.device, backend, check_wmmse)
    return None if kernel is None else _bound(kernel, h, case, backend)


def check_wmmse(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's outputs in pairs with torch's, from each start that the kernel makes itself."""
    h, base_case = fused.check_case(kernel, "USERS", "ANTENNAS")
    races = dict(kernel.build.constants)["RACES"]
    for start in ("auto",) if races else ("matched", "rzf", "uniform"):
        case = base_case._replace(start=start)
        found = fused.as_precoding(_bound(kernel, h, case, "torch")(h), case.wants_d)
        for pair in zip(found, Beams().in_torch(h, case), strict=True):
            yield fused.typical(*pair) if races else pair
