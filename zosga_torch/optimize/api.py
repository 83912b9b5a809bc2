"""The public `optimize_surface`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, like, require_finite
from zosga_torch.channel.geometry import subcarrier_offsets
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError, require_choice, require_count, require_number, require_positive
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.choice import check_objective, objective_of
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective
from zosga_torch.objectives.sinr_targets import MinPower
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.optimize.budget import require_precoder
from zosga_torch.optimize.links import GivenLinks, as_links
from zosga_torch.optimize.problem import THOROUGH
from zosga_torch.optimize.search import Search
from zosga_torch.optimize.task import ChunkSolver, Inputs, Solved, Task, rows_of, solve_all
from zosga_torch.plugins import Tree, choice_tree
from zosga_torch.precoding.inputs import Batch, LinkBudget, common_batch
from zosga_torch.precoding.options import MOST_RESTARTS
from zosga_torch.precoding.solver import flat_batch
from zosga_torch.surface.active import Active, AdjustableGains
from zosga_torch.surface.catalogue import ELEMENTS
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.ideal import UnitAmplitude
from zosga_torch.surface.model import ElementModel, Surroundings, size_of
from zosga_torch.surface.surfaces import Surfaces, build_element
from zosga_torch.tracking import ordinary_torch
from zosga_torch.typed import parse_choice

TRIED_PROBLEMS = 5
MOST_ITERATIONS = 2**20


@dataclass(frozen=True)
class SurfaceSolution:
    """What `optimize_surface` returns, in the kind, precision and device of the links."""

    coefficients: Array
    """`[..., N]`, or for a STAR or a connected surface as in `Result.coefficients`. Active ones include their gain, and
    a varactor's are those at the carrier."""
    theta: Array
    """The setting `[..., S]`, which `start` takes."""
    channel: Array
    """The effective H. An active surface's is whitened, so that each user is left with its own `noise`."""
    precoder: Array
    """As from `wmmse` or `wmmse_mimo`. It is None for an objective that has only `rates`."""
    rates: Array
    """`[..., K]`, unweighted. With subcarriers, they are means over those."""
    sum_rate: Array
    """`[...]`, weighted."""
    power: Array
    """The transmit power `[...]` that is used. Where `min_power` is infeasible, it is infinite and the precoder 0.
    Without a precoder, it is NaN."""
    iterations: Array
    """`[...]`: the settings that were tried, in all stages and from all starts."""


