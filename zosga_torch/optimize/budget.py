"""An active surface under its power budget, Σ load_n |c_n|² ≤ 1, where the objective finds the precoder on its own.

The loads depend on that precoder. They stay fixed during a climb, and the surface's gains give way. That gives the
joint search its start. It is the whole search for a user's own `precode`, and where W is found for an estimate.
"""

import copy

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, squared
from zosga_torch.checks import InputError
from zosga_torch.objectives.ascent import Found, Limits
from zosga_torch.objectives.downlink import side_by_side
from zosga_torch.objectives.objective import Objective, has_own_rates, name_of
from zosga_torch.optimize.coordinates import Amplitudes
from zosga_torch.optimize.problem import SurfaceProblem, ascend
from zosga_torch.optimize.starts import from_all_starts
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import Carry, repeat
from zosga_torch.surface.active import AdjustableGains

SHARPNESS = 32
"""The gains are scaled by min(1, 1/√use), with the corner rounded off over about 1/SHARPNESS of the use."""
STAGES = 5
SLACK = 1e-4
"""The share of the budget that may be left over."""
ROUNDS_UPWARDS = 6
MOST_ROUNDS = 22


def require_precoder(objective: Objective) -> None:
    if has_own_rates(objective):
        raise InputError(
            f"what an active surface sends out depends on the precoder, and {name_of(objective)} gives none; for "
            "surface.budget_dbm, write precode() and score() in its place"
        )


def _loads(problem: SurfaceProblem, c: Tensor) -> Tensor:
    element = problem.surfaces.element
    assert isinstance(element, AdjustableGains)
    return element.loads(problem.links, side_by_side(problem.solve(c).precoder, problem.channel(c)))


def share_within_budget(problem: SurfaceProblem, c: Tensor) -> Tensor:
    """Return the largest share `[B, 1]` of c that keeps to the budget, with the precoder for that very share.

    It is 0 if none is found, as where a precoder for SINR targets makes up for whatever the gains lose.
    """

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        count, share, margin, _ = carry
        scaled = c * share[:, None]
        use = (_loads(problem, scaled) * squared(scaled)).sum(-1)
        is_late = count >= ROUNDS_UPWARDS  # a precoder that jumps could keep the share from settling
        is_done = (use <= 1 - SLACK / 8) & ((use >= 1 - SLACK) | (share >= 1) | is_late)
        better = (share * (1 - margin) / positive(use).sqrt()).clamp(max=1)
        margin = torch.where(is_late, (2 * margin).clamp(max=0.9), margin)
        return (count + 1, torch.where(is_done, share, better), margin, torch.where(is_done, share, 0)), ~is_done

    zero = torch.zeros_like(c.real[:, 0])
    return repeat(one_round, (zero, zero + 1, zero + SLACK / 4, zero), MOST_ROUNDS)[-1][:, None]


class WithinBudget(Amplitudes):
    """Phases and amplitudes that are scaled down together, as far as the budget needs at fixed `loads`."""

    loads: Tensor

    def at(self, loads: Tensor) -> "WithinBudget":
        other = copy.copy(self)
        other.loads = loads
        return other

    def _scaling(self, unscaled: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factor s = (1 + use^p)^(−1/2p), and −2 ∂ln s/∂use."""
        use = positive((self.loads * squared(unscaled)).sum(-1, keepdim=True))
        excess = SHARPNESS * use.log()
        softened = excess.clamp(min=0) + (-excess.abs()).exp().log1p()
        return (softened / (-2 * SHARPNESS)).exp(), (excess - softened).exp() / use

    def unscaled(self, point: Tensor) -> Tensor:
        return super().coefficients(point)

    def share(self, point: Tensor) -> Tensor:
        return self._scaling(self.unscaled(point))[0]

    def coefficients(self, point: Tensor) -> Tensor:
        unscaled = self.unscaled(point)
        return unscaled * self._scaling(unscaled)[0]

    def gradient(self, point: Tensor, g: Tensor) -> Tensor:
        unscaled = self.unscaled(point)
        factor, slope = self._scaling(unscaled)
        along = real_product(g, unscaled).sum(-1, keepdim=True)
        return super().gradient(point, (g - unscaled * (self.loads * along * slope)) * factor)


def with_gains_scaled(point: Tensor, share: Tensor) -> Tensor:
    phase, amplitude = point.chunk(2, -1)
    return torch.cat([phase, (amplitude.sin() * share).asin()], -1)


def scaled_to_budget(problem: SurfaceProblem, coordinates: Amplitudes, point: Tensor) -> Found:
    """Return the point with its amplitudes scaled down to the budget."""
    point = with_gains_scaled(point, share_within_budget(problem, coordinates.coefficients(point)))
    value = problem.value(coordinates.coefficients(point))
    return Found(value, point, torch.ones_like(value))


def climb_at_loads(
    problem: SurfaceProblem, coordinates: Amplitudes, start: Tensor, limits: Limits, is_local: bool
) -> Found:
    """Climb at the loads of the start's precoder. The point that is returned keeps the budget at those."""
    scaling = WithinBudget(coordinates.element).at(_loads(problem, coordinates.coefficients(start)))
    found = (ascend if is_local else from_all_starts)(problem, scaling, start, limits)
    return found._replace(point=with_gains_scaled(found.point, scaling.share(found.point)))


def search_within_budget(
    problem: SurfaceProblem, coordinates: Amplitudes, start: Tensor, limits: Limits, is_local: bool
) -> Found:
    """Search in stages, each at the loads of the last one's precoder."""
    scaling = WithinBudget(coordinates.element)
    best = scaled_to_budget(problem, coordinates, start)
    latest = best
    point = start
    for stage in range(STAGES):
        scaling = scaling.at(_loads(problem, coordinates.coefficients(latest.point)))
        climb = ascend if is_local or stage else from_all_starts
        _, point, rounds = climb(problem.quick(), scaling, point, limits)
        latest = scaled_to_budget(problem, coordinates, point)._replace(rounds=rounds)
        best = best.or_better(latest)
    return best
