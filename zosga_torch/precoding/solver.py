"""The one way to a solution: from checked input through batch axes and starts, to a kernel or to torch."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.backends import fall_back
from zosga_torch.checks import InputError
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.inputs import Batch
from zosga_torch.precoding.linear import pooled, positive
from zosga_torch.precoding.mimo import Mimo, SplitBeams
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.powers import Powers
from zosga_torch.precoding.problem import Case, Launch, Problem
from zosga_torch.precoding.solution import Precoding, Solution
from zosga_torch.tracking import derivative_wanted, has_values

__all__ = ["Solution"]  # the first release's pickles look for it here

MOST_SYSTEM_SIZE, MOST_KERNEL_ENTRIES = 128, 2**16
"""Past these, the tape of one vector of problems outgrows a CPU's caches."""
MOST_POOLED_ENTRIES = 2**20
"""Past this, each thread's tape takes a gigabyte."""
MOST_ENTRIES, MOST_WORK = 2**28, 2**38
"""Past these, one iteration of one problem takes many gigabytes, or minutes."""
ENTRIES_AT_ONCE = {"cpu": 2**18, "cuda": 2**24}
MOST_PLANS = 16


def problem_of(
    name: str, transmitters: Iterable[int] = (), streams: int = 0, has_serving: bool = False, shares_power: bool = False
) -> Problem:
    owners = tuple(transmitters)
    kinds = {Beams.NAME: SplitBeams if owners or has_serving else Beams, Mimo.NAME: Mimo, Powers.NAME: Powers}
    return kinds[name](owners, streams, shares_power)


def _flat(tensor: Tensor, batch: Batch, *shape: int) -> Tensor:
    """`[B, *shape]`, or `[1, *shape]` where all problems share it."""
    if tensor.ndim <= len(shape):
        return tensor.expand(1, *shape)
    if len(batch) == 1 and tensor.shape == (*batch, *shape):
        return tensor
    return tensor.expand(*batch, *shape).reshape(math.prod(batch), *shape)


def _better(pool: int, best: Precoding, other: Precoding) -> Precoding:
    wins = pooled(other.sum_rate, pool) > pooled(best.sum_rate, pool)
    return Precoding(*[where_rows(wins, a, b) for a, b in zip(other, best, strict=True)])


