"""WMMSE for scalar power control. Noise and every budget are 1.

g `[B, K, K]` has the power gain from transmitter j to receiver i at [i, j], and v `[B, K]` the amplitudes √p.
The kernel power_control.h computes the same, and is checked against this file at first use.
"""

import math

import torch
from torch import Tensor

from zosga_torch.precoding.linear import positive


def _split(g: Tensor) -> tuple[Tensor, Tensor]:
    """g_ii, and g without its diagonal."""
    return g.diagonal(0, -2, -1), g.masked_fill(torch.eye(g.shape[-1], dtype=torch.bool, device=g.device), 0)


def signal_and_interference(g: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """g_ii p_i and I_i = Σ_{j≠i} g_ij p_j + 1, for powers p `[..., K]`."""
    own, cross = _split(g)
    return own * p, (cross @ p[..., None])[..., 0] + 1


def link_rates(g: Tensor, p: Tensor) -> Tensor:
    """log2(1 + g_ii p_i / I_i), `[..., K]`."""
    signal, interference = signal_and_interference(g, p)
    return torch.log1p(signal / interference) / math.log(2)


def gain_gradient(g: Tensor, p: Tensor, weights: Tensor) -> Tensor:
    """∂F/∂g_ij = (α_i / ln 2) p_j (1/T_i − [i≠j]/I_i) at fixed p, with T_i = I_i + g_ii p_i."""
    signal, interference = signal_and_interference(g, p)
    factor = torch.where(
        torch.eye(g.shape[-1], dtype=torch.bool, device=g.device), 1.0, -(signal / interference)[..., None]
    )
    return factor * (weights / (signal + interference) / math.log(2))[..., None] * p[..., None, :]


def improve(g: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """u_i = √g_ii v_i / T_i, m_i = T_i / I_i, and then v_i ← min(1, α_i m_i u_i √g_ii / Σ_j α_j m_j u_j² g_ji)."""
    signal, interference = signal_and_interference(g, v * v)
    d = weights * signal / ((signal + interference) * interference)
    wanted, cost = weights * _split(g)[0] * v / interference, (d[:, None] @ g)[:, 0]
    return wanted / positive(torch.maximum(cost, wanted))


def flipped_start(g: Tensor, weights: Tensor, rank: int) -> Tensor:
    """Switch on the link that is `rank`-th best alone, then keep flipping the link that raises the rate most."""
    eye = torch.eye(g.shape[-1], dtype=g.dtype, device=g.device)
    alone = weights * torch.log1p(_split(g)[0])
    on = eye[alone.argsort(dim=-1, descending=True, stable=True)[:, rank]]
    best = (alone * on).sum(-1) / math.log(2)
    for _ in range(2 * g.shape[-1]):
        candidates = (on[:, None] - eye).abs()
        rate, index = (weights[:, None] * link_rates(g[:, None], candidates)).sum(-1).max(-1)
        on, best = torch.where((rate > best)[:, None], (on - eye[index]).abs(), on), torch.maximum(best, rate)
    return on
