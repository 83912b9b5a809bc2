"""WMMSE for unit power and noise. H is `[..., K, M]`, W is `[..., M, K]`, and the weights α are `[..., K]`.

The kernel wmmse.h computes the same, and is checked against this file at first use.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.precoding.linear import positive, regularized_inverse, to_unit_power
from zosga_torch.precoding.rates import signal_and_interference
from zosga_torch.tracking import has_values

State = tuple[Tensor, ...]

SWITCHED_OFF = 1e-100
"""A user whose d_k falls below this share of Σd is set to zero before it reaches the denormals."""
TWIN_LIKENESS, TWIN_FACTOR = 1 - 1e-5, 0.99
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


def named_start(h: Tensor, name: str, priorities: Tensor | None) -> Tensor:
    """Hᴴ if `matched`, all ones if `uniform`, or for `rzf` the regularized inverse with d = priorities²."""
    if name == "matched":
        w = h.mH
    elif name == "uniform":
        w = torch.ones_like(h.mT)
    else:
        assert priorities is not None
        priorities = priorities.expand(h.shape[:-1])
        w = regularized_inverse(h, priorities.square(), priorities)
    return separate_twins(h, w)


def bisection_update(h: Tensor, d: Tensor, b: Tensor) -> Tensor:
    """W = (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(b) with the smallest λ that meets the budget."""
    left, values, right = torch.linalg.svd(d.sqrt()[..., None] * h, full_matrices=False)
    target = values[..., None] * left.mH * (b * positive(d).rsqrt())[..., None, :]
    mass, eigenvalues = squared(target).sum(-1), values.square()
    low = LAMBDA_FLOOR * positive(d.sum(-1, keepdim=True))
    high = torch.maximum(mass.sum(-1, keepdim=True).sqrt(), low)
    for _ in range(BISECTIONS):
        middle = (low * high).sqrt()
        over_budget = (mass / (eigenvalues + middle).square()).sum(-1, keepdim=True) > 1
        low, high = torch.where(over_budget, middle, low), torch.where(over_budget, high, middle)
    return right.mH @ (target / (eigenvalues + high)[..., None])


def improve(h: Tensor, w: Tensor, weights: Tensor, update: str) -> Tensor:
    """One iteration, with Y = H W, interference plus noise I_k, and T_k = I_k + |Y_kk|².

        u_k = Y_kk / T_k      m_k = T_k / I_k      d_k = α_k m_k |u_k|²
        W ← (Hᴴ diag(d) H + λ I)⁻¹ Hᴴ diag(α m u), scaled to full power

    λ is Σd in closed form, or comes by bisection.
    """
    y = h @ w
    signal, interference = signal_and_interference(y)
    d = weights * signal / ((signal + interference) * interference)
    active = d > SWITCHED_OFF * d.sum(-1, keepdim=True)
    b = y.diagonal(0, -2, -1) * (active * weights / interference)  # α m u
    solve = bisection_update if update == "bisection" else regularized_inverse
    return to_unit_power(solve(h, d * active, b))


def iterate(
    state: State,
    step: Callable[[State], State],
    sum_rate: Callable[[State], Tensor],
    iterations: int,
    tol: float | None,
) -> tuple[State, Tensor]:
    """The final state, and each problem's count of iterations. Every tensor's first axis counts the problems."""
    first = state[0]
    if tol is None:
        for _ in range(iterations):
            state = step(state)
        return state, torch.full(first.shape[:1], iterations, device=first.device)

    counts = torch.zeros(first.shape[:1], dtype=torch.int64, device=first.device)
    active, rate = torch.ones_like(counts, dtype=torch.bool), sum_rate(state)
    for _ in range(iterations):
        state = tuple(where_rows(active, new, old) for new, old in zip(step(state), state, strict=True))
        counts = counts + active
        previous, rate = rate, sum_rate(state)
        active = active & ((rate - previous).abs() >= tol)
        if first.is_cpu and has_values(active) and not active.any():  # on a GPU, asking would wait for the host
            break
    return state, counts
