"""The box between H and the method. H is `[..., rows, columns]`, and only this box knows whose antennas those are."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.precoding.budget import LinkBudget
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
        problem = problem_of(name, self.transmitters, self.streams, self.serving is not None)
        return Solver(problem, self.budget, self.options, self.backend, wants_d, self.serving)


class Scorer(ABC):
    STATE: ClassVar[tuple[str, ...]] = ()
    """What a scheduler remembers. Each is `[..., K]`, and starts at 0."""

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
        """With D, in the shape of `h`."""

    def rates(self, h: Tensor) -> Tensor:
        """`[..., K]`"""
        return self.solve(h).rates

    def true_rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        """`[..., K]` of a precoder that was made from an estimate of `h`."""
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
