"""Cascaded links from the channels that were measured at known patterns.

Each entry of H is z_tᵀ a, with z_t = (1, c_t), and a its direct and its N cascaded gains. Z has the z_t as rows.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, as_tensor, like, require_all, require_finite
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.checks import InputError

LEAST_SINGULAR_VALUE = 1e-5
"""Of Z, against its largest. Patterns that are nearer to dependent would magnify an error by over 100 dB."""


def _pattern_matrix(patterns: Array, channels: Tensor) -> Tensor:
    """Return Z `[..., T, N + 1]`, in double."""
    c = as_tensor("patterns", patterns)
    batch = channels.shape[1:-2]
    has_batch = c.ndim == 2 + len(batch) and all(a in (1, b) for a, b in zip(c.shape[1:-1], batch, strict=True))
    if not (c.ndim == 2 or has_batch) or len(c) != len(channels) or not c.shape[-1]:
        raise InputError(
            f"channels {list(channels.shape)} are [T, ..., rows, columns], so patterns must be [{len(channels)}, N], "
            f"or have the same batch axes between those two; got {list(c.shape)}"
        )
    require_finite("patterns", c)
    if not c.is_complex() and c.abs().max() > 1:
        raise InputError(
            "patterns are reflection coefficients, and these real ones reach past 1, as phases or levels would; give "
            "exp(1j * phases), or if they are gains, give them as complex numbers"
        )
    c = c.to(channels.device, torch.complex128).movedim(0, -2)
    return torch.cat([torch.ones_like(c[..., :1]), c], -1)


def least_squares(z: Tensor, y: Tensor) -> Tensor:
    """Return â = Z⁺ y, `[..., rows, N + 1, columns]`, for y `[..., rows, T, columns]`."""
    pilots, unknowns = z.shape[-2:]
    ranks = torch.linalg.matrix_rank(z.detach(), rtol=LEAST_SINGULAR_VALUE)
    rank = int(ranks.min()) if ranks.numel() else unknowns
    if rank < unknowns:
        raise InputError(
            f"least squares needs {unknowns} independent patterns for {unknowns - 1} elements and the direct link, and "
            f"these {pilots} have {rank}; add {unknowns - rank} more, or give a prior"
        )
    return torch.einsum("...nt,...ktm->...knm", torch.linalg.pinv(z), y)


def lmmse(z: Tensor, y: Tensor, variance: Tensor, samples: Tensor) -> Tensor:
    """Return â = ā + C Zᴴ (Z C Zᴴ + v I)⁻¹ (y − Z ā), for v `[..., rows]`, and samples of a along a first axis.

    ā is each entry's own mean. Each row has its own C, which is pooled over the columns and any other axes.
    """
    mean = samples.mean(0)
    deviations = (samples - mean).movedim((-3, -2), (0, 1)).flatten(2)
    freedom = deviations.shape[-1] // len(samples) * (len(samples) - 1)
    if freedom < min(z.shape[-2:]):
        warnings.warn(
            f"the prior's {len(samples)} samples span at most {freedom} of the {z.shape[-1]} dimensions of an entry's "
            "gains, and the estimate cannot leave those; give more samples",
            stacklevel=3,
        )
    covariance = deviations @ deviations.mH / freedom
    z_by_row = z[..., None, :, :]
    seen = z_by_row @ covariance
    loading = variance[..., None, None] * torch.eye(min(z.shape[-2:]), dtype=z.dtype, device=z.device)
    if z.shape[-2] <= z.shape[-1]:
        gain = torch.linalg.solve(seen @ z_by_row.mH + loading, seen).mH
    else:  # the same from a system of N + 1: (C Zᴴ Z + v I)⁻¹ C Zᴴ
        gain = torch.linalg.solve(seen.mH @ z_by_row + loading, seen.mH)
    surprise = y - torch.einsum("...tn,...knm->...ktm", z, mean)
    return mean + torch.einsum("...knt,...ktm->...knm", gain, surprise)


def _prior_samples(prior: Any, channels: Tensor, elements: int) -> Tensor:
    """Return the prior's a, `[samples, ..., rows, N + 1, columns]`, in double."""
    has_own_law = getattr(type(prior), "effective", Links.effective) not in (Links.effective, CascadedLinks.effective)
    if not isinstance(prior, tuple | list) or len(prior) not in (2, 3) or has_own_law:
        raise InputError(
            "prior must be a batch of links of one bounce, as (direct, irs_user, ap_irs) or (direct, cascaded); got "
            f"{type(prior).__name__}"
        )
    direct, *hops = [as_complex("prior", 0 if x is None else x).to(channels.device, torch.complex128) for x in prior]
    rows, columns = channels.shape[-2:]
    misfit = InputError(
        f"prior must hold 2 or more samples along its first axis, of links with {rows} rows, {elements} elements and "
        f"{columns} columns. Any other axes must be the last batch axes of channels {list(channels.shape)}; got "
        f"{', '.join(str(list(x.shape)) for x in (direct, *hops))}"
    )
    try:
        cascaded = hops[0] if len(hops) == 1 else hops[0][..., None] * hops[1][..., None, :, :]
        batch = torch.broadcast_shapes(direct.shape[:-2], cascaded.shape[:-3])
        fits = torch.broadcast_shapes(batch[1:], channels.shape[1:-2]) == channels.shape[1:-2]
        direct = direct.expand(*batch, rows, columns)
    except (RuntimeError, IndexError):
        raise misfit from None
    if not fits or not batch or batch[0] < 2 or cascaded.shape[-3:] != (rows, elements, columns):
        raise misfit
    samples = torch.cat([direct[..., None, :], cascaded.expand(*batch, -1, -1, -1)], -2)
    require_finite("prior", samples)
    return samples


