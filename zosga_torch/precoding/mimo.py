"""WMMSE for users with several antennas, and for several power budgets. Noise and every budget are 1.

H is `[B, K, R, M]`, and the precoders V are `[B, K, M, s]` for s streams. `owners` `[M, T]` is 1 where an antenna
draws on a transmitter's budget, and `allowed` `[B, K or 1, M]` where an antenna may send to a user.

The kernel mimo.h computes the same, and is checked against this file at first use.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding.iteration import BISECTIONS, LAMBDA_FLOOR
from zosga_torch.precoding.linear import positive, regularized_inverse, solve_system

LEAST_POWER = 1e-4
"""A transmitter's multiplier falls in one pass as if it used at least this much."""
LEAST_SHARE = 1e-6
"""Of the multipliers' sum. It stands in for λ_t = 0, where a transmitter has power to spare."""
SERVING_PASSES = 2
"""Where not all serve all, one pass lets users fade before their station's multiplier has settled."""
SETTLING_PASSES = 30
"""Before the first iteration from a start that is already good. Even multipliers would spoil its nulls."""

Update = Callable[[Tensor], Tensor]


class Reception(NamedTuple):
    """With Y_kj = H_k V_j, and C_k = I + Σ_{j≠k} Y_kj Y_kjᴴ for user k's interference and noise."""

    others: Tensor
    """Y_kj for j ≠ k, and 0 for j = k: `[B, K, R, K · s]`."""
    whitened: Tensor
    """G_k = C_k⁻¹ Y_kk, `[B, K, R, s]`."""
    factor: Tensor
    """The Cholesky factor F_k of the inverse MSE matrix, E_k⁻¹ = I + Y_kkᴴ G_k: `[B, K, s, s]`."""
    rates: Tensor
    """log2 det E_k⁻¹, `[B, K]`."""


def columns(v: Tensor) -> Tensor:
    """All streams side by side, `[B, M, K · s]`."""
    return v.movedim(1, 2).flatten(2)


