"""Least power and max-min SINR, by uplink-downlink duality. G is H with row k divided by σ_k.

User k sends with power λ_k in the dual uplink, and has the target t γ_k. Least power has the *scale* t = 1, and
max-min the highest t within the power limit. With B = Λ^½ G Gᴴ Λ^½ and Y = (I + B)⁻¹, all the work is K × K:

    q_k = 1 − Y_kk        SINR_k = q_k / Y_kk        beams U = Gᴴ Λ^½ Y        n_k = ‖u_k‖²
    Z_kk = q_k² / (t γ_k),  Z_kj = −|Y_kj|²

With those beams, the uplink powers λ ∘ Z⁻¹n meet the targets, and so does W = U diag(√(Z⁻¹λ)) in the downlink.
The kernel duality.h computes the same, and is checked against this file at first use.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.checks import InputError
from zosga_torch.compute import fall_back
from zosga_torch.precoding import fused
from zosga_torch.precoding.linear import positive, solve_system
from zosga_torch.precoding.rates import signal_and_interference
from zosga_torch.precoding.solver import ENTRIES_AT_ONCE, MOST_ENTRIES, MOST_KERNEL_ENTRIES, MOST_SYSTEM_SIZE, MOST_WORK
from zosga_torch.tracking import has_values

ITERATIONS = 60
TOLERANCE = 1e-8
"""A problem has converged once all SINR_k / γ_k agree to this share."""
DEFAULT_LIMIT = 1e6
"""Without a power limit, a problem may take so many times the power that it would need without interference."""
MARGIN = 1e-14
"""It keeps Z positive definite where rounding hides the noise."""
LOADING = 2e-15
"""Each user's gain rises by this share. Rounding could otherwise make G Gᴴ indefinite for users on one line."""


class Balanced(NamedTuple):
    """The solution of a flat batch of problems. Its merit is ln(t / power), of which one factor is fixed."""

    precoder: Tensor
    sinr: Tensor
    power: Tensor
    scale: Tensor
    """t. For least power it is 1 if the problem is feasible, and otherwise the max-min scale at the limit."""
    slopes: Tensor
    """∂power/∂ln γ_k at fixed t, `[B, K]`."""
    counts: Tensor
    d: Tensor
    """The merit's derivative in conj(H)."""


class Uplink(NamedTuple):
    """The dual uplink at powers λ, with each user's best receive beam."""

    y: Tensor
    q: Tensor
    ratios: Tensor
    """SINR_k / γ_k, or 0 for a user without a target."""
    targets: Tensor

    @classmethod
    def at(cls, gram: Tensor, duals: Tensor, targets: Tensor) -> "Uplink":
        roots = _root(duals)
        b = gram * roots[..., None] * roots[..., None, :]
        y = torch.linalg.inv_ex(b + torch.eye(b.shape[-1], dtype=b.dtype, device=b.device)).inverse
        own = y.diagonal(0, -2, -1).real
        q = torch.where(own < 0.5, 1 - own, (b * y.mT).sum(-1).real)  # each cancels where the other does not
        return cls(y, q, q / (own * positive(targets)), targets)

    @property
    def least(self) -> Tensor:
        least = torch.where(self.targets > 0, self.ratios, torch.inf).amin(-1, keepdim=True)
        return torch.where(least.isinf(), 0, least)

    @property
    def leaks(self) -> Tensor:
        return squared(self.y).masked_fill(torch.eye(self.y.shape[-1], dtype=torch.bool, device=self.y.device), 0)

    @property
    def norms(self) -> Tensor:
        """n"""
        total = self.y.diagonal(0, -2, -1).real * self.q
        return torch.maximum(total - self.leaks.sum(-1), MARGIN * total)

    def diagonal(self, scale: Tensor) -> Tensor:
        return positive((1 + MARGIN) * self.q.square() / positive(scale * self.targets))

    def solve(self, scale: Tensor, right: Tensor) -> Tensor:
        """Return Z⁻¹ `right`. All its entries have one sign, which rounding may turn where Z is all but singular."""
        z = torch.diag_embed(self.diagonal(scale)) - self.leaks
        return solve_system(z, right[..., None])[..., 0].abs()


def _root(x: Tensor) -> Tensor:
    """Return √x, with a gradient of 0 at 0."""
    return positive(x).sqrt() * (x > 0)


