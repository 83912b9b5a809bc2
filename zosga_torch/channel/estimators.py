"""Pilots: the surface's patterns, and the cascaded links from the channels that were measured at them.

Each entry of H is z_tᵀ a, with z_t = (1, c_t), and a its direct and its N cascaded gains. Z has the z_t as rows.
"""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, as_tensor, like, require_all, require_finite
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.checks import InputError, require_choice, require_count

MOST_PATTERN_ENTRIES = 2**27
"""Of all patterns together. That is 2 GB."""


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _conference_matrix(prime: int) -> np.ndarray:
    """Return Paley's matrix of order prime + 1: a zero diagonal, and else ±1 by the quadratic residues."""
    character = np.full(prime, -1, np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    matrix = np.zeros((prime + 1, prime + 1), np.int8)
    matrix[0, 1:] = 1
    matrix[1:, 0] = character[-1]
    matrix[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime))]
    return matrix


def hadamard_matrix(order: int) -> np.ndarray | None:
    """Return a matrix of ±1 with orthogonal columns, by Sylvester's or Paley's constructions, if they have one."""
    doubling = np.array([[1, 1], [1, -1]], np.int8)
    if order == 1:
        return np.ones((1, 1), np.int8)
    if order != 2 and order % 4:
        return None
    half = hadamard_matrix(order // 2)
    if half is not None:
        return np.kron(doubling, half)
    if _is_prime(order - 1):
        return _conference_matrix(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        on_diagonal = np.kron(np.eye(order // 2, dtype=np.int8), np.array([[1, -1], [-1, -1]], np.int8))
        return np.kron(_conference_matrix(order // 2 - 1), doubling) + on_diagonal
    return None


def _hadamard(elements: int, count: int | None) -> np.ndarray:
    matrix = hadamard_matrix(count) if count and count > elements else None
    if matrix is None:
        matrix = next(x for x in map(hadamard_matrix, itertools.count(elements + 1)) if x is not None)
    if count is not None and count < len(matrix):  # every leading square of Sylvester's matrix has full rank
        matrix = hadamard_matrix(2 ** elements.bit_length())
        assert matrix is not None
    rows = matrix[np.arange(count or len(matrix)) % len(matrix), : elements + 1]
    return rows[:, 1:] * rows[:, :1]  # the direct link's column is all 1


def _dft(elements: int, count: int) -> np.ndarray:
    points = max(count, elements + 1)
    return np.exp(-2j * np.pi / points * (np.outer(np.arange(count), np.arange(1, elements + 1)) % points))


def pilot_patterns(elements: int, count: int | None = None, kind: str = "dft", seed: int = 0) -> Tensor:
    """Return the reflection coefficients c for each pilot, as a complex128 tensor `[T, N]`.

    Args:
        count: T. By default it is N + 1, the fewest for least squares. For `"hadamard"` it is the next order of a
            Hadamard matrix from there, such as 36 for 32 elements; other counts give larger errors.
        kind: `"dft"` and `"hadamard"` give the least errors, and the second has only ±1. `"on_off"` switches all
            elements off, and then one on at a time. `"random"` has uniform phases.
        seed: Chooses the random ones.

    >>> pilot_patterns(3, kind="hadamard").real.int().tolist()
    [[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]
    """
    require_count("elements", elements)
    if count is not None:
        require_count("count", count)
    require_choice("kind", kind, ("dft", "hadamard", "on_off", "random"))
    require_count("seed", seed, least=0, most=2**63 - 1)
    elements = int(elements)
    pilots = int(count or elements + 1)
    entries = max(pilots, elements) ** 2 if kind == "hadamard" else pilots * elements
    if entries > MOST_PATTERN_ENTRIES:
        raise InputError(
            f"{pilots:,} {kind} patterns of {elements:,} elements take {entries:.1e} entries, past the limit of "
            f"{MOST_PATTERN_ENTRIES:.1e}; estimate groups of elements, or give a smaller count"
        )
    if kind == "dft":
        patterns = _dft(elements, pilots)
    elif kind == "hadamard":
        patterns = _hadamard(elements, count and pilots)
    elif kind == "on_off":
        patterns = np.arange(pilots)[:, None] % (elements + 1) == np.arange(1, elements + 1)
    else:
        patterns = np.exp(2j * np.pi * np.random.default_rng(seed).random((pilots, elements)))
    return torch.from_numpy(patterns.astype(np.complex128))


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
