"""A start that chooses whom to serve: zero forcing with water-filling, for unit power and noise.

At high SNR, WMMSE keeps the users that it starts with. The kernel greedy.h computes the same, and is checked
against this file at first use.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding import fused
from zosga_torch.precoding.linear import positive, regularized_inverse

LEAST_RESIDUAL = 1e-5
"""A user of whose gain less than this share lies outside the span of the chosen ones cannot join them."""
MOST_KERNEL_USERS = 128


def water_filling(costs: Tensor, weights: Tensor) -> Tensor:
    """Return the powers p_k = α_k ν − c_k with Σ p_k = 1, for the inverse gains c.

    All are `[..., K]`, and 0 for a user who is not chosen. A power may come out negative.
    """
    others = costs.sum(-1, keepdim=True) - costs
    total = weights.sum(-1, keepdim=True)
    return (weights * (1 + others) - (total - weights) * costs) / positive(total)  # exact for one user at any SNR


def choose_users(gram: Tensor, weights: Tensor, most: int) -> Tensor:
    """Return `[B, K]` with 1 for each chosen user, given the Gram matrix H Hᴴ.

    Starting from nobody, it adds the user who raises the zero-forcing rate most, until none does or `most` are chosen.
    """
    gains = gram.diagonal(0, -2, -1).real
    eye = torch.eye(gram.shape[-1], dtype=weights.dtype, device=gram.device)
    chosen = torch.zeros_like(gains)
    best = torch.zeros_like(gains[:, :1])
    # Gauss-Jordan elimination with the chosen users as pivots. The diagonal then holds the inverse gain of a chosen
    # user, and for any other user the gain outside the span of the chosen ones.
    swept = gram
    for _ in range(most):
        diagonal = swept.diagonal(0, -2, -1).real
        can_join = (chosen == 0) & (diagonal > LEAST_RESIDUAL * gains) & (weights > 0)
        inverse = torch.where(can_join, diagonal, 1).reciprocal()[..., None]
        costs = chosen[:, None] * (diagonal[:, None] + squared(swept.mT) * inverse) + eye * inverse  # [B, candidate, K]
        alpha = (chosen[:, None] + eye) * weights[:, None]
        powers = water_filling(costs, alpha)
        rates = (alpha * torch.log1p(powers.clamp(min=0) / positive(costs))).sum(-1)
        is_feasible = can_join & (powers >= 0).all(-1)
        rate, index = torch.where(is_feasible, rates, 0).max(-1, keepdim=True)
        pick = (eye[index[:, 0]] * (rate > best)).to(gram.dtype)  # one-hot, or 0 if nobody raises the rate
        column = swept @ pick[..., None]
        row = pick[:, None] @ swept
        row = torch.where(pick[:, None] == 1, 1, row) / positive((pick.real * diagonal).sum(-1))[:, None, None]
        swept = torch.where(pick[..., None] == 1, row, swept * (1 - pick[:, None]) - column * row)
        chosen = chosen + pick.real
        best = torch.maximum(best, rate)
    return chosen


def greedy_start(h: Tensor, weights: Tensor) -> Tensor:
    """W = H_uᴴ (H_u H_uᴴ)⁻¹ diag(√(p/c)) for the chosen users' rows H_u, `[B, M, K]`. Other columns are 0."""
    gram = h @ h.mH
    chosen = choose_users(gram.detach(), weights.detach(), min(h.shape[-2:]))
    pairs = chosen[..., None] * chosen[:, None]
    inverse = torch.linalg.inv_ex(gram * pairs + torch.diag_embed(1 - chosen)).inverse * pairs
    costs = inverse.diagonal(0, -2, -1).real
    shares = water_filling(costs, weights * chosen) / positive(costs)
    return h.mH @ inverse * (positive(shares.clamp(min=0)).sqrt() * (shares > 0))[:, None]


def _scale_beams(beams: Tensor, weights: Tensor, ownership: Tensor, allowed: Tensor) -> Tensor:
    """Scale the beams `[..., K, M]` to powers in proportion to `weights`, up to the fullest budget that each uses."""
    powers = squared(beams) @ ownership
    shares = weights / positive(powers.sum(-1))
    loads = (powers * shares[..., None]).sum(-2, keepdim=True)
    shares = shares / positive((loads * (allowed @ ownership > 0)).amax(-1))
    return beams * (positive(shares).sqrt() * (shares > 0))[..., None]


