"""The default `Objective.precode`: a search in W for the highest Σ weights · `score` under `constraints`."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.beams import BeamCoordinates
from zosga_torch.objectives.calls import rates_at, slack_at
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import Constrained, Optimum, Penalty, maximize, merit_of
from zosga_torch.replay.differentiation import value_and_gradient

if TYPE_CHECKING:
    from zosga_torch.objectives.objective import Objective


class Slopes(NamedTuple):
    """F `[B]` and g `[B, C]`, and the Lagrangian's derivatives in conj(W) and conj(H)."""

    value: Tensor
    slack: Tensor
    in_w: Tensor
    d: Tensor


class Goal(ABC):
    """An objective as a function of H and W. Its results have one flat axis of problems."""

    def __init__(self, objective: "Objective", downlink: Downlink) -> None:
        self.objective = objective
        self.downlink = downlink

    @abstractmethod
    def terms(self, h: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return F `[B]` and g `[B, C]`. Without constraints, g is 1."""

    @abstractmethod
    def slopes(self, h: Tensor, w: Tensor, penalty: Penalty, wants_d: bool = True) -> Slopes: ...

    def slopes_of_sum(self, h: Tensor, w: Tensor, weights: Tensor | float = 1.0) -> Slopes:
        """Return the slopes of F + Σ weights · g, for checking a user's class."""
        _, slack = self.terms(h, w)
        return self.slopes(h, w, Penalty.linear(weights * torch.ones_like(slack)))

    def merit(self, h: Tensor, w: Tensor) -> Tensor:
        """Return what results are compared by."""
        return merit_of(*self.terms(h, w))

    def settled(self, h: Tensor, w: Tensor) -> Tensor:
        """Return a precoder that meets the constraints exactly, if that takes only a small correction."""
        return w


class UsersGoal(Goal):
    """A user's `score` and `constraints`, which autograd differentiates."""

    def terms(self, h: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        downlink = self.downlink
        value = downlink.weighted_sum(downlink.mean_over_band(rates_at(self.objective, h, w, downlink))).reshape(-1)
        slack = slack_at(self.objective, h, w, downlink)
        return value, slack.reshape(len(value), -1) if slack.shape[-1] else torch.ones_like(value)[:, None]

    def slopes(self, h: Tensor, w: Tensor, penalty: Penalty, wants_d: bool = True) -> Slopes:
        beams = w.shape[-1]
        found = []

        def lagrangian(leaf: Tensor) -> Tensor:
            value, slack = self.terms(leaf[..., beams:].mT if wants_d else h, leaf[..., :beams])
            found.extend([value.detach(), slack.detach()])
            return value + (penalty.pull(slack.detach()) * slack).sum(-1)

        half = torch.full((), 0.5, dtype=h.dtype.to_real(), device=h.device)
        _, gradient = value_and_gradient(lagrangian, torch.cat([w, h.mT], -1) if wants_d else w, half)
        if gradient is None:
            name = type(self.objective).__name__
            raise InputError(f"{name}.score() must be differentiable in w; write it in torch, and do not detach w")
        return Slopes(found[0], found[1], gradient[..., :beams], gradient[..., beams:].mT)


class ForChannel(Constrained):
    """The problem in W, at a fixed H."""

    def __init__(self, goal: Goal, h: Tensor, like: Tensor) -> None:
        self._goal = goal
        self._h = h
        self.rows = h.shape[-2]
        self.beams = BeamCoordinates(goal.downlink, like)

    def terms(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return self._goal.terms(self._h, self.beams.precoder(point))

    def slopes(self, point: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor, Tensor]:
        value, slack, in_w, _ = self._goal.slopes(self._h, self.beams.precoder(point), penalty, wants_d=False)
        return value, slack, self.beams.gradient(point, in_w)


def search_precoder(
    goal: Goal, h: Tensor, starts: list[Tensor], limits: Limits, multipliers: Tensor | None = None
) -> tuple[Tensor, Optimum]:
    """Return the best W from these starts. Where none is feasible, it is the nearest miss."""
    problem = ForChannel(goal, h, starts[0])
    optimum = maximize(problem, [problem.beams.point_of(w) for w in starts], limits, multipliers)
    return problem.beams.precoder(optimum.point), optimum


def envelope_d(goal: Goal, h: Tensor, w: Tensor, optimum: Optimum) -> Tensor:
    """Return D = ∂(F + λ·g)/∂conj(H) at a solution. By the envelope theorem, that is the slope of the solved F."""
    return goal.slopes(h, w, Penalty.linear(optimum.multipliers)).d
