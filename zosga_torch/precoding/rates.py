"""SINR, rates and the D matrix at unit noise. H is `[..., K, M]`, with row k divided by σ_k, and W is `[..., M, K]`.

The kernel wmmse.h computes the same, and is checked against this file at first use.
"""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding.linear import hermitian_inverse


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


def _received(h: Tensor, w: Tensor, users: int, extra_beams: int) -> tuple[Tensor, Tensor]:
    """Return what each user receives of all beams, `[..., K, R, beams]`, and a mask of those that are not its own."""
    beams = w.shape[-1]
    owners = torch.arange(beams, device=h.device) // ((beams - extra_beams) // users)
    return (h @ w).unflatten(-2, (users, -1)), (owners != torch.arange(users, device=h.device)[:, None])[:, None]


def _log_determinant(excess: Tensor) -> Tensor:
    """Return ln det(I + `excess`) by elimination, which a recording can follow."""
    pivot = excess[..., 0, 0].real.clamp(min=0)
    if excess.shape[-1] == 1:
        return pivot.log1p()
    rest = excess[..., 1:, 1:] - excess[..., 1:, :1] * excess[..., :1, 1:] / (1 + pivot[..., None, None])
    return pivot.log1p() + _log_determinant(rest)


def stream_rates(h: Tensor, w: Tensor, users: int, extra_beams: int = 0) -> Tensor:
    """log2 det(I + SINR_k), `[..., K]`, for users with several rows and beams. The `extra_beams` only interfere."""
    y, is_other = _received(h, w, users, extra_beams)
    if y.shape[-2] == 1:
        powers = squared(y)
        sinr = powers.masked_fill(is_other, 0).sum(-1) / (powers.masked_fill(~is_other, 0).sum(-1) + 1)
        return sinr[..., 0].log1p() / math.log(2)
    others = y.masked_fill(~is_other, 0)
    return (_log_determinant(y @ y.mH) - _log_determinant(others @ others.mH)) / math.log(2)


def stream_slopes(h: Tensor, w: Tensor, weights: Tensor) -> Tensor:
    """Return ∂F/∂conj(Y) for Y = H W, and F = Σ weights · `stream_rates`.

    For user k it is (α_k / ln 2) (T⁻¹ Y_k − J⁻¹ Z_k). Z_k is Y_k without its own beams, J = I + Z Zᴴ and T = I + Y Yᴴ.
    """
    y, is_other = _received(h, w, weights.shape[-1], 0)
    others = y.masked_fill(~is_other, 0)
    slopes = hermitian_inverse(y @ y.mH, 1.0) @ y - hermitian_inverse(others @ others.mH, 1.0) @ others
    return (slopes * (weights[..., None, None] / math.log(2))).flatten(-3, -2)