def _variance(noise: Array, channels: Tensor) -> Tensor:
    if noise is None:
        raise InputError("a prior needs noise, the variance of the error in each entry of channels")
    variance = as_real("noise", noise).to(channels.device, torch.float64)
    wanted = channels.shape[1:-1]
    if variance.ndim > len(wanted) or any(
        a not in (1, b) for a, b in zip(variance.shape[::-1], wanted[::-1], strict=False)
    ):
        raise InputError(
            f"noise must broadcast against {list(wanted)}, one value per row; got shape {list(variance.shape)}. For "
            "one value per problem, pass noise[..., None]."
        )
    require_all("noise", variance, variance.isfinite() & (variance > 0), "finite and above 0")
    return variance


def estimate_links(channels: Array, patterns: Array, noise: Array = None, *, prior: Any = None) -> CascadedLinks:
    """Estimate the direct and the cascaded links, by least squares, or with a `prior` by LMMSE.

    The result has the kind, precision and device of `channels`. It is differentiable in all arguments.

    Args:
        channels: H `[T, ..., rows, columns]`, as measured at each pattern. Subcarriers are one of the batch axes.
        patterns: The reflection coefficients `[T, N]`, or `[T, ..., N]` with the same batch axes. Least squares needs
            N + 1 that are independent, together with the direct link's 1.
        noise: The variance of the error in each entry of `channels`. Broadcasts against `[..., rows]`. Only LMMSE
            uses it.
        prior: Samples of links of the same law, along their first axis: `Links`, cascaded links, or a tuple of either.

    >>> patterns = torch.tensor([[1.0], [-1.0]])
    >>> links = estimate_links((2 + 0.5j * patterns)[..., None], patterns)
    >>> round(links.direct.real.item(), 6), round(links.cascaded.imag.item(), 6)
    (2.0, 0.5)
    """
    measured = as_complex("channels", channels)
    if measured.ndim < 3 or 0 in (len(measured), *measured.shape[-2:]):
        raise InputError(
            f"channels must be [T, ..., rows, columns]; got {list(measured.shape)}. For one antenna at each end, pass "
            "channels[..., None, None]"
        )
    require_finite("channels", measured)
    z = _pattern_matrix(patterns, measured)
    y = measured.to(torch.complex128).movedim(0, -2)
    if prior is None:
        gains = least_squares(z, y)
    else:
        gains = lmmse(z, y, _variance(noise, measured), _prior_samples(prior, measured, z.shape[-1] - 1))
    gains = gains.to(measured.dtype)
    return CascadedLinks(like(channels, gains[..., 0, :].contiguous()), like(channels, gains[..., 1:, :].contiguous()))