def _in_pieces(problem: Problem, case: Case, h: Tensor) -> Precoding:
    """In torch. Large batches go piece by piece, which bounds the scratch memory."""
    entries = problem.size(h, case).torch_entries * case.pool
    length = case.pool * max(1, ENTRIES_AT_ONCE["cpu" if h.is_cpu else "cuda"] // entries)
    if h.shape[0] <= length:
        return problem.in_torch(h, case)
    whole: list[Tensor] = []
    for rows in (slice(first, first + length) for first in range(0, h.shape[0], length)):
        piece = problem.in_torch(h[rows], case.rows(rows))
        whole = whole or [field.new_empty((h.shape[0], *field.shape[1:])) for field in piece]
        for field, values in zip(whole, piece, strict=True):
            field[rows] = values
    return Precoding(*whole)


class Plan(NamedTuple):
    """What is settled once for all channels of one shape."""

    batch: Batch
    launches: list[Launch]
    """One for each start."""


class Solver:
    """A problem with its levels and options, as a function of the channels.

    It waits for the device only where torch takes a decomposition, or `transmitters` are copied there.
    """

    def __init__(
        self,
        problem: Problem,
        budget: LinkBudget,
        options: WmmseOptions,
        backend: str,
        wants_d: bool = False,
        serving: Tensor | None = None,
    ) -> None:
        self.problem, self.budget, self.options, self.backend = problem, budget, options, backend
        self._wants_d, self._serving = wants_d, serving
        self._given = None if isinstance(options.init, str) else options.init
        self._plans: dict[tuple[torch.Size, torch.dtype], Plan] = {}

    def __call__(self, h: Tensor) -> Precoding:
        reason = derivative_wanted(h, *self.budget, self._given)
        if reason and self.options.update == "bisection":
            raise InputError(
                f"update='bisection' is not differentiable, but {reason}; use 'closed_form' or gradient='analytic'"
            )
        obstacle = reason and f"{reason} (gradient='analytic' keeps the kernel)"
        if not obstacle and not (h.is_meta or has_values(h)):
            obstacle = "torch is tracing or transforming this call"
        # For a few thousand problems, planning takes as long as the kernel.
        plan = None if obstacle else self._plans.get((h.shape, h.dtype))
        batch = plan.batch if plan else self.batch(h)
        own = h.shape[-len(self.problem.CHANNEL_AXES) :]
        flat, outer = self.problem.inner(_flat(h if h.ndim > len(own) else h[None], batch or (1,), *own))
        if plan is None:
            starts = self.problem.starts(self._case(flat, batch, self.problem.solution_shape(h)))
            kernels = [(start, self._kernel(flat, start, obstacle)) for start in starts]
            plan = Plan(
                batch, [kernel or functools.partial(_in_pieces, self.problem, case) for case, kernel in kernels]
            )
            if all(kernel for _, kernel in kernels) and len(self._plans) < MOST_PLANS:
                self._plans[h.shape, h.dtype] = plan
        better = functools.partial(_better, self._pool(batch))
        best = outer(functools.reduce(better, (launch(flat) for launch in plan.launches)))
        return best if len(batch) == 1 else Precoding(*[x.reshape((*batch, *x.shape[1:])) for x in best])

    def rates_of(self, h: Tensor, solution: Tensor) -> Tensor:
        """The rates of what was solved on other channels of this shape, for users with several antennas."""
        problem, batch, shape = self.problem, h.shape[:-3], self.problem.solution_shape(h)
        flat = problem.inner(_flat(h, batch, *h.shape[-3:]))[0]
        case = self._case(flat, batch, shape)._replace(options=WmmseOptions(iterations=0), start="given")
        per_antenna = positive(case.amplitude).reciprocal() @ problem.ownership(h).T
        case = case._replace(given=_flat(solution, batch, *shape) * per_antenna.to(h.dtype.to_real())[:, None, :, None])
        launch = self._kernel(flat, case, None) or functools.partial(_in_pieces, problem, case)
        return launch(flat).rates.reshape(*batch, -1)

    def batch(self, h: Tensor) -> Batch:
        return self.problem.batch(h, self.budget, self._given, self._serving)

    def _pool(self, batch: Batch) -> int:
        return max(1, batch[-1]) if self.problem.shares_power else 1

    def _case(self, h: Tensor, batch: Batch, solution_shape: tuple[int, ...]) -> Case:
        problem, (power, noise, weights), users = self.problem, self.budget, h.shape[1]
        amplitude = problem.amplitude(power if problem.power_axes else power[..., None])
        case = Case(
            _flat(noise.rsqrt(), batch, users),
            _flat(weights, batch, users),
            _flat(amplitude if power.ndim else amplitude.reshape(()), batch, problem.budgets(h)),
            self.options,
            self._wants_d,
            self.options.init if self._given is None else "given",
            pool=self._pool(batch),
        )
        if (serving := self._serving) is not None:
            by_antenna = (
                serving if serving.shape[-2] > problem.budgets(h) else serving.index_select(-2, problem.owners(h))
            )
            case = case._replace(allowed=_flat(by_antenna.mT.to(h.dtype.to_real()), batch, users, h.shape[-1]))
        if self._given is not None:
            case = case._replace(given=problem.unit_start(_flat(self._given, batch, *solution_shape), case, h))
        return case

    def _kernel(self, h: Tensor, case: Case, obstacle: str | None) -> Launch | None:
        size, shape = self.problem.size(h, case), " x ".join(map(str, (*[case.pool] * (case.pool > 1), *h.shape[1:])))
        size = size._replace(torch_entries=size.torch_entries * case.pool, work=size.work * case.pool)
        if size.torch_entries > MOST_ENTRIES or size.work > MOST_WORK:
            raise InputError(
                f"one problem of {shape} needs arrays of {size.torch_entries:.1e} entries and {size.work:.1e} "
                f"multiplications in each iteration, past the limit of {MOST_ENTRIES:.1e} or {MOST_WORK:.1e}; check "
                f"that the last axes are {', '.join(self.problem.CHANNEL_AXES)}"
            )
        if min(size.rows, h.shape[-1]) > MOST_SYSTEM_SIZE or size.kernel_entries > MOST_KERNEL_ENTRIES:
            obstacle = (
                f"a channel of {shape} is past the kernel's limit (systems of {MOST_SYSTEM_SIZE} rows, and "
                f"{MOST_KERNEL_ENTRIES} entries)"
            )
        elif size.kernel_entries * case.pool > MOST_POOLED_ENTRIES:
            obstacle = f"{shape} is past the kernel's limit of {MOST_POOLED_ENTRIES} entries on one budget"
        if obstacle and self.backend != "torch" and case.options.iterations:  # a start alone is quick in torch too
            fall_back(obstacle, self.backend)
        return None if obstacle else self.problem.in_kernel(h, case, self.backend)
