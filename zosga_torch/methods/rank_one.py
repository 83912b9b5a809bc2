"""One pass over all mean responses: fit them, and split off each one's nearest matrix of rank one.

The kernel responses.h computes the same, and is checked against this file at first use.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from zosga_torch.arrays import squared
from zosga_torch.methods.responses import fit_responses


class Fitted(NamedTuple):
    responses: Tensor
    """ā `[B, L, rows, M]`"""
    directions: Tensor
    """`[B, N, M]`: unit vectors, along which the rows of each ā_n mostly lie."""
    residual: Tensor
    gradients: Tensor
    """`[B, N, 2]`: Σ conj(ā_n) ∘ D̄, and the same for its part of rank one."""
    energies: Tensor
    """`[B, N, 2]`: the squared norms of those two."""


def fit_rank_one(responses: Tensor, directions: Tensor, u: Tensor, share: Tensor, y: Tensor, mean_d: Tensor) -> Fitted:
    """`fit_responses` for u `[1, L]` and a share `[1]`, and one power iteration from the last step's `directions`."""
    flat, residual = fit_responses(responses.flatten(2), u[0], y.flatten(1), share)
    whole, mean_d = flat.view(responses.shape)[:, : directions.shape[1]], mean_d[:, None]
    left = vecdot(directions[:, :, None], whole)
    left = left / squared(left).sum(-1, keepdim=True).sqrt().clamp(min=torch.finfo(u.dtype).tiny)
    right, seen = (vecdot(left[..., None], x, dim=-2) for x in (whole, mean_d))
    energy = squared(right).sum(-1, keepdim=True)
    return Fitted(
        flat.view(responses.shape),
        torch.where(energy > 0, right / energy.sqrt(), directions),
        residual.view(y.shape),
        torch.stack([vecdot(whole.flatten(2), mean_d.flatten(2)), vecdot(right, seen)], -1),
        torch.stack([squared(whole).sum((2, 3)), energy[..., 0]], -1),
    )
