"""The base class of the precoding problems, and the WMMSE loop that they share."""

import itertools
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, where_rows
from zosga_torch.checks import InputError
from zosga_torch.precoding.inputs import Batch, LinkBudget, common_batch
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.options import STARTS, WmmseOptions
from zosga_torch.precoding.solution import Precoding
from zosga_torch.tracking import derivative_wanted, has_values

Iterate = tuple[Tensor, ...]
"""What one iteration hands on to the next, such as W."""
Launch = Callable[[Tensor], Precoding]
"""A function that solves a flat batch of channels from one start."""

QUIET_ITERATIONS = 3
QUIET_SHARE = 0.25
"""With patience, a problem stops once its rate has stayed within `tol` for QUIET_ITERATIONS plus this share of all
its iterations so far."""


class Case(NamedTuple):
    """A flat batch of B problems from one start, without their channels. A tensor's first axis is B, or 1."""

    gains: Tensor
    """1/σ_k `[B, K]`, in double like the next two."""
    weights: Tensor
    """α `[B, K]`"""
    amplitude: Tensor
    """√P_t `[B, T]`"""
    options: WmmseOptions
    wants_d: bool
    start: str = "matched"
    priorities: Tensor | None = None
    """`[B, K]`, for the start `rzf`."""
    given: Tensor | None = None
    """For the start `given`: shaped like the solution, for budgets of 1."""
    allowed: Tensor | None = None
    """`[B, K, M]`: 1 where an antenna may send to a user."""
    rank: int = 0
    """For the start `greedy` of power control."""
    pool: int = 1
    """The number of consecutive problems, such as subcarriers, that share a budget. P_t is then their mean power."""

    def rows(self, rows: slice) -> "Case":
        """Return the case of a slice of the batch."""
        fields: list[Any] = [f[rows] if isinstance(f, Tensor) and f.shape[0] > 1 else f for f in self]
        return Case(*fields)

    def precoding(self, h: Tensor, solution: Tensor, rates: Tensor, counts: Tensor, d: Tensor | None) -> Precoding:
        """Return the result with its weighted sum rate, in the precision of `h`."""
        real = h.dtype.to_real()
        sum_rate = (self.weights * rates).sum(-1)
        if d is None:
            d = rates.new_empty((rates.shape[0], 0))  # not a slice, as an operator's outputs must share no storage
        return Precoding(solution.to(h.dtype), rates.to(real), sum_rate.to(real), counts, d.to(h.dtype))


class Size(NamedTuple):
    """The size of one problem, which decides whether a kernel takes it, and how many torch takes at once."""

    rows: int
    """The receive antennas of all users together."""
    kernel_entries: int
    """The entries of the kernel's largest array."""
    torch_entries: int
    """The entries of the largest tensor in torch."""
    work: int
    """Roughly, the multiplications of one iteration."""


def restart_priorities(restart: int, case: Case) -> Tensor:
    """Return the users' priorities `[1, K]`: equal for restart 0, and then random, with some users all but dropped.

    Local optima differ mainly in whom they serve. All problems share these draws, so a result
    does not depend on its place in the batch.
    """
    users = case.gains.shape[1]
    device = case.gains.device
    if restart == 0:
        return torch.ones(1, users, dtype=torch.float64, device=device)
    draws = random.Random(f"{case.options.seed}/{restart}")
    share = draws.random() * 0.6
    values = [0.03 if draws.random() < share else 0.5 + draws.random() for _ in range(users)]
    return torch.stack([torch.full((1,), value, dtype=torch.float64, device=device) for value in values], 1)


