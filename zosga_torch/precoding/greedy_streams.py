"""The greedy start for users with several antennas, for several budgets, or with `serving`. Noise and budgets are 1.

It adds one stream at a time while the rate rises, and keeps the beams at regularized zero forcing. A user's next stream
takes the receive beam that the earlier streams have left strongest. At last all receive beams turn to suit each other.

The shapes are those of mimo.py, with n streams so far, and G sets of antennas that may send: one for each user with
`serving`, and else one.

The kernel greedy_streams.h computes the same, and is checked against this file at first use.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared, where_rows
from zosga_torch.precoding import fused
from zosga_torch.precoding.greedy import water_filling
from zosga_torch.precoding.linear import positive, regularized_inverse
from zosga_torch.precoding.options import TIE
from zosga_torch.tracking import has_values

SQUARINGS = 10
FIRST_USERS = 3
"""Where not all streams fit, the first choice matters most. So each of this many strongest users begins once."""
TURNS = 8
TURN_SHARE = 0.25
"""So often, a receive beam moves by this share. At high SNR, WMMSE would take hundreds of iterations for that."""


def _unit(x: Tensor) -> Tensor:
    return x * positive(squared(x).sum(-1, keepdim=True)).rsqrt()


def strongest_direction(a: Tensor) -> Tensor:
    """Return the leading eigenvectors `[..., R]` of Hermitian matrices, as the largest column of a high power."""
    for _ in range(SQUARINGS if a.shape[-1] > 1 else 0):
        a = a / positive(a.diagonal(0, -2, -1).real.abs().sum(-1))[..., None, None]
        a = a @ a.mH
    largest = a.diagonal(0, -2, -1).real.argmax(-1)
    return _unit(a.take_along_dim(largest[..., None, None], -1)[..., 0])


def power_factors(beams: Tensor, heard: Tensor, weights: Tensor, owners: Tensor, uses: Tensor) -> Tensor:
    """Return the factors `[..., n]` on the beams' powers: water-filling on all budgets together, up to the fullest.

    `heard` is the power that each stream has of its own beam. `uses` `[..., n or 1, T]` is 1 for the budgets that a
    beam may draw on.
    """
    powers = squared(beams) @ owners
    total = powers.sum(-1)
    costs = total / positive(heard) / owners.shape[1]
    factors = water_filling(costs, weights * (heard > 0)).clamp(min=0) / positive(total)
    loads = (powers * factors[..., None]).sum(-2, keepdim=True)
    return factors / positive((loads * uses).amax(-1))


class Chosen(NamedTuple):
    """The chosen streams, after an axis of problems and maybe one of candidates. A step that added none has zeros."""

    rows: Tensor
    """Their channels through their receive beams, `[..., n, M]`."""
    beams: Tensor
    """`[..., n, M]`, at any power."""
    users: Tensor
    """One-hot, `[..., n, K]`."""


def _of_each_stream(users: Tensor, of_sets: Tensor) -> Tensor:
    """Turn `[..., G, X]` into `[..., n, X]`. One set stays as it is, and broadcasts."""
    return of_sets if of_sets.shape[-2] == 1 else users.to(of_sets.dtype) @ of_sets


def _with_candidates(chosen: Chosen, rows: Tensor, spared: Tensor, users: Tensor) -> tuple[Chosen, Tensor]:
    """Return the streams with each of C candidates added, and what they receive of each beam, `[B, C, n, n]`.

    A candidate has a row `[B, C, M]`, a user `[B, C, K]`, and from each set of antennas a beam `[B, C, G, M]` that
    spares the chosen streams. The older beams take away as much of that as makes them spare the candidate.
    """

    def appended(old: Tensor, new: Tensor) -> Tensor:
        return torch.cat([old[:, None].expand(-1, new.shape[1], -1, -1), new[:, :, None]], 2)

    all_rows = appended(chosen.rows, rows)
    all_users = appended(chosen.users, users)
    heard = rows @ chosen.beams.mT
    shares = torch.cat([-heard, torch.ones_like(rows[..., :1])], -1)
    changes = _of_each_stream(all_users, spared)
    beams = appended(chosen.beams, torch.zeros_like(rows)) + shares[..., None] * changes
    before = torch.nn.functional.pad(appended(chosen.rows @ chosen.beams.mT, heard), (0, 1))
    return Chosen(all_rows, beams, all_users), before + all_rows @ changes.mT * shares[:, :, None]


def _from_first_user(
    h: Tensor, streams: int, weights: Tensor, owners: Tensor, allowed: Tensor, rank: int
) -> tuple[Tensor, Tensor]:
    """Return the rate `[B]` and the receive beams `[B, K, s, R]`, beginning with the `rank`-th best user."""
    problems, users, _, antennas = h.shape
    budgets = owners.shape[1]
    uses = (allowed @ owners > 0).to(weights.dtype)
    candidates = torch.eye(users, dtype=weights.dtype, device=h.device).expand(problems, -1, -1)
    # [B, G, K, R, M]: the beams to each receive antenna that spare the chosen streams. Sherman-Morrison adds one.
    towards = h.conj()[:, None] * allowed[:, :, None, None]
    chosen = Chosen(h[:, :0, 0], h[:, :0, 0], candidates[:, :0])
    best = weights.new_zeros(problems)
    found = h.new_zeros(problems, users, streams, h.shape[2])
    for step in range(most_steps(users, streams, antennas, budgets)):
        own = towards.expand(-1, users, -1, -1, -1).diagonal(0, 1, 2).movedim(-1, 1)
        receivers = strongest_direction(h @ own.mT)[..., None]
        rows = (receivers.conj() * h).sum(-2)
        spared = (receivers[:, None] * towards).sum(-2).transpose(1, 2)
        spared = spared / (1 / budgets + (spared * rows[:, :, None]).sum(-1, keepdim=True).real)

        with torch.no_grad():
            tried, received = _with_candidates(chosen, rows, spared, candidates)
            alpha = (tried.users * weights[:, None, None]).sum(-1)
            heard = squared(received.diagonal(0, -2, -1))
            factors = power_factors(tried.beams, heard, alpha, owners, _of_each_stream(tried.users, uses[:, None]))
            powers = squared(received) * factors[:, :, None]
            signal = powers.diagonal(0, -2, -1)
            rates = (alpha * (signal / (1 + (powers - signal.diag_embed()).sum(-1))).log1p()).sum(-1)
            rates = rates * (chosen.users.sum(1) < streams) * (weights > 0)
            index = rates.argsort(dim=-1, descending=True, stable=True)[:, 0 if step else rank, None]
            rate = rates.gather(-1, index)[:, 0]
            pick = candidates.take_along_dim(index[..., None], 1)[:, 0] * (rate > best)[:, None]
            best = torch.maximum(best, rate)
        if step and h.is_cpu and has_values(pick) and not pick.any():  # on a GPU, asking would wait for the host
            break

        row = (pick[..., None] * rows).sum(1, keepdim=True)
        beam = (pick[..., None, None] * spared).sum(1, keepdim=True)
        is_next = chosen.users.sum(1)[..., None] == torch.arange(streams, device=h.device)
        found = found + (pick[..., None] * is_next)[..., None] * receivers.mT
        chosen = Chosen(*[x[:, 0] for x in _with_candidates(chosen, row, beam, pick[:, None])[0]])
        towards = towards - beam[:, 0, :, None, None] * (towards * row[:, None, None]).sum(-1, keepdim=True)
    return best, found


def _beams_for(h: Tensor, receivers: Tensor, allowed: Tensor, budgets: int) -> Tensor:
    """Return regularized zero forcing `[B, K, s, M]` for the receive beams, each from its own user's antennas."""
    rows = (receivers.conj() @ h).flatten(1, 2)[:, None] * allowed[:, :, None]
    ones = torch.ones_like(rows[..., 0].real)
    of_sets = regularized_inverse(rows, ones, ones, ones[..., 0] / budgets).mT.unflatten(2, receivers.shape[1:3])
    return of_sets.expand(-1, h.shape[1], -1, -1, -1).diagonal(0, 1, 2).movedim(-1, 1)