@ordinary_torch()
def optimize_surface(
    links: Any,
    power: Array,
    noise: Array = 1.0,
    *,
    surface: Any = "unit",
    objective: Any = "sum_rate",
    weights: Array = None,
    user_sides: Any = None,
    user_antennas: int = 1,
    streams: int | None = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    subcarriers: int | None = None,
    shared_power: bool = False,
    bandwidth_mhz: float | None = None,
    carrier_ghz: float = 6.0,
    start: Array = None,
    restarts: int = 1,
    iterations: int = Limits().iterations,
    tol: float = Limits().tol,
    seed: int = 0,
    backend: str = "auto",
    progress: bool = True,
) -> SurfaceSolution:
    """Find the best surface and precoder together, for each problem of a batch. The optimum is a local one.

    No gradient passes through it. At the optimum, that of the objective is the one at fixed coefficients.

    Args:
        links: `(direct, irs_user, ap_irs)`, which are H_d `[..., K, M]`, H_r `[..., K, N]` and G `[..., N, M]`. Their
            batch axes broadcast, and `direct` may be None. Or `(direct, cascaded)`, with `[..., K, N, M]`. Or what a
            scenario's channel draws. Or a black box: any object with `elements` and a differentiable `effective(c)`.
        power, noise, weights, transmitters, serving, backend: As in `wmmse`. Where an option is in dBm, `power` and
            `noise` are in watts. `min_power` does not use the power, which may be
            None; its limit is `max_power_dbm`.
        surface, objective: As in `simulate`: a name, your class, or a dict with either as its `name` beside options.
        user_sides: `"front"` or `"back"`, for all users or for each. Only a STAR surface reaches the back.
        user_antennas, streams, shared_power: As in `Method`. K then counts all receive antennas, user after user.
        subcarriers: N_f. A link then has that axis before its own. One setting, noise and weight serve them all.
        bandwidth_mhz, carrier_ghz: For varactors on subcarriers.
        start: θ `[..., S]` to climb from. By default it climbs from a random setting, and from two good ones.
        restarts: The number of whole searches, each from another random setting. A problem keeps its best.
        iterations: The most rounds of each stage of the search.
        tol: A stage ends once the objective has risen by less than this share, several rounds in a row.
        seed: Chooses the random starts. All problems share them.
        progress: `False` shows no progress, even in a long call.

    >>> import numpy as np
    >>> links = (np.array([[1.0]]), np.array([[1j, -2.0]]), np.array([[1.0], [1j]]))
    >>> float(abs(optimize_surface(links, power=1.0).channel[0, 0]).round(3))
    4.0
    """
    require_count("restarts", restarts, most=MOST_RESTARTS)
    require_count("iterations", iterations, most=MOST_ITERATIONS)
    require_number("tol", tol, least=0)
    require_count("seed", seed, least=0, most=2**63 - 1)
    given = as_links(links, subcarriers, backend)
    device = given.like.device
    surface_settings = _choice("surface", surface, ELEMENTS)
    objective_settings = _choice("objective", objective, OBJECTIVES)
    objective = _objective(objective_settings)
    if isinstance(objective, MinPower):
        power = 1.0
    elif power is None:
        raise InputError("power must be a number or an array; only objective=min_power takes None")

    downlink = Downlink.of(
        LinkBudget.of(power, noise, weights, device).detach(),
        vars(THOROUGH) if isinstance(objective, SumRate) else None,
        backend,
        user_antennas=user_antennas,
        streams=streams,
        transmitters=transmitters,
        serving=serving,
        subcarriers=subcarriers,
        shared_power=shared_power,
    )
    downlink.budget.check()
    _require_flat_budget(given, downlink)
    batch = _batch_of(given, downlink)
    users = downlink.users(given.rows)

    element = build_element(surface_settings)
    surroundings = Surroundings(
        surfaces={"the surface": given.elements},
        traits=given.traits,
        noise=_noise_by_row(element, downlink, users),
        is_behind=_rows_behind(user_sides, users, user_antennas),
        user_antennas=downlink.user_antennas,
        subcarriers=downlink.subcarriers,
        detunings=_detunings(downlink.subcarriers, bandwidth_mhz, carrier_ghz),
        like=given.like,
        backend=backend,
    )
    if given.is_black_box:
        surroundings = surroundings._replace(traits=_box_traits(given, surroundings))
    surfaces = Surfaces(element.placed_in(surroundings), surroundings)
    if isinstance(surfaces.element, AdjustableGains):
        require_precoder(objective)

    limits = Limits(int(iterations), float(tol))
    search = Search(surfaces, given.elements, limits)
    first_thetas = [search.random_theta(int(seed), number) for number in range(restarts)]
    if start is not None:
        theta = _given_start(start, surfaces.element, given)
        batch = common_batch(batch, theta.shape[:-1], "start")
        first_thetas[0] = flat_batch(theta, batch, theta.shape[-1])
    problems = math.prod(batch)
    if not problems:
        raise InputError(f"there is no problem to solve, as the batch has shape {list(batch)}")
    inputs = _inputs(given, downlink, batch)
    task = Task(given, batch, surfaces, search, objective, downlink)
    _try_out(task, inputs, first_thetas[0])

    key = _recording_key([surface_settings, objective_settings], limits, surroundings, downlink, inputs)
    solver = ChunkSolver(task, first_thetas, is_first_given=start is not None, key=key)
    return _public(solve_all(solver, inputs, problems, progress), given, batch)


def _choice(group: str, value: Any, catalogue: Any) -> dict[str, Any]:
    """Return the settings of the surface or the objective, with the keys of one of ours checked as in a run."""
    tree = choice_tree(group, value, catalogue)
    return tree if "_target_" in tree else parse_choice({"name": next(iter(catalogue))} | tree, group, catalogue)


def _rows_behind(user_sides: Any, users: int, antennas: int) -> list[bool]:
    given = "front" if user_sides is None else user_sides
    sides = [given] * users if isinstance(given, str) or not hasattr(given, "__len__") else list(given)
    if len(sides) != users:
        raise InputError(f"user_sides has {len(sides)} values for {users} users; give one side, or one for each user")
    for side in sides:
        require_choice("user_sides", side, ("front", "back"))
    return [side == "back" for side in sides for _ in range(antennas)]


def _detunings(subcarriers: int, bandwidth_mhz: float | None, carrier_ghz: float) -> list[float] | None:
    require_positive("carrier_ghz", carrier_ghz)
    if bandwidth_mhz is None:
        return None
    require_number("bandwidth_mhz", bandwidth_mhz, least=0, most=2e3 * carrier_ghz)
    return [offset / (carrier_ghz * 1e9) for offset in subcarrier_offsets(subcarriers, bandwidth_mhz * 1e6)]


def _noise_by_row(element: ElementModel, downlink: Downlink, users: int) -> list[float]:
    """Return the noise that an element model is told. Only an active surface's H depends on it."""
    noise = downlink.budget.noise
    by_problem = noise.expand(*noise.shape[:-1], users).reshape(-1, users)
    if isinstance(element, Active) and (by_problem != by_problem[:1]).any():
        raise InputError(
            "surface=active takes one noise for all problems; divide each problem's direct and irs_user by its users' "
            "σ, and give noise=1 and surface.noise_dbm"
        )
    first = by_problem[0].tolist() if len(by_problem) else [1.0] * users
    return [value for value in first for _ in range(downlink.user_antennas)]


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