def _choose_served(h: Tensor, weights: Tensor, ownership: Tensor, allowed: Tensor) -> Tensor:
    """Return the chosen users `[B, K]` where only some antennas may send to each.

    It adds users as `choose_users` does, but by the true rate of regularized zero forcing from the allowed antennas.
    """
    eye = torch.eye(h.shape[1], dtype=weights.dtype, device=h.device)
    chosen = torch.zeros_like(h.real[..., 0])
    best = torch.zeros_like(h.real[:, :1, 0])
    # [B, k, c, M]: with user k's antennas, the beam to c that spares the chosen users. Sherman-Morrison adds one.
    towards = h.conj()[:, None] * allowed[:, :, None]
    for _ in range(min(h.shape[1], h.shape[2] + ownership.shape[1])):
        own = towards.diagonal(0, 1, 2).mT
        pivots = 1 + (towards * h[:, None]).sum(-1).real
        beams = (own[:, :, None] - towards * (own @ h.mT / pivots)[..., None]).transpose(1, 2)  # [B, candidate, K, M]
        alpha = (chosen[:, None] + eye) * weights[:, None]
        beams = _scale_beams(beams, alpha, ownership, allowed[:, None])
        received = squared(beams @ h.mT[:, None])
        sinr = received.diagonal(0, -2, -1) / (1 + (received * (1 - eye)).sum(-2))
        rates = (alpha * sinr.log1p()).sum(-1) * (1 - chosen)
        rate, index = rates.max(-1, keepdim=True)
        pick = eye[index[:, 0]] * (rate > best)
        spared = (towards * (pick[:, None] / pivots)[..., None]).sum(2, keepdim=True)
        towards = towards - towards @ (h * pick[..., None]).sum(1)[:, None, :, None] * spared
        chosen = chosen + pick
        best = torch.maximum(best, rate)
    return chosen


def served_start(h: Tensor, weights: Tensor, ownership: Tensor, allowed: Tensor) -> Tensor:
    """Return the greedy start `[B, M, K]`, where only the antennas in `allowed` `[B, K, M]` may send to a user."""
    chosen = _choose_served(h.detach(), weights.detach(), ownership, allowed)
    among = chosen[:, None].expand(-1, h.shape[1], -1)
    beams = regularized_inverse(h[:, None] * allowed[:, :, None], among, among, torch.ones_like(chosen))
    return _scale_beams(beams.diagonal(0, 1, 3).mT, weights * chosen, ownership, allowed).mT


def greedy_build(users: int, antennas: int, dtype: torch.dtype) -> fused.Build:
    length = 2 * users * (antennas + users) + 10 * users
    return fused.solver_build(
        fused.GREEDY, dtype, rows=users, length=length, USERS=users, ANTENNAS=antennas, LEAST_RESIDUAL=LEAST_RESIDUAL
    )


def _starter(kernel: fused.Kernel | None, gains: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    if kernel is None:
        return lambda h: greedy_start(h * gains[..., None], weights)
    levels = {"gains": gains.to(kernel.build.dtype), "weights": weights.to(kernel.build.dtype)}
    return lambda h: kernel(len(h), h=h, **levels)[0]


def starter(h: Tensor, gains: Tensor, weights: Tensor, backend: str) -> Callable[[Tensor], Tensor]:
    """Return a function from channels shaped like `h` to the `greedy_start` of those channels times `gains`.

    It uses the kernel where there is one.
    """
    build = greedy_build(h.shape[1], h.shape[2], h.dtype.to_real())
    kernel = fused.select(build, h.device, backend, check_greedy) if h.shape[1] <= MOST_KERNEL_USERS else None
    return _starter(kernel, gains, weights)


def check_greedy(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's start and torch's, for one typical problem."""
    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    gains = 3 * case.gains
    by_kernel = _starter(kernel, gains, case.weights)(h)
    by_torch = _starter(None, gains, case.weights)(h)
    yield fused.typical(by_kernel, by_torch)
