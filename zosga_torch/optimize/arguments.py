"""The arguments that `optimize_surface` and `optimize_precoder` share, checked and brought to one flat batch."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, State, as_complex, like, require_finite
from zosga_torch.checks import InputError, require_count, require_number
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.beams import nulling_start, precoder_shape
from zosga_torch.objectives.calls import slack_at
from zosga_torch.objectives.checking import check_objective
from zosga_torch.objectives.choice import as_data, data_names, objective_of
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective, extras_of, has_constraints
from zosga_torch.objectives.sinr_targets import MinPower
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.optimize.chunks import rows_of
from zosga_torch.optimize.links import GivenLinks
from zosga_torch.optimize.problem import THOROUGH
from zosga_torch.optimize.task import DATA, Inputs, Task
from zosga_torch.plugins import Tree, choice_tree
from zosga_torch.precoding.inputs import Batch, LinkBudget, common_batch
from zosga_torch.precoding.options import MOST_RESTARTS
from zosga_torch.precoding.solver import flat_batch
from zosga_torch.surface.model import Surroundings
from zosga_torch.typed import parse_choice

TRIED_PROBLEMS = 5
MOST_ITERATIONS = 2**20


def checked_limits(restarts: int, iterations: int, tol: float, seed: int) -> Limits:
    require_count("restarts", restarts, most=MOST_RESTARTS)
    require_count("iterations", iterations, most=MOST_ITERATIONS)
    require_number("tol", tol, least=0)
    require_count("seed", seed, least=0, most=2**63 - 1)
    return Limits(int(iterations), float(tol))


def settings_of(group: str, value: Any, catalogue: Any) -> dict[str, Any]:
    """Return the settings of the surface or the objective, with the keys of one of ours checked as in a run."""
    tree = choice_tree(group, value, catalogue)
    return tree if "_target_" in tree else parse_choice({"name": next(iter(catalogue))} | tree, group, catalogue)


def chosen_objective(tree: dict[str, Any]) -> Objective:
    objective = objective_of(tree)
    if objective.scheduler_state:
        raise InputError(
            f"objective={tree['name']} shares time between realizations, and these are solved one by one; for fairness "
            "within each, take objective=max_min_sinr, or give weights"
        )
    return objective


def downlink_for(
    objective: Objective, given: GivenLinks, budget: tuple[Array, Array, Array], **options: Any
) -> Downlink:
    """Check the power, the noise and the weights, and the `options` of `Downlink.of`."""
    power, noise, weights = budget
    if isinstance(objective, MinPower):
        power = 1.0
    elif power is None:
        raise InputError("power must be a number or an array; only objective=min_power takes None")
    downlink = Downlink.of(
        LinkBudget.of(power, noise, weights, given.like.device).detach(),
        vars(THOROUGH) if isinstance(objective, SumRate) else None,
        extras=extras_of(objective),
        **options,
    )
    downlink.budget.check()
    _require_flat_budget(given, downlink)
    return downlink


def _require_flat_budget(given: GivenLinks, downlink: Downlink) -> None:
    """Refuse a noise or weights that seem to have an axis of subcarriers, which would pass for a batch axis."""
    subcarriers = downlink.subcarriers
    for name in ("noise", "weights"):
        shape = getattr(downlink.budget, name).shape
        if subcarriers > 1 and shape[-2:-1] == (subcarriers,) != given.batch[-1:]:
            raise InputError(
                f"{name} {list(shape)} seems to have an axis of subcarriers, but it is the same on all of them; for a "
                "noise that differs, divide each subcarrier's direct and irs_user by its σ, and give noise=1"
            )


def batch_of(given: GivenLinks, downlink: Downlink) -> Batch:
    """Return the batch shape that the links and the budget broadcast to."""
    like_h = torch.empty(*given.batch, given.rows, given.columns, dtype=torch.complex64, device="meta")
    return downlink._replace(subcarriers=1).batch_with(like_h)


def flat_data(
    objective: Objective, data: Mapping[str, Array] | None, batch: Batch, like: Tensor
) -> tuple[Batch, Inputs]:
    """Return the batch that the data broadcast to, and the data as inputs. A plain number serves all problems."""
    owner = type(objective).__name__
    if not isinstance(data, Mapping | None):
        raise InputError(f"data must be a dict of names and arrays for {owner}; got {type(data).__name__}")
    names = data_names(objective)
    tensors = {}
    for key, value in (data or {}).items():
        if key not in names:
            raise InputError(
                f"data has {key!r}, and no method of {owner} takes an argument of that name; they take {list(names)}"
            )
        if key in objective.shared_data:
            raise InputError(f"{owner}'s {key} is given both in data and beside the class; leave one out")
        x = as_data(objective, key, value)
        x = x.to(like.device, like.dtype.to_complex() if x.is_complex() else like.dtype)
        own = x.shape[: len(batch)]
        if x.ndim and (
            len(own) < len(batch) or any(a != b and 1 not in (a, b) for a, b in zip(own, batch, strict=True))
        ):
            raise InputError(
                f"{owner}'s {key} has shape {list(x.shape)}, and its first axes must be the batch's, {list(batch)}, or "
                f"of length 1. For a curve over {key}, give the channels one more axis, as in h[None]"
            )
        batch = common_batch(batch, own, key)
        tensors[key] = x
    return batch, {DATA + key: flat_batch(x, batch, *x.shape[len(batch) :]) for key, x in tensors.items()}


def flat_inputs(given: GivenLinks, downlink: Downlink, batch: Batch) -> Inputs:
    """Return the links, and those of the budget's tensors that have batch axes, as one flat batch."""
    if not math.prod(batch):
        raise InputError(f"there is no problem to solve, as the batch has shape {list(batch)}")
    users = downlink.users(given.rows)
    budgets = (max(downlink.transmitters) + 1,) if downlink.transmitters else ()
    inputs = {}
    for name, link in given.tensors.items():
        own = link.shape[-given.own_axes[name] :]
        is_shared = link.numel() == own.numel()
        inputs[name] = link.reshape(1, *own) if is_shared else flat_batch(link, batch, *own)
    power, noise, weights = downlink.budget
    others: list[tuple[str, Tensor, Batch]]
    others = [
        ("power", power, budgets),
        ("noise", noise, (users + downlink.extra_receivers,)),
        ("weights", weights, (users,)),
    ]
    if downlink.serving is not None:
        others.append(("serving", downlink.serving, tuple(downlink.serving.shape[-2:])))
    return inputs | {name: flat_batch(x, batch, *own) for name, x, own in others if x.ndim > len(own)}


