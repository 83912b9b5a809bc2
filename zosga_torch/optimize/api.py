"""The public `optimize_surface`."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_finite
from zosga_torch.channel.geometry import subcarrier_offsets
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError, require_choice, require_number, require_positive
from zosga_torch.objectives.ascent import Limits
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.optimize.arguments import (
    batch_of,
    checked_limits,
    chosen_objective,
    downlink_for,
    flat_data,
    flat_inputs,
    given_precoder,
    public_fields,
    recording_key,
    settings_of,
    tried_inputs,
    try_objective,
)
from zosga_torch.optimize.budget import require_precoder
from zosga_torch.optimize.chunks import ChunkSolver, solve_all
from zosga_torch.optimize.joint import JointSearch, search_for
from zosga_torch.optimize.links import GivenLinks, as_links
from zosga_torch.optimize.search import Search
from zosga_torch.optimize.task import Inputs, Start, SurfaceTask
from zosga_torch.precoding.inputs import common_batch
from zosga_torch.precoding.solver import flat_batch
from zosga_torch.surface.active import Active, AdjustableGains
from zosga_torch.surface.catalogue import ELEMENTS
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.ideal import UnitAmplitude
from zosga_torch.surface.model import ElementModel, Surroundings, size_of
from zosga_torch.surface.surfaces import Surfaces, build_element
from zosga_torch.tracking import ordinary_torch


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
    """`[...]`, weighted. It is NaN where the problem is not `feasible`."""
    power: Array
    """The transmit power `[...]` that is used. Where `min_power` is infeasible, it is infinite and the precoder 0.
    Without a precoder, it is NaN."""
    iterations: Array
    """`[...]`: the settings that were tried, in all stages and from all starts."""
    feasible: Array
    """Boolean `[...]`: whether the objective's `constraints` hold within 1e-3, or `min_power` meets its targets."""
    slack: Array
    """The values of the `constraints`, `[..., C]`. Where they do not hold, the result is the nearest miss."""


@ordinary_torch()
def optimize_surface(
    links: Any,
    power: Array,
    noise: Array = 1.0,
    *,
    surface: Any = "unit",
    objective: Any = "sum_rate",
    weights: Array = None,
    data: Mapping[str, Array] | None = None,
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
        data: As in `optimize_precoder`.
        user_sides: `"front"` or `"back"`, for all receivers or for each. Only a STAR surface reaches the back.
        user_antennas, streams, shared_power: As in `Method`. K then counts all receive antennas, user after user.
        subcarriers: N_f. A link then has that axis before its own. One setting, noise and weight serve them all.
        bandwidth_mhz, carrier_ghz: For varactors on subcarriers.
        start: θ `[..., S]` to climb from, or an earlier solution, whose precoder then counts too. By default it
            climbs from a random setting, and from two good ones.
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
    limits = checked_limits(restarts, iterations, tol, seed)
    given = as_links(links, subcarriers, backend)
    surface_settings = settings_of("surface", surface, ELEMENTS)
    objective_settings = settings_of("objective", objective, OBJECTIVES)
    objective = chosen_objective(objective_settings)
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
    batch = batch_of(given, downlink)

    element = build_element(surface_settings)
    surroundings = Surroundings(
        surfaces={"the surface": given.elements},
        traits=given.traits,
        noise=_noise_by_row(element, downlink, given.rows),
        is_behind=_rows_behind(user_sides, downlink, given.rows),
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

    search = search_for(objective, surfaces, given.elements, limits)
    theta = None if start is None else _given_start(start, surfaces.element, given)
    if theta is not None:
        batch = common_batch(batch, theta.shape[:-1], "start")
    batch, of_objective = flat_data(objective, data, batch, given.like)
    inputs = flat_inputs(given, downlink, batch) | of_objective
    starts = [Start({"first_theta": search.random_theta(int(seed), number)}) for number in range(restarts)]
    if theta is not None:
        starts[0] = Start({"first_theta": flat_batch(theta, batch, theta.shape[-1])}, is_local=True)
        if isinstance(search, JointSearch) and getattr(start, "precoder", None) is not None:
            with contextlib.suppress(InputError):  # a solution for other users or streams still has its θ
                starts[0].inputs["first_precoder"] = given_precoder(start.precoder, given, downlink, batch)
    task = SurfaceTask(given, batch, objective, downlink, surfaces, search)
    _try_out(task, inputs, starts[0].inputs["first_theta"])

    key = recording_key([surface_settings, objective_settings], limits, surroundings, downlink, inputs)
    solved = solve_all(ChunkSolver(task, starts, key), inputs, math.prod(batch), progress)
    return SurfaceSolution(**public_fields(solved, given, batch))


def _rows_behind(user_sides: Any, downlink: Downlink, rows: int) -> list[bool]:
    extra = downlink.extra_receivers
    count = downlink.users(rows) + extra
    given = "front" if user_sides is None else user_sides
    sides = [given] * count if isinstance(given, str) or not hasattr(given, "__len__") else list(given)
    if len(sides) != count:
        whom = f"{count - extra} users" + (f" and {extra} extra receivers" if extra else "")
        raise InputError(f"user_sides has {len(sides)} values for {whom}; give one side, or one for each")
    for side in sides:
        require_choice("user_sides", side, ("front", "back"))
    return [sides[receiver] == "back" for receiver in downlink.receiver_of_rows(rows)]


def _detunings(subcarriers: int, bandwidth_mhz: float | None, carrier_ghz: float) -> list[float] | None:
    require_positive("carrier_ghz", carrier_ghz)
    if bandwidth_mhz is None:
        return None
    require_number("bandwidth_mhz", bandwidth_mhz, least=0, most=2e3 * carrier_ghz)
    return [offset / (carrier_ghz * 1e9) for offset in subcarrier_offsets(subcarriers, bandwidth_mhz * 1e6)]


def _noise_by_row(element: ElementModel, downlink: Downlink, rows: int) -> list[float]:
    """Return the noise that an element model is told. Only an active surface's H depends on it."""
    by_problem = downlink.noise_by_row(rows).reshape(-1, rows)
    if isinstance(element, Active) and rows % downlink.user_antennas:
        raise InputError(
            "surface=active whitens each receiver's rows together, so extra_receivers must be a multiple of "
            f"user_antennas={downlink.user_antennas}"
        )
    if isinstance(element, Active) and (by_problem != by_problem[:1]).any():
        raise InputError(
            "surface=active takes one noise for all problems; divide each problem's direct and irs_user by its users' "
            "σ, and give noise=1 and surface.noise_dbm"
        )
    return by_problem[0].tolist() if len(by_problem) else [1.0] * rows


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


def _try_out(task: SurfaceTask, inputs: Inputs, theta: Tensor) -> None:
    """Refuse a user's class that would give wrong numbers, on the first few problems."""
    inputs, count = tried_inputs(task, inputs)
    problem = task.problem(inputs)
    surfaces = task.surfaces
    c = surfaces.coefficients(theta[:1]).expand(count, -1)
    if surfaces.has_users_effective:
        surfaces.traits = surfaces.traits_on(problem.links, c, c.shape[-1] // task.given.elements)
    surfaces.require_differentiable("optimize_surface")
    try_objective(task, problem.channel(c), inputs)
