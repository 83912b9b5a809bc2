"""SINR, rates and the D matrix at unit noise. H is `[..., K, M]`, with row k divided by σ_k, and W is `[..., M, K]`.

The kernel wmmse.h computes the same, and is checked against this file at first use.
"""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import squared


def signal_and_interference(y: Tensor) -> tuple[Tensor, Tensor]:
    """|Y_kk|² and I_k = Σ_{j≠k} |Y_kj|² + 1, both `[..., K]`, for Y = H W."""
    powers = squared(y)
    own = torch.eye(y.shape[-1], dtype=torch.bool, device=y.device)
    # I_k is summed directly: the total less |Y_kk|² cancels at high SNR.
    return powers.diagonal(0, -2, -1), powers.masked_fill(own, 0).sum(-1) + 1


def unit_rates(h: Tensor, w: Tensor) -> Tensor:
    """log2(1 + |Y_kk|² / I_k), `[..., K]`. The sum rate F weights them by α_k."""
    signal, interference = signal_and_interference(h @ w)
    return torch.log1p(signal / interference) / math.log(2)


def unit_d_matrix(h: Tensor, w: Tensor, weights: Tensor) -> Tensor:
    """The paper's (D): D = ∂F/∂conj(H) at fixed W, `[..., K, M]`.

    D_k = (α_k / ln 2) Σ_j Y_kj w_jᴴ (1/T_k − [j≠k]/I_k), with T_k = I_k + |Y_kk|².
    """
    y = h @ w
    signal, interference = signal_and_interference(y)
    own = torch.eye(y.shape[-1], dtype=torch.bool, device=y.device)
    # 1/T − 1/I = −SINR/T, which does not cancel at low SNR.
    factor = torch.where(own, 1.0, -(signal / interference)[..., None])
    return (y * (factor * (weights / (signal + interference) / math.log(2))[..., None])) @ w.mH
