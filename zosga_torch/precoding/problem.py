"""A flat batch of precoding problems with one start, and its solution in plain torch."""

from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.precoding import iteration
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.rates import unit_d_matrix, unit_rates

ENTRIES_AT_ONCE = {"cpu": 2**18, "cuda": 2**24}


class Problem(NamedTuple):
    """The first axis of every tensor counts the problems. It may be 1 in all but `h`."""

    h: Tensor
    """`[B, K, M]`"""
    gains: Tensor
    """√P/σ_k `[B, K]`, in double like the next two."""
    weights: Tensor
    """α `[B, K]`"""
    amplitude: Tensor
    """√P `[B]`"""
    options: WmmseOptions
    wants_d: bool
    start: str = "matched"
    priorities: Tensor | None = None
    """`[B, K]`, for the start `rzf`."""
    given: Tensor | None = None
    """W `[B, M, K]` at unit power, for the start `given`."""

    def rows(self, rows: slice) -> "Problem":
        fields: list[Any] = [f[rows] if isinstance(f, Tensor) and f.shape[0] > 1 else f for f in self]
        return Problem(*fields)


class Precoding(NamedTuple):
    """The fields of a `Solution`, and D."""

    precoder: Tensor
    rates: Tensor
    sum_rate: Tensor
    iterations: Tensor
    d: Tensor
    """`[B, 0]` unless it was asked for."""


def _solve_piece(problem: Problem) -> Precoding:
    # Always in double: single fails at high SNR, and choosing per problem would wait for the host.
    gains, weights, options = problem.gains[..., None], problem.weights, problem.options
    h, dtype = problem.h * gains, problem.h.dtype
    if problem.given is None:
        w = iteration.named_start(h, problem.start, problem.priorities)
    else:
        w = problem.given.to(h.dtype).expand(h.mT.shape)
    w, counts = iteration.iterate(h, w, weights, options.iterations, options.tol, options.update)
    rates = unit_rates(h, w)
    d = unit_d_matrix(h, w, weights) * gains if problem.wants_d else h[:, 0, :0]
    return Precoding(
        (w * problem.amplitude[:, None, None]).to(dtype),
        rates.to(dtype.to_real()),
        (weights * rates).sum(-1).to(dtype.to_real()),
        counts,
        d.to(dtype),
    )


def solve_in_torch(problem: Problem) -> Precoding:
    """Large batches go piece by piece, which bounds the scratch memory."""
    problems, users, antennas = problem.h.shape
    length = max(1, ENTRIES_AT_ONCE["cpu" if problem.h.is_cpu else "cuda"] // (users * max(users, antennas)))
    if problems <= length:
        return _solve_piece(problem)
    whole: list[Tensor] = []
    for first in range(0, problems, length):
        piece = _solve_piece(problem.rows(slice(first, first + length)))
        whole = whole or [field.new_empty((problems, *field.shape[1:])) for field in piece]
        for field, values in zip(whole, piece, strict=True):
            field[first : first + length] = values
    return Precoding(*whole)