@dataclass(frozen=True)
class Problem(ABC):
    """A kind of problem: its axes, its starts, its iteration in torch and in a kernel, and its derivatives.

    The methods that take a `Case` work on a flat batch of channels, as `inner` gives them.
    """

    transmitters: tuple[int, ...] = ()
    """Each antenna's budget. With none, `power` has no axis for them."""
    streams: int = 0
    """The streams of each user with several antennas. 0 stands for min(R, M)."""
    shares_power: bool = False
    """Whether the last batch axis draws on one budget."""

    NAME: ClassVar[str]
    CHANNEL: ClassVar[str] = "h"
    SOLUTION: ClassVar[str] = "precoder"
    CHANNEL_AXES: ClassVar[tuple[str, ...]]
    SOLUTION_AXES: ClassVar[tuple[str, ...]]
    STARTS: ClassVar[tuple[str, ...]] = STARTS
    IS_COMPLEX: ClassVar[bool] = True

    @property
    def power_axes(self) -> int:
        """The number of axes of `power` that are not batch axes: 1 with `transmitters`, and otherwise 0."""
        return int(bool(self.transmitters))

    def users(self, h: Tensor) -> int:
        return h.shape[-len(self.CHANNEL_AXES)]

    def budgets(self, h: Tensor) -> int:
        """Return T, the number of power budgets."""
        return max(self.transmitters, default=0) + 1

    def owners(self, h: Tensor) -> Tensor:
        """Return the index of each antenna's budget, `[M]`."""
        transmitters = self.transmitters or (0,) * h.shape[-1]
        if h.is_cpu:
            return torch.tensor(transmitters, device="cpu")
        # Filled on the device, as a copy from the host could not be captured in a CUDA graph.
        owners = torch.arange(h.shape[-1], device=h.device)
        first = 0
        for owner, run in itertools.groupby(transmitters):
            count = len(list(run))
            if count > 1 or first != owner:
                owners[first : first + count].fill_(owner)
            first += count
        return owners

    def decomposes(self, h: Tensor, start: str) -> bool:
        """Whether this start needs a matrix decomposition in torch, which synchronizes with the host."""
        return False

    def ownership(self, h: Tensor) -> Tensor:
        """Return `[M, T]` in double, with 1 where an antenna draws on a budget."""
        return (self.owners(h)[:, None] == torch.arange(self.budgets(h), device=h.device)).double()

    def solution_shape(self, h: Tensor) -> tuple[int, ...]:
        return h.shape[-1], self.users(h)

    def require_channel(self, shape: Sequence[int]) -> None:
        """Raise unless a channel of this shape fits the problem."""
        own = shape[-len(self.CHANNEL_AXES) :]
        if len(own) < len(self.CHANNEL_AXES) or any(length == 0 for length in own):
            raise InputError(f"{self.CHANNEL} must have shape [..., {', '.join(self.CHANNEL_AXES)}]; got {list(shape)}")
        if self.transmitters and len(self.transmitters) != own[-1]:
            raise wrong_transmitters(len(self.transmitters), own[-1])

    def check_values(self, h: Tensor, given: Tensor | None) -> None:  # noqa: B027
        """Raise for invalid values that would not show as NaN in the sum rate."""

    def is_valid(self, h: Tensor) -> Tensor | bool:
        """Whether the channel would pass `check_values`, for a traced program, which cannot read values."""
        return True

    def batch(self, h: Tensor, budget: LinkBudget, given: Tensor | None, serving: Tensor | None) -> Batch:
        """Check the shapes of all inputs, and return the batch shape that they broadcast to."""
        self.require_channel(h.shape)
        batch = tuple(h.shape[: -len(self.CHANNEL_AXES)])
        budgets = self.budgets(h)
        power = budget.power
        if self.power_axes and power.ndim and power.shape[-1] != 1 and power.shape[-1] != budgets:
            raise InputError(
                f"power must broadcast against [..., {budgets}], one value per transmitter; got shape "
                f"{list(power.shape)}. For one value per problem, pass power[..., None]."
            )
        if self.shares_power:
            self._require_one_budget(batch, power)
        is_per_antenna = not self.power_axes and power.shape[-1:] == h.shape[-1:]
        name = "power (a limit for each antenna needs transmitters=)" if is_per_antenna else "power"
        power_batch = power.shape[: max(0, power.ndim - self.power_axes)]
        batch = common_batch(batch, power_batch, name)
        # One budget may be shared by several stations, whose `serving` then has a row for each antenna.
        has_antenna_rows = budgets == 1 and serving is not None and serving.shape[-2:-1] != (1,)
        servers = h.shape[-1] if has_antenna_rows else budgets
        for name, tensor, own, axes in (
            ("init", given, self.solution_shape(h), self.SOLUTION_AXES),
            ("serving", serving, (servers, self.users(h)), ("transmitters", "users")),
        ):
            if tensor is None:
                continue
            if tensor.shape[-len(own) :] != own:
                raise InputError(
                    f"{name} must have shape [..., {', '.join(map(str, own))}] ({', '.join(axes)}) to fit "
                    f"{self.CHANNEL} {list(h.shape)}; got {list(tensor.shape)}"
                )
            batch = common_batch(batch, tensor.shape[: -len(own)], name)
        return budget.batch(batch, self.users(h))

    def _require_one_budget(self, batch: Batch, power: Tensor) -> None:
        if not batch:
            raise self.nothing_to_share()
        if power.ndim > self.power_axes and power.shape[-1 - self.power_axes] != 1:
            raise InputError(
                f"with shared_power, power is the mean over the last batch axis, and must not vary along it; got shape "
                f"{list(power.shape)}. For one value per problem, pass power[..., None{', :' * self.power_axes}]."
            )

    @classmethod
    def nothing_to_share(cls) -> InputError:
        return InputError(f"shared_power needs {cls.CHANNEL} [..., subcarriers, {', '.join(cls.CHANNEL_AXES)}]")

    def amplitude(self, power: Tensor) -> Tensor:
        """Return √P, with a gradient of 0 at P = 0. An infinite one would turn the other budgets' into NaN."""
        if not derivative_wanted(power):
            return power.sqrt()
        return torch.where(power == 0, 0, torch.where(power == 0, 1, power).sqrt())

    def starts(self, case: Case) -> Iterator[Case]:
        """Yield one case for each start: those of `init`, and then the restarts. `best` is every named start."""
        restarts = case.options.restarts
        if case.start == "best":
            for name in ("matched", "greedy", "uniform"):
                yield case._replace(start=name)
            rzf_starts = max(restarts - 1, 1)
        elif case.start == "auto":
            yield from self.auto_starts(case)
            rzf_starts = restarts - 1
        elif case.start == "rzf":
            rzf_starts = restarts
        else:
            yield case
            rzf_starts = restarts - 1
        for number in range(rzf_starts):
            yield case._replace(start="rzf", priorities=restart_priorities(number, case), given=None)

    def auto_starts(self, case: Case) -> Iterator[Case]:
        """Yield the starts of `auto`. The textbook's is good at low SNR, and the greedy one at high SNR."""
        yield case._replace(start="matched")
        yield case._replace(start="greedy")

    def inner(self, h: Tensor) -> tuple[Tensor, Callable[[Precoding], Precoding]]:
        """Return the channels that the iteration works on, and a function that converts its result back."""
        return h, lambda precoding: precoding

    @abstractmethod
    def size(self, h: Tensor, case: Case) -> Size: ...

    @abstractmethod
    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        """Return the caller's start, given as a flat batch, rescaled for budgets of 1."""

    @abstractmethod
    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        """Solve a flat batch in torch, always in double.

        Single precision fails at high SNR, and choosing per problem would synchronize with the host.
        """

    @abstractmethod
    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        """Return a function that solves channels shaped like `h` in a kernel, or None if `backend` has none."""

    def sensitivities(self, h: Tensor, d: Tensor) -> Tensor:
        """s_km = Re conj(D_km) H_km, `[..., K, M]`: F's derivative in the logarithm of the power gain from m to k."""
        return real_product(d, h)

    def noise_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        """∂F/∂σ_k² = −Σ_m s_km / σ_k², `[..., K]`. At a stationary W, F changes only through its arguments."""
        return -self.sensitivities(h, d).sum(-1) / budget.noise

    def power_gradient(self, h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
        """∂F/∂P_t = Σ s_km / P_t over the antennas of transmitter t. At P_t = 0 it may be infinite, and counts as 0."""
        by_budget = self.sensitivities(h, d).sum(-2).double() @ self.ownership(h)
        return (by_budget if self.power_axes else by_budget[..., 0]) / positive(budget.power)


def wrong_transmitters(count: int, antennas: int) -> InputError:
    return InputError(f"transmitters must name a budget for each of the {antennas} antennas; got {count}")


def iterate(
    state: Iterate,
    step: Callable[[Iterate], Iterate],
    sum_rate: Callable[[Iterate], Tensor],
    options: WmmseOptions,
    is_patient: bool = False,
) -> tuple[Iterate, Tensor]:
    """Repeat `step`, and return the final state and each problem's count of iterations.

    Every tensor's first axis counts the problems. With `options.tol`, each problem stops on its own. `is_patient` is
    for a rate that need not rise: one small change may be a turning point, so it takes several in a row to stop.
    """
    first = state[0]
    tol = options.tol
    if tol is None:
        for _ in range(options.iterations):
            state = step(state)
        return state, torch.full(first.shape[:1], options.iterations, device=first.device)

    counts = torch.zeros(first.shape[:1], dtype=torch.int64, device=first.device)
    quiet = counts  # the iterations since the rate last moved by `tol`
    active = torch.ones_like(counts, dtype=torch.bool)
    anchor = sum_rate(state)  # the rate at that time
    for _ in range(options.iterations):
        state = tuple(where_rows(active, new, old) for new, old in zip(step(state), state, strict=True))
        counts = counts + active
        rate = sum_rate(state)
        has_moved = (rate - anchor).abs() >= tol
        anchor = torch.where(has_moved, rate, anchor)
        quiet = (quiet + 1) * ~has_moved
        patience = QUIET_ITERATIONS + QUIET_SHARE * counts if is_patient else 1
        active = active & (quiet < patience)
        if first.is_cpu and has_values(active) and not active.any():  # on a GPU, asking would wait for the host
            break
    return state, counts