def by_user(w: Tensor, users: int) -> Tensor:
    """The reverse of `columns`."""
    return w.unflatten(2, (users, w.shape[2] // users)).movedim(2, 1)


def receive(h: Tensor, v: Tensor) -> Reception:
    users, streams = v.shape[1], v.shape[3]
    own, is_own = h @ v, torch.eye(users, dtype=torch.bool, device=h.device).repeat_interleave(streams, 1)
    others = torch.einsum("bkrm,bmn->bkrn", h, columns(v)).masked_fill(is_own[:, None], 0)
    covariance = others @ others.mH + torch.eye(h.shape[2], dtype=h.dtype, device=h.device)
    whitened = solve_system(covariance, own)
    sinr = own.mH @ whitened
    factor = torch.linalg.cholesky_ex((sinr + sinr.mH) / 2 + torch.eye(streams, dtype=h.dtype, device=h.device)).L
    excess = sinr.diagonal(0, -2, -1).real - squared(factor.tril(-1)).sum(-1)  # F_ii² − 1, without cancelling
    return Reception(others, whitened, factor, torch.log1p(excess).sum(-1) / math.log(2))


def scaled_receivers(reception: Reception) -> Tensor:
    """B_k = F_k⁻¹ G_kᴴ, `[B, K, s, R]`. For the MMSE receiver U_k, B_kᴴ B_k = U_k E_k⁻¹ U_kᴴ."""
    return torch.linalg.solve_triangular(reception.factor, reception.whitened.mH, upper=False)


def d_matrix(v: Tensor, reception: Reception, weights: Tensor) -> Tensor:
    """D_k = ∂F/∂conj(H_k) = (α_k / ln 2) U_k (V_kᴴ − G_kᴴ Σ_{j≠k} Y_kj V_jᴴ) at fixed V, `[B, K, R, M]`."""
    receivers = torch.linalg.solve_triangular(reception.factor.mH, scaled_receivers(reception), upper=True).mH
    leaked = reception.whitened.mH @ reception.others @ columns(v).mH[:, None]
    return receivers @ (v.mH - leaked) * (weights / math.log(2))[..., None, None]


def powers_of(v: Tensor, owners: Tensor) -> Tensor:
    """p_t, `[B, T]`."""
    return squared(v).sum((1, 3)) @ owners


def scale_transmitters(v: Tensor, factors: Tensor, owners: Tensor) -> Tensor:
    """`factors` is `[B, T]`."""
    return v * (factors @ owners.T)[:, None, :, None]


def fill_tightest(v: Tensor, owners: Tensor) -> Tensor:
    """All by one factor, so that the fullest budget is met."""
    return v * positive(powers_of(v, owners).amax(-1)).rsqrt()[:, None, None, None]


def within_budgets(v: Tensor, owners: Tensor) -> Tensor:
    return fill_tightest(scale_transmitters(v, powers_of(v, owners).clamp(min=1).rsqrt(), owners), owners)


def strongest_directions(h: Tensor, streams: int) -> Tensor:
    """Each user's channel through its best `streams` receive beams, `[B, K, s, M]`."""
    if streams == h.shape[2]:
        return h
    gram = h @ h.mH
    values, vectors = torch.linalg.eigh(gram.detach().nan_to_num(0, 0, 0))
    strong = vectors[..., -streams:]
    # Their first-order turn. eigh's own derivative is infinite wherever any two values meet.
    gaps = values[..., None, -streams:] - values[..., None]
    inverse_gaps = torch.where(gaps.abs() > 1e-12 * values[..., -1:, None], gaps.reciprocal(), 0)
    return (strong + vectors @ (vectors.mH @ (gram - gram.detach()) @ strong * inverse_gaps)).flip(-1).mH @ h


def prepare_update(h: Tensor, v: Tensor, weights: Tensor, owners: Tensor, allowed: Tensor) -> Update:
    """The map to the new V from the multipliers `[B, T]`, as shares of Σ_k α_k tr(U_k E_k⁻¹ U_kᴴ).

        V_k = (Σ_j α_j H_jᴴ U_j E_j⁻¹ U_jᴴ H_j + Λ)⁻¹ α_k H_kᴴ U_k E_k⁻¹, on the antennas that may send to k

    Each stream is a single-antenna user with the channel B_k H_k, and scaling the antennas by Λ^−½ turns Λ into I.
    """
    reception, (users, streams) = receive(h, v), (v.shape[1], v.shape[3])
    receivers = scaled_receivers(reception)
    total = positive((weights * squared(receivers).sum((-2, -1))).sum(-1, keepdim=True))
    rows, alpha = (receivers @ h).flatten(1, 2)[:, None], weights.repeat_interleave(streams, -1)[:, None]

    def update(shares: Tensor) -> Tensor:
        scale = allowed * (shares.rsqrt() @ owners.T)[:, None]
        w = scale[..., None] * regularized_inverse(rows * scale[:, :, None], alpha, alpha, total)
        each = w.unflatten(-1, (users, streams)).expand(-1, users, -1, -1, -1).diagonal(0, 1, 3).movedim(-1, 1)
        return each @ reception.factor.mH

    return update


def carry(update: Update, shares: Tensor, owners: Tensor, passes: int) -> tuple[Tensor, Tensor]:
    """The closed form. Solve, scale V so that Σ λ_t p_t = Σ λ_t, and move each multiplier: λ_t ← λ_t √p_t."""
    for _ in range(passes):
        v = update(shares)
        powers = powers_of(v, owners)
        scale = positive((shares * powers).sum(-1, keepdim=True)).reciprocal()
        shares = shares * (powers * scale).clamp(min=LEAST_POWER).sqrt()
        shares = (shares / shares.sum(-1, keepdim=True)).clamp(min=LEAST_SHARE)
    return within_budgets(v * scale.sqrt()[..., None, None], owners), shares


def bisect(update: Update, shares: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
    """Each λ_t in turn becomes the smallest that meets its budget. With one station per user, that is Shi's."""
    for is_own in torch.eye(shares.shape[-1], dtype=torch.bool, device=shares.device):
        low, high = (torch.full_like(shares[:, :1], end) for end in (LAMBDA_FLOOR, 1 / LAMBDA_FLOOR))
        for _ in range(BISECTIONS):
            middle = (low * high).sqrt()
            is_over = (powers_of(update(torch.where(is_own, middle, shares)), owners) * is_own).sum(
                -1, keepdim=True
            ) > 1
            low, high = torch.where(is_over, middle, low), torch.where(is_over, high, middle)
        shares = torch.where(is_own, high, shares)
    return within_budgets(update(shares), owners), shares
