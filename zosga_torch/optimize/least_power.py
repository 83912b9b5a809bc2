"""The least transmit power under an active surface's budget.

Lower gains need more transmit power, and may then send out no less, so the gains cannot simply give way. Instead the
search bisects the transmit power, and at each looks for the highest SINRs that both budgets allow.
"""

import torch
from torch import Tensor

from zosga_torch.objectives.ascent import Found, Limits
from zosga_torch.objectives.sinr_targets import DECIBELS, MaxMinSinr, MinPower
from zosga_torch.optimize.budget import scaled_to_budget, search_within_budget
from zosga_torch.optimize.coordinates import Amplitudes
from zosga_torch.optimize.problem import SurfaceProblem, ascend
from zosga_torch.optimize.starts import from_all_starts
from zosga_torch.replay.steps import Carry, repeat

RANGE_DB = 64.0
"""It looks so far above the power that the surface would need without a budget."""
BISECTIONS = 13


def _at_power(problem: SurfaceProblem, dbm: Tensor) -> SurfaceProblem:
    """Return the problem of the highest SINRs in proportion to the targets, at a transmit power `[B]`."""
    objective = problem.objective
    assert isinstance(objective, MinPower)
    budget = problem.downlink.budget
    watts = ((dbm - 30) / DECIBELS).exp()
    budget = budget._replace(power=watts, weights=objective.targets(budget.weights))
    return problem._replace(objective=MaxMinSinr(), downlink=problem.downlink._replace(budget=budget, transmitters=()))


def least_power_within_budget(
    problem: SurfaceProblem, coordinates: Amplitudes, start: Tensor, limits: Limits, is_local: bool
) -> Found:
    """Return the setting that needs the least power, of those that keep the budget. F is minus that power in dBm."""
    climb = ascend if is_local else from_all_starts
    unlimited = climb(problem, coordinates, start, limits)
    first = scaled_to_budget(problem, coordinates, start)._replace(rounds=unlimited.rounds)
    first = first.or_better(scaled_to_budget(problem, coordinates, unlimited.point))

    def one_round(carry: Carry) -> tuple[Carry, Tensor]:
        low, high, point, *best = carry
        middle = (low + high) / 2
        _, point, rounds = search_within_budget(_at_power(problem, middle), coordinates, point, limits, is_local=True)
        found = Found(*best).or_better(scaled_to_budget(problem, coordinates, point)._replace(rounds=rounds))
        is_enough = -found.value <= middle
        low = torch.where(is_enough, low, middle)
        high = torch.minimum(high, -found.value)
        return (low, high, point, *found), high - low > RANGE_DB / 2**BISECTIONS

    low = -unlimited.value
    high = torch.minimum(low + RANGE_DB, -first.value)
    # A power that is wrongly found too low is never tried again, so the bisection needs a good start.
    balanced = search_within_budget(_at_power(problem, (low + high) / 2), coordinates, start, limits, is_local)
    first = first._replace(rounds=first.rounds + balanced.rounds)
    return Found(*repeat(one_round, (low, high, balanced.point, *first), BISECTIONS)[3:])
