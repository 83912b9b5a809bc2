"""What every precoding problem offers, and the iteration that they share."""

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
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.inputs import Batch, common_batch
from zosga_torch.precoding.linear import positive
from zosga_torch.precoding.options import STARTS, WmmseOptions
from zosga_torch.precoding.solution import Precoding
from zosga_torch.tracking import derivative_wanted, has_values

State = tuple[Tensor, ...]
Launch = Callable[[Tensor], Precoding]

QUIET_ITERATIONS, QUIET_SHARE = 3, 0.25
"""A patient iteration stops once its rate has stayed within `tol` for this many, and this share of all so far."""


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
    """So many problems in a row draw on one budget, of which `amplitude` is the mean."""

    def rows(self, rows: slice) -> "Case":
        fields: list[Any] = [f[rows] if isinstance(f, Tensor) and f.shape[0] > 1 else f for f in self]
        return Case(*fields)

    def precoding(self, h: Tensor, solution: Tensor, rates: Tensor, counts: Tensor, d: Tensor | None) -> Precoding:
        """In the precision of `h`."""
        real, sum_rate, d = h.dtype.to_real(), (self.weights * rates).sum(-1), rates[:, :0] if d is None else d
        return Precoding(solution.to(h.dtype), rates.to(real), sum_rate.to(real), counts, d.to(h.dtype))


class Size(NamedTuple):
    """Of one problem."""

    rows: int
    kernel_entries: int
    torch_entries: int
    """Of the largest array."""
    work: int
    """Roughly, the multiplications of one iteration."""


def restart_priorities(restart: int, case: Case) -> Tensor:
    """`[1, K]`: plain RZF at first; then RZF that favours some users and all but drops others.

    Local optima differ mainly in whom they serve. All problems share these draws, so a result
    does not depend on its place in the batch.
    """
    users, device = case.gains.shape[1], case.gains.device
    if restart == 0:
        return torch.ones(1, users, dtype=torch.float64, device=device)
    draws = random.Random(f"{case.options.seed}/{restart}")
    share = draws.random() * 0.6
    values = [0.03 if draws.random() < share else 0.5 + draws.random() for _ in range(users)]
    return torch.stack([torch.full((1,), value, dtype=torch.float64, device=device) for value in values], 1)


