"""A start that chooses whom to serve: zero forcing with water-filling, for unit power and noise.

At high SNR, WMMSE keeps the users that it starts with. The kernel greedy.h computes the same, and is checked
against this file at first use.
"""

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding.linear import positive

LEAST_RESIDUAL = 1e-5
"""A user of whose gain less than this share lies outside the span of the chosen ones cannot join them."""


def water_filling(costs: Tensor, weights: Tensor) -> Tensor:
    """p_k = α_k ν − c_k with Σ p_k = 1, for the inverse gains c. All are `[..., K]`, and 0 outside the set."""
    others, total = costs.sum(-1, keepdim=True) - costs, weights.sum(-1, keepdim=True)
    return (weights * (1 + others) - (total - weights) * costs) / positive(total)  # exact for one user at any SNR


def choose_users(gram: Tensor, weights: Tensor, most: int) -> Tensor:
    """From nobody, add the user who raises the rate most until none does. `[B, K]`, 1 if chosen, for R = H Hᴴ."""
    gains, eye = gram.diagonal(0, -2, -1).real, torch.eye(gram.shape[-1], dtype=weights.dtype, device=gram.device)
    chosen, best = torch.zeros_like(gains), torch.zeros_like(gains[:, :1])
    # Gauss-Jordan on the chosen: their diagonal holds the costs, and another's what is left of its gain.
    swept = gram
    for _ in range(most):
        diagonal = swept.diagonal(0, -2, -1).real
        is_open = (chosen == 0) & (diagonal > LEAST_RESIDUAL * gains) & (weights > 0)
        inverse = torch.where(is_open, diagonal, 1).reciprocal()[..., None]
        costs = chosen[:, None] * (diagonal[:, None] + squared(swept.mT) * inverse) + eye * inverse  # [B, candidate, K]
        alpha = (chosen[:, None] + eye) * weights[:, None]
        powers = water_filling(costs, alpha)
        rates = (alpha * torch.log1p(powers.clamp(min=0) / positive(costs))).sum(-1)
        rate, index = torch.where(is_open & (powers >= 0).all(-1), rates, 0).max(-1, keepdim=True)
        pick = (eye[index[:, 0]] * (rate > best)).to(gram.dtype)
        column, row = swept @ pick[..., None], pick[:, None] @ swept
        row = torch.where(pick[:, None] == 1, 1, row) / positive((pick.real * diagonal).sum(-1))[:, None, None]
        swept = torch.where(pick[..., None] == 1, row, swept * (1 - pick[:, None]) - column * row)
        chosen, best = chosen + pick.real, torch.maximum(best, rate)
    return chosen


def greedy_start(h: Tensor, weights: Tensor) -> Tensor:
    """W = H_Sᴴ (H_S H_Sᴴ)⁻¹ diag(√(p/c)) for the chosen users S, `[B, M, K]`. The others' columns are 0."""
    gram = h @ h.mH
    chosen = choose_users(gram.detach(), weights.detach(), min(h.shape[-2:]))
    pairs = chosen[..., None] * chosen[:, None]
    inverse = torch.linalg.inv_ex(gram * pairs + torch.diag_embed(1 - chosen)).inverse * pairs
    costs = inverse.diagonal(0, -2, -1).real
    shares = water_filling(costs, weights * chosen) / positive(costs)
    return h.mH @ inverse * (positive(shares.clamp(min=0)).sqrt() * (shares > 0))[:, None]