def _total(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def _balanced_and_tangent(uplink: Uplink, duals: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return the λ that bring all users to the scale with the uplink's beams, and their derivative in its logarithm."""
    factors = uplink.solve(scale, uplink.norms)
    return duals * factors, duals * uplink.solve(scale, factors * uplink.diagonal(scale))


def _with_derivatives(gram: Tensor, duals: Tensor, targets: Tensor, limit: Tensor, meets_targets: Tensor) -> Tensor:
    """Return the optimal λ again. Each step from there doubles the order to which it follows the problem."""
    for _ in range(2):
        uplink = Uplink.at(gram, duals, targets)
        balanced, tangent = _balanced_and_tangent(uplink, duals, torch.where(meets_targets, 1, uplink.least))
        duals = balanced + tangent * ~meets_targets * (limit - _total(balanced)) / positive(_total(tangent))
    return duals


def _improved(uplink: Uplink, duals: Tensor, limit: Tensor, minimises: bool) -> Tensor:
    """Return λ after one step: balance all users at the least scale, then follow the tangent towards a higher one.

    This converges quadratically. The usual λ_k ← λ_k γ_k / SINR_k oscillates between users with similar channels.
    """
    scale = uplink.least.clamp(max=1) if minimises else uplink.least
    balanced, tangent = _balanced_and_tangent(uplink, duals, scale)
    rise = (limit - _total(balanced)).clamp(min=0) / positive(_total(tangent))
    if minimises:
        rise = torch.minimum(rise, 1 / positive(scale) - 1)
    return _within(balanced + rise * tangent, limit)


def _within(duals: Tensor, limit: Tensor) -> Tensor:
    return duals * (limit / positive(_total(duals))).clamp(max=1)


def optimal_duals(gram: Tensor, targets: Tensor, limit: Tensor, minimises: bool) -> tuple[Tensor, Tensor]:
    """Return the optimal λ `[B, K]`, and each problem's count of iterations. `limit` is `[B, 1]`."""
    alone = targets / positive(gram.diagonal(0, -2, -1).real)
    duals = _within(alone, limit) if minimises else alone * limit / positive(_total(alone))
    counts = torch.zeros_like(limit)
    is_active = torch.ones_like(limit, dtype=torch.bool)
    for _ in range(ITERATIONS):
        uplink = Uplink.at(gram, duals, targets)
        least = uplink.least
        most = uplink.ratios.amax(-1, keepdim=True)
        is_done = most <= least * (1 + TOLERANCE)
        if minimises:
            is_at_limit = _total(duals) >= limit * (1 - TOLERANCE)
            is_done &= torch.where(least >= 1 - TOLERANCE, most <= 1 + TOLERANCE, is_at_limit | (most == 0))
        is_active = is_active & ~is_done
        if gram.is_cpu and has_values(is_active) and not is_active.any():  # on a GPU, asking would wait for the host
            break
        duals = torch.where(is_active, _improved(uplink, duals, limit, minimises), duals)
        counts = counts + is_active
    return duals, counts[:, 0]


def downlink_precoder(g: Tensor, uplink: Uplink, duals: Tensor, scale: Tensor) -> Tensor:
    """Return the W that meets the targets t γ with the uplink's beams."""
    return (g.mH * _root(duals)[:, None]) @ uplink.y * _root(uplink.solve(scale, duals))[:, None]


def reachable(g: Tensor, targets: Tensor) -> Tensor:
    """Return the targets, with 0 for each user whose channel is 0."""
    return targets * (squared(g).sum(-1) > 0)


def limit_of(g: Tensor, targets: Tensor, limit: Tensor | None) -> Tensor:
    """Return the power limit `[B, 1]`, or the default."""
    if limit is not None:
        return limit[:, None].double().expand(len(g), 1)
    return DEFAULT_LIMIT * _total(targets / positive(squared(g).sum(-1)))


def in_torch(
    h: Tensor, gains: Tensor, wanted: Tensor, limit: Tensor | None, minimises: bool, is_differentiated: bool = False
) -> Balanced:
    """Solve a flat batch in double precision. Single misjudges the feasibility of problems near the limit.

    With `is_differentiated`, torch gets the right derivatives from it, up to the third.
    """
    g = h.to(torch.complex128) * gains[..., None]
    targets = reachable(g, wanted.double())
    most_power = limit_of(g, targets, limit)
    gram = g @ g.mH
    gram = gram + LOADING * gram.diagonal(0, -2, -1).diag_embed()
    duals, counts = optimal_duals(gram.detach(), targets.detach(), most_power.detach(), minimises)

    uplink = Uplink.at(gram, duals, targets)
    meets_targets = (uplink.least >= 1 - TOLERANCE) | (_total(targets) == 0)
    meets_targets = meets_targets if minimises else torch.zeros_like(meets_targets)
    if is_differentiated:
        duals = _with_derivatives(gram, duals, targets, most_power, meets_targets)
        uplink = Uplink.at(gram, duals, targets)
    scale = torch.where(meets_targets, 1, uplink.least)
    w = downlink_precoder(g, uplink, duals, scale)
    power = _total(squared(w).sum(-1))
    filling = torch.where(meets_targets, 1, most_power / positive(power))
    w = w * filling.sqrt()[..., None]
    power = power * filling

    received = g @ w
    signal, interference = signal_and_interference(received)
    slopes = duals * interference
    # By the envelope theorem, −∂power/∂conj(G) is that of Σ λ_k (|Y_kk|² / (t γ_k) − I_k) at fixed W.
    is_own = torch.eye(g.shape[1], dtype=torch.bool, device=g.device)
    factors = torch.where(is_own, 1 / positive(scale * targets)[..., None], -1) * duals[..., None]
    reaches_all = (targets == wanted).all(-1, keepdim=True)
    per_row = gains * reaches_all / positive(torch.where(meets_targets, power, _total(slopes)))
    d = (received * factors) @ w.mH * per_row[..., None]

    real = h.real.dtype
    reals = [signal / interference, power[:, 0], (scale * reaches_all)[:, 0], slopes, counts]
    return Balanced._make([w.to(h.dtype), *[x.to(real) for x in reals], d.to(h.dtype)])


@functools.cache
def duality_build(users: int, antennas: int, dtype: torch.dtype) -> fused.Build:
    return fused.solver_build(
        fused.DUALITY,
        dtype,
        rows=users,
        length=users * (4 * antennas + 5 * users + 16) + 4,
        USERS=users,
        ANTENNAS=antennas,
        ITERATIONS=ITERATIONS,
        TOLERANCE=TOLERANCE,
        DEFAULT_LIMIT=DEFAULT_LIMIT,
        MARGIN=MARGIN,
        LOADING=LOADING,
    )


def _launch(
    kernel: fused.Kernel, h: Tensor, gains: Tensor, targets: Tensor, limit: Tensor | None, minimises: bool
) -> Balanced:
    operands = {"gains": gains, "targets": targets, "limit": limit}
    given = {name: x.to(kernel.build.dtype) for name, x in operands.items() if x is not None}
    return Balanced(*kernel(len(h), minimises=minimises, has_limit=limit is not None, h=h, **given))


def balance(h: Tensor, gains: Tensor, targets: Tensor, limit: Tensor | None, minimises: bool, backend: str) -> Balanced:
    """Solve channels `[B, K, M]`. 1/σ_k and γ_k are `[B, K]`, and the power limit `[B]`; or their B is 1."""
    _, users, antennas = h.shape
    entries = users * max(users, antennas)
    if entries > MOST_ENTRIES or entries * users > MOST_WORK:
        raise InputError(
            f"one problem of {users} x {antennas} needs arrays of {entries:.1e} entries and {entries * users:.1e} "
            f"multiplications in each iteration, past the limit of {MOST_ENTRIES:.1e} or {MOST_WORK:.1e}; check that "
            "the last axes are users, antennas"
        )
    kernel = None
    if users > MOST_SYSTEM_SIZE or entries > MOST_KERNEL_ENTRIES:
        if backend != "torch":
            fall_back(f"a channel of {users} x {antennas} is past the kernel's limit", backend)
    elif has_values(h):
        kernel = fused.select(duality_build(users, antennas, h.dtype.to_real()), h.device, backend, check_duality)
    if kernel:
        return _launch(kernel, h, gains, targets, limit, minimises)

    length = max(1, ENTRIES_AT_ONCE["cpu" if h.is_cpu else "cuda"] // entries)
    pieces = []
    for first in range(0, max(1, len(h)), length):
        rows = slice(first, first + length)
        own_limit = limit if limit is None else _rows(limit, rows)
        pieces.append(in_torch(h[rows], _rows(gains, rows), _rows(targets, rows), own_limit, minimises))
    return Balanced(*map(torch.cat, zip(*pieces, strict=True)))


def _rows(x: Tensor, rows: slice) -> Tensor:
    return x if len(x) == 1 else x[rows]


def check_duality(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's outputs in pairs with torch's, for both problems. At this limit, some are infeasible."""
    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    real = kernel.build.dtype
    gains = case.gains.to(real)
    targets = (case.weights / h.shape[1]).to(real)
    limit = case.amplitude[:, 0].to(real)
    for minimises in (True, False):
        by_kernel = _launch(kernel, h, gains, targets, limit, minimises)._asdict()
        by_torch = in_torch(h, gains, targets, limit, minimises)._asdict()
        yield from ((by_kernel[name], by_torch[name]) for name in by_torch if name != "counts")
