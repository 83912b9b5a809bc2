"""The best z for known gains a."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.power.control import unit_phasors

ROUNDS = 25
DAMPING = 0.5
FAIRNESS_STEP = 0.3
SOFT_MINIMUM = 12
"""For max-min, single changes raise the mean of this power of 1/|h|². The true minimum would stall at ties."""
TINY = 1e-30


def best_for_one(a: Tensor, levels: int | None) -> Tensor:
    """Return the z `[..., n]` that maximizes |Σ a_n z_n|.

    At the optimum, each term lies as near to the sum's phase as its levels allow. As that phase moves through one gap
    between levels, the terms turn by one level each, in the order of their angles. The best of those n sums is exact.
    """
    angle = a.angle()
    if levels is None:
        return unit_phasors(-angle)
    gap = 2 * math.pi / levels
    turns = (angle / gap).floor()
    order = (angle - gap * turns).argsort(stable=True)
    terms = (a * unit_phasors(-gap * turns)).gather(-1, order)
    sums = terms.sum(-1, keepdim=True) + terms.cumsum(-1) * complex(math.cos(gap) - 1, math.sin(gap))
    is_turned = torch.arange(a.shape[-1], device=a.device) <= squared(sums).argmax(-1, keepdim=True)
    return unit_phasors(-gap * turns.scatter_add(-1, order, -is_turned.to(turns.dtype)))


def _merit(h: Tensor, is_max_min: bool) -> Tensor:
    """Return the users' mean or soft minimum of ln |h|², for h `[..., K]`."""
    logs = (squared(h) + TINY).log()
    return (logs * -SOFT_MINIMUM).logsumexp(-1) / -SOFT_MINIMUM if is_max_min else logs.mean(-1)


def _free_phases(a: Tensor, is_max_min: bool) -> Tensor:
    """Climb from the beam to each user, and return the ends `[B, K, n]`. Max-min shifts its weight to the weak."""
    z = best_for_one(a, None)
    best = z
    best_merit = _merit(z @ a.mT, is_max_min)
    log_weights = torch.zeros_like(best_merit[..., None])
    for _ in range(ROUNDS):
        h = z @ a.mT
        powers = squared(h) + TINY
        if is_max_min:
            log_weights = log_weights - FAIRNESS_STEP * powers.log()
        gradient = (h * (log_weights.softmax(-1) / powers)) @ a.conj()
        z = unit_phasors((gradient + DAMPING * gradient.abs().mean(-1, keepdim=True) * z).angle())
        merit = _merit(z @ a.mT, is_max_min)
        best = torch.where((merit > best_merit)[..., None], z, best)
        best_merit = torch.maximum(merit, best_merit)
    return best


def climb_by_single_changes(z: Tensor, levels: int, merits: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Turn one entry of each z `[..., n]` by a level at a time, while that helps.

    `merits(z, factors)` returns the merit `[..., n, factors]` after each entry alone is multiplied by each factor.
    """
    turns = z.real.new_tensor([0, 1, -1][: min(levels, 3)])
    factors = unit_phasors(turns * (2 * math.pi / levels))
    entries = torch.arange(z.shape[-1], device=z.device)
    for _ in range(levels * z.shape[-1]):
        tried = merits(z, factors)
        merit, choice = tried.flatten(-2).max(-1, keepdim=True)
        helps = merit > tried[..., 0].amax(-1, keepdim=True) + 1e-5
        if not helps.any():
            break
        z = torch.where(helps & (entries == choice // len(turns)), z * factors[choice % len(turns)], z)
    return z


def best_for_several(a: Tensor, levels: int | None, is_max_min: bool) -> Tensor:
    """Return a z `[B, n]` with a high mean or least power in dB, for the users' gains a `[B, K, n]`. It is local."""
    a = a / a.abs().amax((-2, -1), keepdim=True).clamp(min=TINY)
    z = _free_phases(a, is_max_min)

    def merits(z: Tensor, factors: Tensor) -> Tensor:
        changes = (z[..., None] * (factors - 1))[..., None] * a.mT[:, None, :, None]
        return _merit((z @ a.mT)[:, :, None, None] + changes, is_max_min)

    if levels is not None:
        z = climb_by_single_changes(best_for_one(z.conj() * a.abs().sum(1, keepdim=True), levels), levels, merits)
    choice = _merit(z @ a.mT, is_max_min).argmax(-1)
    return z.take_along_dim(choice[:, None, None], 1)[:, 0]
