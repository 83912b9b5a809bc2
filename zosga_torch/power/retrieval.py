"""Phase retrieval: the gains a and the floor b for which √(|Z a|² + b²) comes closest to measured amplitudes r.

A round gives each r the phase that the model has there, and solves least squares with a weak Gaussian prior. That never
raises the cost. Momentum speeds it up, and the worse half of the starts is dropped now and then.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, squared

STARTS = 16
ROUNDS_BEFORE_DROPPING = 40
MOST_ROUNDS = 600
TOLERANCE = 1e-5
FIRST_FLOOR = 0.05
POWER_ITERATIONS = 30
TINY = 1e-12


class Fit(NamedTuple):
    gains: Tensor
    floor: Tensor

    def power_db(self, terms: Tensor) -> Tensor:
        return 10 * (squared(terms @ self.gains) + self.floor.square() + TINY).log10()


def _spectral_start(z: Tensor, solver: Tensor, amplitudes: Tensor) -> Tensor:
    """Return the gains `[P, 1]` whose |h|² is largest where the readings are high."""
    weights = (amplitudes.square() / (1 + amplitudes.square())).to(z.dtype)
    gains = fixed_noise(z[:1].T, seed=1)
    for _ in range(POWER_ITERATIONS):
        gains = solver @ (weights * (z @ gains))
        gains = gains / gains.abs().max().clamp(min=TINY)
    return gains / gains.norm()


def retrieve(z: Tensor, amplitudes: Tensor, prior: Tensor, earlier: Fit | None) -> Fit:
    """Fit amplitudes `[T]` of a mean square near 1, at the terms Z `[T, P]`.

    `prior` `[P]` weighs each |a|² in the cost. An `earlier` fit, of the first terms, is one of the starts.
    """
    r = amplitudes[:, None]
    gram = (z.mH @ z).to(torch.complex128) + prior.diag()
    solver = torch.cholesky_inverse(torch.linalg.cholesky(gram)).to(z.dtype) @ z.mH

    gains = fixed_noise(z.new_empty(z.shape[1], STARTS)) / z.shape[1] ** 0.5
    gains[0, ::2] = 1  # half of the starts have a strong direct path
    gains[:, 1:2] = _spectral_start(z, solver, r) + 0.1 * gains[:, 1:2]
    if earlier is not None:
        gains[:, 2] *= 0.01
        gains[: len(earlier.gains), 2] += earlier.gains
    floors = r.new_full((STARTS,), FIRST_FLOOR)
    before = gains
    costs = r.new_full((STARTS,), torch.inf)
    momentum_rounds = torch.zeros_like(costs)
    last_cost = torch.inf
    for done in range(1, MOST_ROUNDS + 1):
        ahead = gains + (gains - before) * (momentum_rounds / (momentum_rounds + 3))
        h = z @ ahead
        fitted = (squared(h) + floors.square() + TINY).sqrt()
        new_costs = (fitted - r).square().sum(0) + prior @ squared(ahead)
        momentum_rounds = torch.where(new_costs < costs, momentum_rounds + 1, 0)
        costs = new_costs
        before = gains
        gains = solver @ (h * (r / fitted))
        floors = floors * (r / fitted).mean(0)
        if done % ROUNDS_BEFORE_DROPPING:
            continue
        if len(costs) == 1 and last_cost - costs[0] < TOLERANCE * costs[0]:
            break
        last_cost = float(costs.min())
        kept = costs.argsort()[: max(1, len(costs) // 2)]
        gains = gains[:, kept]
        before = before[:, kept]
        floors = floors[kept]
        costs = costs[kept]
        momentum_rounds = momentum_rounds[kept]
    return Fit(gains[:, 0], floors[0])
