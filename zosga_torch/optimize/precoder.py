"""The public `optimize_precoder`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from zosga_torch.arrays import Array, fixed_noise
from zosga_torch.checks import InputError
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.beams import precoder_shape, total_power
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.objective import is_searched
from zosga_torch.optimize.arguments import (
    batch_of,
    checked_limits,
    chosen_objective,
    downlink_for,
    flat_data,
    flat_inputs,
    given_precoder,
    public_fields,
    settings_of,
    tried_inputs,
    try_objective,
)
from zosga_torch.optimize.chunks import ChunkSolver, solve_all
from zosga_torch.optimize.links import as_channel_alone
from zosga_torch.optimize.search import seed_of_restart
from zosga_torch.optimize.task import Inputs, PrecoderTask, Start
from zosga_torch.tracking import ordinary_torch


@dataclass(frozen=True)
class PrecoderSolution:
    """What `optimize_precoder` returns, in the kind, precision and device of the channel."""

    precoder: Array
    """`[..., M, beams]`: each user's streams side by side, and then the `extra_beams`. It keeps the budgets.
    An objective with a precoder of its own returns that as it is."""
    rates: Array
    """The objective's `score` `[..., K]`, unweighted. With subcarriers, they are means over those."""
    sum_rate: Array
    """`[...]`, weighted. Like the rates, it is NaN where the `constraints` do not hold."""
    power: Array
    """The transmit power `[...]` that is used."""
    iterations: Array
    """`[...]`: the precoders that were tried, from all starts."""
    feasible: Array
    """Boolean `[...]`: whether every constraint holds within 1e-3."""
    slack: Array
    """The values of the `constraints`, `[..., C]`. Where they do not hold, the result is the nearest miss."""


@ordinary_torch()
def optimize_precoder(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    objective: Any = "sum_rate",
    weights: Array = None,
    data: Mapping[str, Array] | None = None,
    user_antennas: int = 1,
    streams: int | None = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    subcarriers: int | None = None,
    shared_power: bool = False,
    start: Array = None,
    restarts: int = 1,
    iterations: int = Limits().iterations,
    tol: float = Limits().tol,
    seed: int = 0,
    backend: str = "auto",
    progress: bool = True,
) -> PrecoderSolution:
    """Find the precoder with the highest Σ weights · `score` under an objective's `constraints`, for each channel.

    The optimum is a local one, and no gradient passes through it. The other arguments are those of `optimize_surface`.

    Args:
        h: `[..., rows, M]`: the users' receive antennas, and then the objective's `extra_receivers`.
        noise: For each user, and then for each extra receiver. Only the users have `weights`.
        objective: Your `Objective`. One that has a precoder of its own, as ours do, takes no search.
        data: Values for each problem, by the names of the arguments that take them. Each is a number, or an array with
            the batch's axes first. Those broadcast, so `h[None]` and `[points, 1]` give a curve.
        start: W or an earlier solution, to climb from beside WMMSE's precoder and zero forcing. It never ends below it.
        restarts: The number of whole searches. All but the first start from a random W.

    >>> from zosga_torch import Objective
    >>> class Quiet(Objective):
    ...     def constraints(self, h, w, noise, most):
    ...         return 1 - w.abs().square().sum(-1) / most[..., None]  # for each antenna
    >>> optimize_precoder([[[1.0, 1j]]], power=9.0, objective=Quiet, data={"most": [0.25, 1.75]}).sum_rate.round(2)
    array([1., 3.])
    """
    limits = checked_limits(restarts, iterations, tol, seed)
    given = as_channel_alone(h, subcarriers)
    objective = chosen_objective(settings_of("objective", objective, OBJECTIVES))
    downlink = downlink_for(
        objective,
        given,
        (power, noise, weights),
        backend=backend,
        user_antennas=user_antennas,
        streams=streams,
        transmitters=transmitters,
        serving=serving,
        subcarriers=subcarriers,
        shared_power=shared_power,
    )
    batch, of_objective = flat_data(objective, data, batch_of(given, downlink), given.like)
    inputs = flat_inputs(given, downlink, batch) | of_objective
    task = PrecoderTask(given, batch, objective, downlink, limits, has_start=start is not None)
    tried, count = tried_inputs(task, inputs)
    try_objective(task, task.channels(tried, count), tried)

    problems = math.prod(batch)
    if is_searched(objective):
        starts = [_random_start(task, inputs, int(seed), number) for number in range(restarts)]
        starts[0] = starts[0]._replace(is_local=False)
        if start is not None:
            w = given_precoder(getattr(start, "precoder", start), given, downlink, batch)
            starts[0] = Start({"first_precoder": w})
        solved = solve_all(ChunkSolver(task, starts, key=None), inputs, problems, progress)
    elif start is not None or restarts > 1:
        raise InputError(f"{type(objective).__name__} has a precoder of its own, so it takes no start and no restarts")
    else:
        value, solved = task.outcome(task.channels(inputs, problems), task.downlink_of(inputs))
        solved["iterations"] = torch.ones_like(value, dtype=torch.int64)
    return PrecoderSolution(**public_fields(solved, given, batch))


def _random_start(task: PrecoderTask, inputs: Inputs, seed: int, number: int) -> Start:
    """Return a W at full power. All problems share its direction, so that none depends on its place in the batch."""
    h = inputs["h"][:1]
    downlink = task.downlink_of(inputs)
    w = fixed_noise(h.new_empty(precoder_shape(h.shape, downlink)), seed_of_restart(seed, number))
    return Start({"first_precoder": w * total_power(h, downlink).sqrt()}, is_local=True)