@dataclass(frozen=True)
class Problem(ABC):
    """A kind of problem: its axes, its starts, its iteration in torch and in a kernel, and its derivatives.

    Those that take a `Case` work on a flat batch of channels, as `inner` gives them.
    """

    transmitters: tuple[int, ...] = ()
    """Each antenna's budget. With none, `power` has no axis for them."""
    streams: int = 0
    """Of each user with several antennas. 0 is as many as there can be."""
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
        return int(bool(self.transmitters))

    def users(self, h: Tensor) -> int:
        return h.shape[-len(self.CHANNEL_AXES)]

    def budgets(self, h: Tensor) -> int:
        """T"""
        return max(self.transmitters, default=0) + 1

    def owners(self, h: Tensor) -> Tensor:
        """`[M]`: each antenna's budget."""
        if h.is_cpu:
            return torch.tensor(self.transmitters or (0,) * h.shape[-1], device="cpu")
        owners = torch.arange(
            h.shape[-1], device=h.device
        )  # a copy from the host could not be captured in a CUDA graph
        for owner, run in itertools.groupby(enumerate(self.transmitters or (0,) * h.shape[-1]), lambda pair: pair[1]):
            first, *others = (antenna for antenna, _ in run)
            if others or first != owner:
                owners[first : first + 1 + len(others)].fill_(owner)
        return owners

    def decomposes(self, h: Tensor, start: str) -> bool:
        """Whether its start takes one of torch's decompositions, which wait for the host."""
        return False

    def ownership(self, h: Tensor) -> Tensor:
        """`[M, T]` in double: 1 where an antenna draws on a budget."""
        return (self.owners(h)[:, None] == torch.arange(self.budgets(h), device=h.device)).double()

    def solution_shape(self, h: Tensor) -> tuple[int, ...]:
        return h.shape[-1], self.users(h)

    def require_channel(self, shape: Sequence[int]) -> None:
        own = shape[-len(self.CHANNEL_AXES) :]
        if len(own) < len(self.CHANNEL_AXES) or any(length == 0 for length in own):
            raise InputError(f"{self.CHANNEL} must have shape [..., {', '.join(self.CHANNEL_AXES)}]; got {list(shape)}")
        if self.transmitters and len(self.transmitters) != own[-1]:
            raise wrong_transmitters(len(self.transmitters), own[-1])

    def check_values(self, h: Tensor, given: Tensor | None) -> None:  # noqa: B027
        """What would not show in the sum rate as NaN."""

    def is_valid(self, h: Tensor) -> Tensor | bool:
        """The same for a traced program."""
        return True

    def batch(self, h: Tensor, budget: LinkBudget, given: Tensor | None, serving: Tensor | None) -> Batch:
        """The batch axes that all these broadcast to. It checks their own axes too."""
        self.require_channel(h.shape)
        batch, budgets, power = tuple(h.shape[: -len(self.CHANNEL_AXES)]), self.budgets(h), budget.power
        if self.power_axes and power.ndim and power.shape[-1] != 1 and power.shape[-1] != budgets:
            raise InputError(
                f"power must broadcast against [..., {budgets}], one value per transmitter; got shape "
                f"{list(power.shape)}. For one value per problem, pass power[..., None]."
            )
        if self.shares_power:
            self._require_one_budget(batch, power)
        is_per_antenna = not self.power_axes and power.shape[-1:] == h.shape[-1:]
        name = "power (a limit for each antenna needs transmitters=)" if is_per_antenna else "power"
        batch = common_batch(batch, power.shape[: max(0, power.ndim - self.power_axes)], name)
        # One budget may be shared by several stations, whose `serving` then has a row for each antenna.
        servers = h.shape[-1] if budgets == 1 and serving is not None and serving.shape[-2:-1] != (1,) else budgets
        for name, tensor, own, axes in (
            ("init", given, self.solution_shape(h), self.SOLUTION_AXES),
            ("serving", serving, (servers, self.users(h)), ("transmitters", "users")),
        ):
            if tensor is not None:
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
        """√P. One budget of 0 must not make a gradient NaN that it shares with others."""
        if not derivative_wanted(power):
            return power.sqrt()
        return torch.where(power == 0, 0, torch.where(power == 0, 1, power).sqrt())

    def starts(self, case: Case) -> Iterator[Case]:
        """Those of `init`, and then the restarts. `best` is every named one."""
        if case.start == "best":
            yield from (case._replace(start=name) for name in ("matched", "greedy", "uniform"))
        elif case.start != "rzf":
            yield case
        restarts = case.options.restarts
        for number in range(restarts if case.start == "rzf" else max(restarts - 1, case.start == "best")):
            yield case._replace(start="rzf", priorities=restart_priorities(number, case), given=None)

    def inner(self, h: Tensor) -> tuple[Tensor, Callable[[Precoding], Precoding]]:
        """The channels that the iteration works on, and the way back to the caller's."""
        return h, lambda precoding: precoding

    @abstractmethod
    def size(self, h: Tensor, case: Case) -> Size: ...

    @abstractmethod
    def unit_start(self, init: Tensor, case: Case, h: Tensor) -> Tensor:
        """The caller's start, flat, for budgets of 1."""

    @abstractmethod
    def in_torch(self, h: Tensor, case: Case) -> Precoding:
        """Always in double. Single fails at high SNR, and choosing per problem would wait for the host."""

    @abstractmethod
    def in_kernel(self, h: Tensor, case: Case, backend: str) -> Launch | None:
        """The same for channels that are shaped like `h`, if `backend` has a kernel."""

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
    state: State,
    step: Callable[[State], State],
    sum_rate: Callable[[State], Tensor],
    options: WmmseOptions,
    is_patient: bool = False,
) -> tuple[State, Tensor]:
    """The final state, and each problem's count of iterations. Every tensor's first axis counts the problems.

    Where the rate need not rise, one small change says nothing, as it may be turning round: that takes patience.
    """
    first, tol = state[0], options.tol
    if tol is None:
        for _ in range(options.iterations):
            state = step(state)
        return state, torch.full(first.shape[:1], options.iterations, device=first.device)

    counts = quiet = torch.zeros(first.shape[:1], dtype=torch.int64, device=first.device)
    active, anchor = torch.ones_like(counts, dtype=torch.bool), sum_rate(state)
    for _ in range(options.iterations):
        state = tuple(where_rows(active, new, old) for new, old in zip(step(state), state, strict=True))
        counts, rate = counts + active, sum_rate(state)
        has_moved = (rate - anchor).abs() >= tol
        anchor, quiet = torch.where(has_moved, rate, anchor), (quiet + 1) * ~has_moved
        active = active & (quiet < (QUIET_ITERATIONS + QUIET_SHARE * counts if is_patient else 1))
        if first.is_cpu and has_values(active) and not active.any():  # on a GPU, asking would wait for the host
            break
    return state, counts
