"""The public scores of any precoder, in physical units."""

import torch
from torch import Tensor

from zosga_torch.arrays import Array, like
from zosga_torch.precoding.inputs import as_channel, as_precoder, checked_budget, common_batch
from zosga_torch.precoding.rates import signal_and_interference, unit_d_matrix, unit_rates


def _prepare(h: Array, w: Array, noise: Array, weights: Array, check: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Check the input, and return H/σ, W, the weights and 1/σ in the wider precision of `h` and `w`."""
    channel = as_channel(h, check)
    precoder = as_precoder("w", w, channel, check)
    budget = checked_budget(1.0, noise, weights, channel, check)
    budget.batch(common_batch(channel.shape[:-2], precoder.shape[:-2], "w"), channel.shape[-2])
    dtype = torch.promote_types(channel.dtype, precoder.dtype)
    gains = budget.gains()[..., None].to(dtype.to_real())
    return channel * gains, precoder.to(dtype), budget.weights.to(gains.dtype), gains


def _like_inputs(h: Array, w: Array, result: Tensor) -> Array:
    """Return the result as a tensor if `h` or `w` is one, and otherwise as a NumPy array."""
    return like(w if isinstance(w, Tensor) else h, result)


def sinr(h: Array, w: Array, noise: Array = 1.0, *, check: bool = True) -> Array:
    """SINR_k = |Y_kk|² / (Σ_{j≠k} |Y_kj|² + σ_k²) with Y = H W, as a ratio `[..., K]`.

    `h` is `[..., K, M]`, `w` is `[..., M, K]`, and `noise` broadcasts against `[..., K]`.
    A user has one antenna. Do not pass the arrays of `wmmse_mimo`: its users would be taken for a batch.
    `check=False` skips the checks of values, which wait for a GPU.

    >>> sinr([[2.0, 0.0], [0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]])
    array([4., 1.])
    """
    channel, precoder, _, _ = _prepare(h, w, noise, None, check)
    signal, interference = signal_and_interference(channel @ precoder)
    return _like_inputs(h, w, signal / interference)


def sum_rate(h: Array, w: Array, noise: Array = 1.0, *, weights: Array = None, check: bool = True) -> Array:
    """F = Σ_k α_k log2(1 + SINR_k) in bit/s/Hz, shape `[...]`. The arguments are those of `sinr`.

    >>> float(sum_rate([[1.0, 0.0], [0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]], weights=[2, 1]))
    3.0
    """
    channel, precoder, alpha, _ = _prepare(h, w, noise, weights, check)
    return _like_inputs(h, w, (alpha * unit_rates(channel, precoder)).sum(-1))


def d_matrix(h: Array, w: Array, noise: Array = 1.0, *, weights: Array = None, check: bool = True) -> Array:
    """D = ∂F/∂conj(H) at fixed W, shape `[..., K, M]`, so that dF = 2 Re Σ conj(D) ∘ dH.

    D_k = (α_k / ln 2) Σ_j Y_kj w_jᴴ (1/T_k − [j≠k]/I_k), where I_k is user k's interference plus
    noise and T_k = I_k + |Y_kk|². Autograd's `h.grad` equals 2 D. The arguments are those of `sum_rate`.

    >>> d_matrix([[1.0]], [[1.0]]).round(3)
    array([[0.721+0.j]])
    """
    channel, precoder, alpha, gains = _prepare(h, w, noise, weights, check)
    return _like_inputs(h, w, unit_d_matrix(channel, precoder, alpha) * gains)
