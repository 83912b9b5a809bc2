"""The solver behind every WMMSE call. It runs each start in a kernel or in torch, and keeps the best."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.checks import InputError
from zosga_torch.compute import fall_back
from zosga_torch.precoding.beams import BISECTIONS, Beams
from zosga_torch.precoding.inputs import Batch, LinkBudget
from zosga_torch.precoding.linear import pooled, positive
from zosga_torch.precoding.mimo import Mimo, SplitBeams
from zosga_torch.precoding.options import TIE, WmmseOptions
from zosga_torch.precoding.powers import Powers
from zosga_torch.precoding.problem import Case, Launch, Problem
from zosga_torch.precoding.solution import Precoding, Solution
from zosga_torch.precoding.unrolled import differentiable_launch, has_backward_kernel
from zosga_torch.tracking import derivative_wanted, has_tangent, has_values, requires_grad

__all__ = ["Solution"]  # the first release's pickles look for it here

# Past these two, a kernel's working memory for one SIMD vector of problems outgrows a CPU's caches.
MOST_SYSTEM_SIZE = 128
MOST_KERNEL_ENTRIES = 2**16
# Past this, each thread's working memory takes a gigabyte.
MOST_POOLED_ENTRIES = 2**20
# Past these two, one iteration of one problem takes many gigabytes, or minutes.
MOST_ENTRIES = 2**28
MOST_WORK = 2**38
ENTRIES_AT_ONCE = {"cpu": 2**18, "cuda": 2**24}
MOST_PLANS = 16
LAUNCH_WORK = {torch.complex64: 2**27, torch.float32: 2**27, torch.complex128: 2**24, torch.float64: 2**24}
"""The most multiplications of a multiprocessor in one launch. Windows resets a GPU whose launch takes two seconds."""
BACKWARD_WORK = 16
"""About what a backward pass takes, over its forward pass."""


def problem_of(
    name: str, transmitters: Iterable[int] = (), streams: int = 0, has_serving: bool = False, shares_power: bool = False
) -> Problem:
    """Return the problem that the public solver of this name solves."""
    owners = tuple(transmitters)
    beams = SplitBeams if owners or has_serving else Beams
    kinds = {Beams.NAME: beams, Mimo.NAME: Mimo, Powers.NAME: Powers}
    return kinds[name](owners, streams, shares_power)


def flat_batch(tensor: Tensor, batch: Batch, *shape: int) -> Tensor:
    """Broadcast and flatten the batch axes: `[B, *shape]`, or `[1, *shape]` where all problems share the tensor."""
    if tensor.ndim <= len(shape):
        return tensor.expand(1, *shape)
    if len(batch) == 1 and tensor.shape == (*batch, *shape):
        return tensor
    return tensor.expand(*batch, *shape).reshape(math.prod(batch), *shape)


def _better(pool: int, best: Precoding, other: Precoding, tie: float) -> Precoding:
    """Return, for each problem or pool, the result with the higher sum rate. A tie keeps `best`."""
    wins = pooled(other.sum_rate, pool) > pooled(best.sum_rate, pool) * (1 + tie)
    return Precoding(*[where_rows(wins, a, b) for a, b in zip(other, best, strict=True)])


def _in_pieces(problem: Problem, case: Case, h: Tensor) -> Precoding:
    """Solve in torch. A large batch goes piece by piece, which bounds the scratch memory."""
    entries = problem.size(h, case).torch_entries * case.pool
    length = case.pool * max(1, ENTRIES_AT_ONCE["cpu" if h.is_cpu else "cuda"] // entries)
    if h.shape[0] <= length:
        return problem.in_torch(h, case)
    whole: list[Tensor] = []
    for first in range(0, h.shape[0], length):
        rows = slice(first, first + length)
        piece = problem.in_torch(h[rows], case.rows(rows))
        if not whole:
            whole = [field.new_empty((h.shape[0], *field.shape[1:])) for field in piece]
        for field, values in zip(whole, piece, strict=True):
            field[rows] = values
    return Precoding(*whole)


def most_per_launch(work: int, dtype: torch.dtype, device: torch.device) -> int:
    """Return how many problems of so many multiplications a GPU gets at once."""
    return torch.cuda.get_device_properties(device).multi_processor_count * max(1, LAUNCH_WORK[dtype] // work)


def problems_per_launch(problem: Problem, h: Tensor, case: Case, has_backward: bool) -> int | None:
    """Return the most problems that a GPU gets at once, or None for a CPU. It needs no timing, and so no waiting."""
    if not h.is_cuda:
        return None
    updates = BISECTIONS + 1 if case.options.update == "bisection" else 1
    work = problem.size(h, case).work * case.pool * max(1, case.options.iterations) * updates
    if has_backward:
        work *= BACKWARD_WORK
    return case.pool * most_per_launch(work, h.dtype, h.device)


def _in_turn(launches: list[Launch], length: int, h: Tensor) -> Precoding:
    """Give each launch its piece of the batch, and join the results."""
    pieces = [launch(piece) for launch, piece in zip(launches, h.split(length), strict=True)]
    return Precoding(*[torch.cat(fields) for fields in zip(*pieces, strict=True)])


class Plan(NamedTuple):
    """The batch shape and the launches, which serve all channels of one shape and precision."""

    batch: Batch
    launches: list[Launch]
    """One for each start."""
    has_only_kernels: bool


class Solver:
    """A problem with its power, noise, weights and options, as a function of the channels.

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
        self.problem = problem
        self.budget = budget
        self.options = options
        self.backend = backend
        self._wants_d = wants_d
        self._serving = serving
        self._given = None if isinstance(options.init, str) else options.init
        self._plans: dict[tuple[torch.Size, torch.dtype, bool], Plan] = {}

    def __call__(self, h: Tensor) -> Precoding:
        reason = derivative_wanted(h, *self.budget, self._given)
        if reason and self.options.update == "bisection":
            raise InputError(
                f"update='bisection' is not differentiable, but {reason}; use 'closed_form' or gradient='analytic'"
            )
        obstacle = None  # why no kernel can take this call
        if not (h.is_meta or has_values(h)):
            obstacle = "torch is tracing or transforming this call"
        if reason and (obstacle or has_tangent(h, *self.budget, self._given)):
            obstacle = f"{reason} (gradient='analytic' keeps the kernel)"
        # For a few thousand problems, planning takes as long as the kernel.
        key = (h.shape, h.dtype, reason is not None)
        plan = None if obstacle else self._plans.get(key)
        batch = plan.batch if plan else self.batch(h)
        own = h.shape[-len(self.problem.CHANNEL_AXES) :]
        batched = h if h.ndim > len(own) else h[None]
        flat, restore = self.problem.inner(flat_batch(batched, batch or (1,), *own))
        if plan is None:
            plan = self._plan(h, flat, batch, obstacle, reason)
            if plan.has_only_kernels and len(self._plans) < MOST_PLANS and not requires_grad(*self.budget, self._given):
                self._plans[key] = plan
        pool = self._pool(batch)
        best = plan.launches[0](flat)
        tie = TIE if self._given is None and self.options.init == "auto" else 0
        for launch in plan.launches[1:]:
            best = _better(pool, best, launch(flat), tie)
        best = restore(best)
        if len(batch) == 1:
            return best
        return Precoding(*[x.reshape((*batch, *x.shape[1:])) for x in best])

    def _plan(self, h: Tensor, flat: Tensor, batch: Batch, obstacle: str | None, derivative: str | None) -> Plan:
        """Choose a kernel or torch for each start. `derivative` says why one is wanted."""
        case = self._case(flat, batch, self.problem.solution_shape(h))
        launches = []
        has_only_kernels = True
        for start in self.problem.starts(case):
            launch = self._kernel(flat, start, obstacle, derivative)
            if launch is None:
                launch = functools.partial(_in_pieces, self.problem, start)
                has_only_kernels = False
            launches.append(launch)
        return Plan(batch, launches, has_only_kernels)

    def rates_of(self, h: Tensor, solution: Tensor) -> Tensor:
        """Return the rates `[..., K]` on channels `[..., K, R, M]` of precoders that were solved on other channels."""
        problem = self.problem
        batch = h.shape[:-3]
        shape = self.problem.solution_shape(h)
        flat, _ = problem.inner(flat_batch(h, batch, *h.shape[-3:]))
        case = self._case(flat, batch, shape)._replace(options=WmmseOptions(iterations=0), start="given")
        per_antenna = positive(case.amplitude).reciprocal() @ problem.ownership(h).T
        given = flat_batch(solution, batch, *shape) * per_antenna.to(h.dtype.to_real())[:, None, :, None]
        case = case._replace(given=given)
        launch = self._kernel(flat, case, None) or functools.partial(_in_pieces, problem, case)
        return launch(flat).rates.reshape(*batch, -1)

    def batch(self, h: Tensor) -> Batch:
        return self.problem.batch(h, self.budget, self._given, self._serving)

    def _pool(self, batch: Batch) -> int:
        return max(1, batch[-1]) if self.problem.shares_power else 1

    def _case(self, h: Tensor, batch: Batch, solution_shape: tuple[int, ...]) -> Case:
        """Return everything but the channels as a flat batch. `h` is flat already."""
        problem = self.problem
        power, noise, weights = self.budget
        users = h.shape[1]
        amplitude = problem.amplitude(power if problem.power_axes else power[..., None])
        case = Case(
            gains=flat_batch(noise.rsqrt(), batch, users),
            weights=flat_batch(weights, batch, users),
            amplitude=flat_batch(amplitude if power.ndim else amplitude.reshape(()), batch, problem.budgets(h)),
            options=self.options,
            wants_d=self._wants_d,
            start=self.options.init if self._given is None else "given",
            pool=self._pool(batch),
        )
        serving = self._serving
        if serving is not None:
            has_antenna_rows = serving.shape[-2] > problem.budgets(h)
            by_antenna = serving if has_antenna_rows else serving.index_select(-2, problem.owners(h))
            allowed = flat_batch(by_antenna.mT.to(h.dtype.to_real()), batch, users, h.shape[-1])
            case = case._replace(allowed=allowed)
        if self._given is not None:
            given = flat_batch(self._given, batch, *solution_shape)
            case = case._replace(given=problem.unit_start(given, case, h))
        return case

    def _kernel(self, h: Tensor, case: Case, obstacle: str | None, derivative: str | None = None) -> Launch | None:
        """Return the kernel's launch for this start, or None for torch. Raise if the problem is too large for both."""
        size = self.problem.size(h, case)
        lengths = list(h.shape[1:])
        if case.pool > 1:
            lengths.insert(0, case.pool)
        shape = " x ".join(map(str, lengths))
        size = size._replace(torch_entries=size.torch_entries * case.pool, work=size.work * case.pool)
        if size.torch_entries > MOST_ENTRIES or size.work > MOST_WORK:
            raise InputError(
                f"one problem of {shape} needs arrays of {size.torch_entries:.1e} entries and {size.work:.1e} "
                f"multiplications in each iteration, past the limit of {MOST_ENTRIES:.1e} or {MOST_WORK:.1e}; check "
                f"that the last axes are {', '.join(self.problem.CHANNEL_AXES)}"
            )
        if derivative and not has_backward_kernel(self.problem, h, case):
            obstacle = f"{derivative} (gradient='analytic' keeps the kernel)"
        if min(size.rows, h.shape[-1]) > MOST_SYSTEM_SIZE or size.kernel_entries > MOST_KERNEL_ENTRIES:
            obstacle = (
                f"a channel of {shape} is past the kernel's limit (systems of {MOST_SYSTEM_SIZE} rows, and "
                f"{MOST_KERNEL_ENTRIES} entries)"
            )
        elif size.kernel_entries * case.pool > MOST_POOLED_ENTRIES:
            obstacle = f"{shape} is past the kernel's limit of {MOST_POOLED_ENTRIES} entries on one budget"
        if obstacle and self.backend != "torch" and case.options.iterations:  # a start alone is quick in torch too
            fall_back(obstacle, self.backend)
        if obstacle:
            return None
        return self._paced(h, case, has_backward=derivative is not None)

    def _paced(self, h: Tensor, case: Case, has_backward: bool) -> Launch | None:
        """Return the kernel's launch. On a GPU, a large batch goes in several."""
        launch_for = differentiable_launch if has_backward else self.problem.in_kernel
        length = problems_per_launch(self.problem, h, case, has_backward)
        if length is None or len(h) <= length:
            return launch_for(h, case, self.backend)
        launches = []
        for first in range(0, len(h), length):
            rows = slice(first, first + length)
            launch = launch_for(h[rows], case.rows(rows), self.backend)
            if launch is None:
                return None
            launches.append(launch)
        return functools.partial(_in_turn, launches, length)