def _turned(h: Tensor, receivers: Tensor, beams: Tensor, weights: Tensor) -> Tensor:
    """Move each receive beam towards H_k Q b_i, where Q is the transmit covariance at powers in proportion to α.

    At high SNR, that is the gradient of the zero-forcing rate in the receive beam of stream i. Q leaves out the user's
    other streams, which would pull a weak stream's receive beam onto a strong one's.
    """
    streams = torch.arange(beams.shape[1] * beams.shape[2], device=h.device)
    users = streams // beams.shape[2]
    counts = (users[:, None] != users) | (streams[:, None] == streams)
    sent = (_unit(beams) * weights[..., None, None]).flatten(1, 2)
    overlaps = beams.flatten(1, 2) @ _unit(beams).flatten(1, 2).mH * counts
    gradients = (overlaps @ sent).view(beams.shape) @ h.mT
    return _unit((1 - TURN_SHARE) * receivers + TURN_SHARE * _unit(gradients))


def most_steps(users: int, streams: int, antennas: int, budgets: int) -> int:
    return min(users * streams, antennas + budgets)


def first_users(users: int, streams: int, antennas: int) -> int:
    return min(users, FIRST_USERS) if users * streams > antennas else 1


def greedy_streams(h: Tensor, streams: int, weights: Tensor, owners: Tensor, allowed: Tensor) -> Tensor:
    """Return the start V `[B, K, M, streams]`."""
    _, users, user_antennas, antennas = h.shape
    best, receivers = _from_first_user(h, streams, weights, owners, allowed, rank=0)
    for rank in range(1, first_users(users, streams, antennas)):
        rate, others = _from_first_user(h, streams, weights, owners, allowed, rank)
        receivers = where_rows(rate > best * (1 + TIE), others, receivers)
        best = torch.maximum(best, rate)

    beams = _beams_for(h, receivers, allowed, owners.shape[1])
    for _ in range(TURNS if user_antennas > 1 else 0):
        receivers = _turned(h, receivers, beams, weights)
        beams = _beams_for(h, receivers, allowed, owners.shape[1])
    heard = squared((receivers.conj() @ h * beams).sum(-1)).flatten(1)
    uses = (allowed @ owners > 0).expand(-1, users, -1).repeat_interleave(streams, 1)
    factors = power_factors(beams.flatten(1, 2), heard, weights.repeat_interleave(streams, -1), owners, uses)
    factors = factors.view(beams.shape[:-1])
    return (beams * (positive(factors).sqrt() * (factors > 0))[..., None]).mT