def _batch_of(given: GivenLinks, downlink: Downlink) -> Batch:
    """Check the shapes of the budget against H, as `wmmse` does, and return the batch shape of all problems."""
    like_h = torch.empty(*given.batch, given.rows, given.columns, dtype=torch.complex64, device="meta")
    narrowband = downlink._replace(subcarriers=1)
    return narrowband.solver(wants_d=False).batch(narrowband.by_user(like_h))


def _inputs(given: GivenLinks, downlink: Downlink, batch: Batch) -> Inputs:
    """Return the links, and those of the budget's tensors that have batch axes, as one flat batch."""
    users = downlink.users(given.rows)
    budgets = (max(downlink.transmitters) + 1,) if downlink.transmitters else ()
    inputs = {}
    for name, link in given.tensors.items():
        own = link.shape[-given.own_axes[name] :]
        is_shared = link.numel() == own.numel()
        inputs[name] = link.reshape(1, *own) if is_shared else flat_batch(link, batch, *own)
    power, noise, weights = downlink.budget
    others: list[tuple[str, Tensor, Batch]]
    others = [("power", power, budgets), ("noise", noise, (users,)), ("weights", weights, (users,))]
    if downlink.serving is not None:
        others.append(("serving", downlink.serving, tuple(downlink.serving.shape[-2:])))
    return inputs | {name: flat_batch(x, batch, *own) for name, x, own in others if x.ndim > len(own)}


def _given_start(start: Array, element: ElementModel, given: GivenLinks) -> Tensor:
    size = size_of(element, given.elements)
    if hasattr(start, "theta"):
        start = start.theta
    theta = as_real("start, which is θ and not c,", start).detach().to(given.like)
    if theta.ndim and theta.shape[-1] != size:
        raise InputError(f"start must be a number, or θ [..., {size}] of this surface; got {list(theta.shape)}")
    require_finite("start", theta)
    theta = theta if theta.ndim else theta.expand(size)
    return FeasibleSet(element.parameters, theta).project(theta)


def _box_traits(given: GivenLinks, surroundings: Surroundings) -> Traits:
    """Try a black box, with plain phases."""
    plain = Surfaces(UnitAmplitude(), surroundings._replace(is_behind=[False]))
    search = Search(plain, given.elements, Limits())
    c = plain.coefficients(search.random_theta(0, 0)).expand(math.prod(given.batch), -1)
    return plain.traits_on(given.realization({}, given.batch), c, 1)


def _try_out(task: Task, inputs: Inputs, theta: Tensor) -> None:
    """Refuse a user's class that would give wrong numbers, on the first few problems."""
    problems = math.prod(task.batch)
    rows = slice(problems if task.given.is_black_box else min(problems, TRIED_PROBLEMS))
    problem = task.problem(rows_of(inputs, rows))
    surfaces = task.surfaces
    c = surfaces.coefficients(theta[:1]).expand(rows.stop, -1)
    if surfaces.has_users_effective:
        surfaces.traits = surfaces.traits_on(problem.links, c, c.shape[-1] // task.given.elements)
    surfaces.require_differentiable("optimize_surface")
    check_objective(problem.objective, problem.channel(c), problem.downlink, is_noisy=False)


def _objective(tree: dict[str, Any]) -> Objective:
    objective = objective_of(tree)
    if objective.scheduler_state:
        raise InputError(
            f"objective={tree['name']} shares time between realizations, and these are solved one by one; for fairness "
            "within each, take objective=max_min_sinr, or give weights"
        )
    return objective


def _recording_key(
    choices: list[Tree], limits: Limits, surroundings: Surroundings, downlink: Downlink, inputs: Inputs
) -> str | None:
    """Return all that a recording holds besides its inputs, for reuse by a later call. A user's class has none."""
    if any("_target_" in choice for choice in choices):
        return None
    shared = {"serving": downlink.serving} | downlink.budget._asdict()
    values = [(name, x.tolist()) for name, x in shared.items() if x is not None and name not in inputs]
    return repr((choices, limits, surroundings, downlink._replace(budget=values, serving=None)))  # type: ignore[arg-type]


def _public(solved: Solved, given: GivenLinks, batch: Batch) -> SurfaceSolution:
    if not (solved.rates.isfinite().all() and solved.channel.isfinite().all()):
        raise InputError(
            "the rates are NaN or infinite at the settings that were found; check the units of the links, the power "
            "and the noise, or give the links in double precision"
        )
    fields = {name: like(given.original, x.reshape((*batch, *x.shape[1:]))) for name, x in solved._asdict().items()}
    if not solved.precoder.shape[-1]:
        fields["precoder"] = None
    return SurfaceSolution(**fields)
