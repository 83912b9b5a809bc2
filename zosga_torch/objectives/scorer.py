"""The box between H and the method. H is `[..., rows, columns]`, and only this box knows whose antennas those are."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.precoding.budget import LinkBudget, for_all_subcarriers
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Precoding
from zosga_torch.precoding.solver import Solver, problem_of


class Downlink(NamedTuple):
    """Who may send how much to whom, and how the precoder is found."""

    budget: LinkBudget
    options: WmmseOptions
    backend: str
    user_antennas: int = 1
    streams: int = 0
    """0 is as many as there can be."""
    transmitters: tuple[int, ...] = ()
    serving: Tensor | None = None
    """`[..., T, K]`, or on one budget `[..., M, K]`."""
    subcarriers: int = 1
    """With several, H has their axis before its rows. The levels have none."""
    shared_power: bool = False

    def _for_bands(self, level: Any, own_axes: int) -> Any:
        return for_all_subcarriers(level, own_axes) if self.subcarriers > 1 else level

    @property
    def levels(self) -> LinkBudget:
        """The budget, for H's batch axes together with that of the subcarriers."""
        return LinkBudget(*map(self._for_bands, self.budget, (int(bool(self.transmitters)), 1, 1)))

    def batch_of(self, h: Tensor) -> tuple[int, ...]:
        return h.shape[: -2 - (self.subcarriers > 1)]

    def over_band(self, rates: Tensor) -> Tensor:
        """`[..., K]` from each subcarrier's."""
        return rates.sum(-2) / rates.shape[-2] if self.subcarriers > 1 else rates

    def users(self, rows: int) -> int:
        if rows % self.user_antennas:
            raise InputError(
                f"channels of {rows} rows do not fit user_antennas={self.user_antennas}; the rows are all receive "
                "antennas, user after user"
            )
        return rows // self.user_antennas

    def by_user(self, h: Tensor) -> Tensor:
        """H as the solver takes it."""
        return h if self.user_antennas == 1 else h.unflatten(-2, (self.users(h.shape[-2]), self.user_antennas))

    def solver(self, wants_d: bool) -> Solver:
        name = "wmmse_mimo" if self.user_antennas > 1 else "wmmse"
        shares = self.shared_power and self.subcarriers > 1
        problem = problem_of(name, self.transmitters, self.streams, self.serving is not None, shares)
        return Solver(problem, self.levels, self.options, self.backend, wants_d, self._for_bands(self.serving, 2))

    def beams(self, precoder: Tensor) -> Tensor:
        """All streams side by side, `[..., M, streams]`."""
        return precoder if self.user_antennas == 1 else precoder.movedim(-3, -2).flatten(-2)


class Scorer(ABC):
    STATE: ClassVar[tuple[str, ...]] = ()
    """What a scheduler remembers. Each is `[..., K]`, and starts at 0."""
    has_precoder = True

    @property
    def is_scheduler(self) -> bool:
        """Whether its weights follow the rates, so that its utility is not their weighted sum."""
        return bool(self.STATE)

    def __init__(self, downlink: Downlink) -> None:
        self.downlink = downlink

    def on(self, downlink: Downlink) -> "Scorer":
        other = copy.copy(self)
        other.downlink = downlink
        return other

    @property
    def data(self) -> dict[str, Tensor]:
        """What differs between simulations."""
        return {} if self.downlink.serving is None else {"serving": self.downlink.serving}

    def using(self, data: dict[str, Tensor]) -> "Scorer":
        return self.on(self.downlink._replace(serving=data.get("serving")))

    def batch(self, h: Tensor) -> tuple[int, ...]:
        """The batch axes that H and the levels broadcast to. It checks their own axes too."""
        return self.downlink.solver(wants_d=False).batch(self.downlink.by_user(h))

    def check(self, h: Tensor, is_noisy: bool) -> None:  # noqa: B027
        """Refuses what it cannot serve. `h` is typical of what is to come."""

    @abstractmethod
    def solve(self, h: Tensor) -> Precoding:
        """With D, in the shape of `h`. Its rates are the means over the subcarriers."""

    @abstractmethod
    def rates(self, h: Tensor) -> Tensor:
        """`[..., K]`, or `[..., F, K]` on each subcarrier."""

    def true_rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        """The same for a precoder that was made from an estimate of `h`."""
        raise NotImplementedError

    def weighted(self, rates: Tensor) -> Tensor:
        """F = Σ α_k r_k"""
        return (self.downlink.budget.weights.to(rates.dtype) * rates).sum(-1)

    def scheduled(self, state: dict[str, Tensor]) -> "Scorer":
        """The scorer of the next realization."""
        return self

    def observe(
        self, state: dict[str, Tensor], clock: Clock, rates: Tensor, value: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The state after these rates, and what the learning curve shows. `value` is their weighted sum."""
        return state, value

    def utility(self, mean_rates: Tensor) -> Tensor:
        return self.weighted(mean_rates)

    def out_of_reach(self, state: dict[str, Tensor]) -> Tensor | None:
        """Boolean `[..., K]`: the users for whom a scheduler gives up nearly all else."""
        return None