def h_shape(given: GivenLinks, downlink: Downlink) -> Batch:
    """Return the shape of one problem's H."""
    return (*([downlink.subcarriers] if downlink.subcarriers > 1 else []), given.rows, given.columns)


def given_precoder(start: Array, given: GivenLinks, downlink: Downlink, batch: Batch) -> Tensor:
    """Return a caller's W as a flat batch."""
    own = h_shape(given, downlink)
    shape = precoder_shape(own, downlink)
    w = as_complex("start", start).detach().to(given.like.device, given.like.dtype.to_complex())
    if w.shape[-len(shape) :] != shape and w.ndim > len(shape):  # it may have each user's streams apart
        w = w.movedim(-3, -2).flatten(-2) if downlink.user_antennas > 1 else w
    if w.shape[-len(shape) :] != shape or common_batch(batch, w.shape[: -len(shape)], "start") != batch:
        raise InputError(
            f"start's precoder must have shape {[*batch, *shape]}; got {list(as_complex('start', start).shape)}"
        )
    require_finite("start", w)
    return flat_batch(w, batch, *shape)


def tried_inputs(task: Task, inputs: Inputs) -> tuple[Inputs, int]:
    """Return a few problems to try a user's classes on, and their number.

    That number is no other axis' length, so that code which mistakes one for the other fails.
    """
    problems = math.prod(task.batch)
    if task.given.is_black_box:
        return inputs, problems
    shape = precoder_shape(h_shape(task.given, task.downlink), task.downlink)
    taken = {problems, task.downlink.users(task.given.rows), *shape, *[n for x in inputs.values() for n in x.shape[1:]]}
    count = next(n for n in itertools.count(TRIED_PROBLEMS) if n not in taken)
    return rows_of(inputs, torch.arange(count, device=task.given.like.device) % problems), count


def try_objective(task: Task, h: Tensor, inputs: Inputs) -> None:
    """Refuse a user's objective that would give wrong numbers on these channels."""
    objective = task.objective
    check_objective(objective, h, task.downlink_of(inputs), is_noisy=False)
    if not has_constraints(objective):
        return
    shapes = []
    for rows in (slice(None), slice(1)):
        downlink = task.downlink_of(rows_of(inputs, rows))
        shapes.append(list(slack_at(objective, h[rows], nulling_start(h[rows], downlink), downlink).shape))
    if shapes[0][1:] != shapes[1][1:]:
        raise InputError(
            f"{type(objective).__name__}.constraints() returns {shapes[0]} for {len(h)} problems and {shapes[1]} "
            "for one, so it mixes them; data has the batch's axes first, and may need one more, as in least[..., None]"
        )


def recording_key(
    choices: list[Tree], limits: Limits, surroundings: Surroundings, downlink: Downlink, inputs: Inputs
) -> str | None:
    """Return all that a recording holds besides its inputs, for reuse by a later call. A user's class has none."""
    if any("_target_" in choice for choice in choices):
        return None
    shared = {"serving": downlink.serving} | downlink.budget._asdict()
    values = [(name, x.tolist()) for name, x in shared.items() if x is not None and name not in inputs]
    return repr((choices, limits, surroundings, downlink._replace(budget=values, serving=None)))  # type: ignore[arg-type]


def public_fields(solved: State, given: GivenLinks, batch: Batch) -> dict[str, Any]:
    """Return a solution's fields in the caller's batch shape and kind of array."""
    rates = torch.where(solved["feasible"][:, None], solved["rates"], 0)
    if not (rates.isfinite().all() and solved.get("channel", rates).isfinite().all()):
        raise InputError(
            "the rates are NaN or infinite at the settings that were found; check the units of the links, the power "
            "and the noise, or give the links in double precision"
        )
    fields = {name: like(given.original, x.reshape((*batch, *x.shape[1:]))) for name, x in solved.items()}
    return fields if solved["precoder"].shape[-1] else fields | {"precoder": None}
