"""A start that chooses whom to serve: zero forcing with water-filling, for unit power and noise.

At high SNR, WMMSE keeps the users that it starts with. The kernel greedy.h computes the same, and is checked
against this file at first use.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.precoding import fused
from zosga_torch.precoding.linear import positive

LEAST_RESIDUAL = 1e-5
"""A user of whose gain less than this share lies outside the span of the chosen ones cannot join them."""
MOST_KERNEL_USERS = 128
Starter = Callable[[Tensor], Tensor]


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


def greedy_build(users: int, antennas: int, dtype: torch.dtype) -> fused.Build:
    length = 2 * users * (antennas + users) + 10 * users
    build = fused.solver_build(
        fused.GREEDY, dtype, rows=users, length=length, USERS=users, ANTENNAS=antennas, LEAST_RESIDUAL=LEAST_RESIDUAL
    )
    return build._replace(gpu_constants=(("SOLVER_LENGTH", 2 * users * users + 10 * users),))  # with no copy of H


def _starter(kernel: fused.Kernel | None, gains: Tensor, weights: Tensor, wants_beams: bool) -> Starter:
    def in_torch(h: Tensor) -> Tensor:
        unit = h * gains[..., None]
        w = greedy_start(unit, weights)
        return w if wants_beams else squared((unit * w.mT).sum(-1)).to(h.dtype.to_real())

    if kernel is None:
        return in_torch
    operands = {"gains": gains.to(kernel.build.dtype), "weights": weights.to(kernel.build.dtype)}
    return lambda h: kernel(len(h), h=h, wants_beams=wants_beams, **operands)[-1]


def starter(h: Tensor, gains: Tensor, weights: Tensor, backend: str, wants_beams: bool) -> Starter:
    """Return a function from channels shaped like `h` to the `greedy_start` of those times `gains`, or to its SINRs.

    It uses the kernel where there is one.
    """
    build = greedy_build(h.shape[1], h.shape[2], h.dtype.to_real())
    kernel = fused.select(build, h.device, backend, check_greedy) if h.shape[1] <= MOST_KERNEL_USERS else None
    return _starter(kernel, gains, weights, wants_beams)


def check_greedy(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's start and torch's, for one typical problem."""
    h, case = fused.check_case(kernel, "USERS", "ANTENNAS")
    for wants_beams in (True, False):
        yield fused.typical(*[_starter(each, 3 * case.gains, case.weights, wants_beams)(h) for each in (kernel, None)])
