"""Response fit's estimator: from the half differences y = Σ_n u_n a_n and from D, to g_n = E Σ conj(a_n) ∘ D.

1. Fit the mean responses ā_n to y (`fit_responses`).
2. What the fit leaves of y still varies with D, where the links are correlated (`covariance_term`).
3. Together they estimate g_n (`mean_gradient`).

Here H is a row of all its E entries.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from zosga_torch.arrays import State, as_pairs, from_pairs, squared
from zosga_torch.replay.steps import StepNumber, at_step

RECENT = 4
"""D changes as θ does, so its means cover only the last quarter of the steps."""
# A sound fit's contrast grows with the steps, and slowly at high SNR.
JUDGED_FROM = 128
LEAST_CONTRAST = 5
STEPS_PER_CONTRAST = 40
NO_CONTRAST = (
    "response_fit's mean responses do not stand out of their noise, as where users move by a wavelength, so it learns "
    "little; leave adaptive at its default"
)


class Measurement(NamedTuple):
    """One step's pattern u `[L]`, and what it showed, each `[..., rows, columns]`."""

    u: Tensor
    y: Tensor
    d: Tensor
    in_service: Tensor
    """`[..., 2, rows, columns]`: H, and Σ_n c_n a_n, which is H less the mean of the two probes."""


class Averaging(NamedTuple):
    """How the visits to a pattern are averaged. A round visits each of the `order` patterns once."""

    order: int
    memory: float
    recency: float = 1
    """1 counts all rounds alike, and more favours the later ones."""

    def share(self, t: int) -> float:
        """Return the share of step t's visit in its pattern's mean."""
        return min(1.0, max(self.recency / (t // self.order + self.recency), self.order / self.memory))

    def recent(self, t: int, parts: float = RECENT) -> float:
        """Return step t's share in a running mean over the last of so many `parts` of the steps."""
        return min(1.0, parts / min(t + 1, self.memory))

    def pattern_noise(self, t: int) -> float:
        """Return the variance of a pattern's mean after step t's round, over that of one visit."""
        if t < 0:
            return 0.0
        share = self.share(t)
        is_forgetting = share == self.order / self.memory
        return share / (1 + (1 - share) * (1 if is_forgetting else 1 - 1 / self.recency))

    def element_noise(self, t: int) -> float:
        """Return the variance of an element's estimate after step t, over that of one visit."""
        visited = t % self.order + 1
        total = visited * self.pattern_noise(t) + (self.order - visited) * self.pattern_noise(t - self.order)
        return total / self.order**2


def fit_responses(responses: Tensor, u: Tensor, y: Tensor, share: Any) -> tuple[Tensor, Tensor]:
    """Return ā_n + share · u_n r / L, and the residual r = y − Σ u_n ā_n.

    ā is `[..., L, E]`, u is `[L]` and y is `[..., E]`. The patterns are orthogonal, so this moves only the mean of
    this pattern's y, and by that share.
    """
    residual = y - (u[None].to(y.dtype) @ responses)[..., 0, :]
    return torch.addcmul(responses, u[:, None], (residual * (share / len(u)))[..., None, :]), residual


def covariance_term(residual: Tensor, deviation: Tensor) -> Tensor:
    """Return z = Σ conj(r) ∘ (D − D̄), `[..., 1]`. The mean of u_n z is C_n, the covariance of a_n and D."""
    return vecdot(residual, deviation)[..., None]


def shrinkage(size: Tensor, noise: Tensor) -> Tensor:
    """Return how far an estimate of this squared size stands out of its own noise: max(0, 1 − noise / size)."""
    return (1 - noise / size.clamp(min=torch.finfo(size.dtype).tiny)).clamp(min=0)


def mean_square(z: Tensor) -> Tensor:
    return squared(z).sum(-1) / z.shape[-1]


def mean_gradient(responses: Tensor, mean_d: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """Return g_n = Σ conj(ā_n) ∘ D̄ + w C_n, `[..., N]`, where w is the `shrinkage` of C."""
    return vecdot(responses, mean_d[..., None, :]) + shrinkage(mean_square(covariance), noise)[..., None] * covariance


def as_entries(reals: Tensor) -> Tensor:
    """Return complex entries from the form in which the state holds them."""
    return from_pairs(reals.unflatten(-1, (-1, 2)))


def as_reals(entries: Tensor) -> Tensor:
    return as_pairs(entries).flatten(-2)


class Estimator:
    """The plain estimator of g, for N `elements`."""

    def __init__(self, elements: int) -> None:
        self._elements = elements

    def first_state(self, like: Tensor) -> State:
        """Return the state for θ's batch axes, `like`. The axis E comes with the first channels."""
        return {
            "responses": like.new_empty((*like.shape, 0)),
            "mean_d": like.new_empty((*like.shape, 0)),
            "covariance": like.new_zeros((*like.shape, self._elements, 2)),
            "covariance_noise": like.new_zeros(like.shape),
        }

    def sized_for(self, state: State, d: Tensor, order: int) -> State:
        """Return the state with room for channels like the first D, `[..., rows, columns]`."""
        mean_d = as_reals(d.flatten(-2))
        return state | {"responses": mean_d.new_zeros((*mean_d.shape[:-1], order, mean_d.shape[-1])), "mean_d": mean_d}

    def fits(self, state: State, d: Tensor) -> bool:
        return state["mean_d"].shape[-1] == 2 * d.shape[-2] * d.shape[-1]

    def update(
        self, state: State, measurement: Measurement, averaging: Averaging, step: StepNumber, backend: str
    ) -> tuple[State, Tensor]:
        """Return the new state, and g `[..., N]`."""
        u = measurement.u
        y = measurement.y.flatten(-2)
        d = measurement.d.flatten(-2)
        mean_d = as_entries(state["mean_d"])
        covariance = from_pairs(state["covariance"])
        share = at_step(step, averaging.share)
        recent = at_step(step, averaging.recent)

        responses, residual = fit_responses(as_entries(state["responses"]), u, y, share)
        z = covariance_term(residual, d - mean_d)
        mean_d = mean_d + recent * (d - mean_d)
        covariance = covariance + recent * (u[: self._elements] * z - covariance)
        noise = (1 - recent) * (1 - recent) * state["covariance_noise"] + squared(recent * z[..., 0])
        learned = {
            "responses": as_reals(responses),
            "mean_d": as_reals(mean_d),
            "covariance": as_pairs(covariance),
            "covariance_noise": noise,
        }
        return learned, mean_gradient(responses[..., : self._elements, :], mean_d, covariance, noise)

    def diagnosis(self, state: State, averaging: Averaging, steps: int) -> str | None:
        """Return a warning if ā and D̄ are only noise. Their product's square is then about C's noise over the steps."""
        if steps < JUDGED_FROM:
            return None
        responses = as_entries(state["responses"])[..., : self._elements, :]
        mean_d = as_entries(state["mean_d"])
        size = mean_square(vecdot(responses, mean_d[..., None, :])) * max(1, averaging.order / steps) ** 2
        contrast = (size * min(steps, averaging.memory) / state["covariance_noise"]).nan_to_num(math.inf)
        return NO_CONTRAST if contrast.median() < min(LEAST_CONTRAST, steps / STEPS_PER_CONTRAST) else None