@functools.cache
def greedy_streams_build(
    shape: tuple[int, ...], streams: int, budgets: int, has_serving: bool, dtype: torch.dtype
) -> fused.Build:
    """Return the build of greedy_streams.h for channels of `shape` (K, R, M)."""
    users, receivers, antennas = shape
    sets = users if has_serving else 1
    steps = most_steps(users, streams, antennas, budgets)
    of_candidate = 2 * ((3 + sets) * antennas + 2 * receivers**2 + receivers + 2 * steps) + 3 * steps + budgets + 2
    of_user = 2 * ((1 + sets) * receivers * antennas + streams * (2 * receivers + 3 * antennas + 1)) + 2
    of_problem = users * of_user + (sets + 1) * budgets
    of_steps = steps * (4 * antennas + 2 * steps + 2)
    constants = {
        "USERS": users,
        "RECEIVERS": receivers,
        "ANTENNAS": antennas,
        "STREAMS": streams,
        "BUDGETS": budgets,
        "SYSTEMS": sets,
        "STEPS": steps,
        "FIRST_USERS": first_users(users, streams, antennas),
        "SQUARINGS": SQUARINGS,
        "TIE": TIE,
        "TURNS": TURNS if receivers > 1 else 0,
        "TURN_SHARE": TURN_SHARE,
    }
    length = users * of_candidate + of_problem + of_steps + 8
    return fused.solver_build(fused.GREEDY_STREAMS, dtype, users, length, pools=False, **constants)


def check_greedy_streams(kernel: fused.Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the kernel's start and torch's, for one typical problem."""
    h, case = fused.check_case(kernel, "USERS", "RECEIVERS", "ANTENNAS")
    budgets, sets, streams = (int(dict(kernel.build.constants)[name]) for name in ("BUDGETS", "SYSTEMS", "STREAMS"))
    indices = torch.arange(h.shape[3], device=h.device) % budgets
    owners = (indices[:, None] == torch.arange(budgets, device=h.device)).double()
    allowed = (fused.check_values(kernel, len(h), sets, h.shape[3], seed=2) > -0.7).double()
    operands = {"gains": 3 * case.gains, "weights": case.weights, "amplitude": case.amplitude, "allowed": allowed}
    (by_kernel,) = kernel(len(h), h=h, owners=indices, **{name: x.to(h.real.dtype) for name, x in operands.items()})
    unit = h * operands["gains"][..., None, None] * (case.amplitude @ owners.T)[:, None, None]
    yield fused.typical(by_kernel, greedy_streams(unit, streams, case.weights, owners, allowed))
