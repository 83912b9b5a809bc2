"""The public solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, like, require_all
from zosga_torch.checks import InputError, require_choice, require_count
from zosga_torch.compute import BACKENDS
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.call import SolverCall
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.mimo import Mimo
from zosga_torch.precoding.options import POWER_CONTROL_ITERATIONS, POWER_CONTROL_STARTS, WmmseOptions
from zosga_torch.precoding.powers import Powers
from zosga_torch.precoding.problem import Problem, wrong_transmitters
from zosga_torch.precoding.quick import quick_wmmse
from zosga_torch.precoding.solution import PowerSolution, Solution
from zosga_torch.precoding.torch_operator import run

GRADIENTS = ("unrolled", "analytic")


def as_transmitters(transmitters: Any, antennas: int | None) -> tuple[int, ...]:
    """Check `transmitters`, and return the index of each antenna's budget. None gives an empty tuple."""
    if transmitters is None:
        return ()
    is_sequence = isinstance(transmitters, (list, tuple, range))
    is_array = not is_sequence and hasattr(transmitters, "tolist")
    if is_array and torch.compiler.is_compiling():
        raise InputError("under torch.compile, transmitters must be a list or a range, as it shapes the graph")
    is_vector = transmitters.ndim == 1 if is_array else is_sequence
    if not is_vector or not len(transmitters):
        raise InputError(f"transmitters must list each antenna's budget, such as [0, 0, 1, 1]; got {transmitters!r}")
    if antennas is not None and len(transmitters) != antennas:
        raise wrong_transmitters(len(transmitters), antennas)
    owners = transmitters.tolist() if is_array else transmitters
    for owner in owners:
        require_count("each of transmitters", owner, least=0)
    if len(set(owners)) <= max(owners):
        raise InputError(f"transmitters must number the budgets from 0 without a gap; got {list(owners)}")
    return tuple(int(owner) for owner in owners)


def as_serving(serving: Array, transmitters: Sequence[int] | None, device: torch.device) -> Tensor | None:
    """Check `serving`, and return it as a boolean tensor `[..., T, K]` on `device`.

    If `transmitters` is None, its rows are not checked, and there may be one for each antenna.
    """
    if serving is None:
        return None
    if not (isinstance(serving, Tensor) and serving.dtype == torch.bool):
        values = as_real("serving", serving)
        require_all("serving", values, (values == 0) | (values == 1), "true or false")
        serving = values != 0
    if transmitters is not None and not any(transmitters) and serving.shape[-2:-1] != (1,):
        raise InputError(
            f"serving must have shape [..., 1, users] for one budget; got {list(serving.shape)}. Several transmitters "
            "need transmitters="
        )
    return serving.to(device)


def solve(
    kind: type[Problem],
    h: Array,
    power: Array,
    noise: Array,
    weights: Array,
    given_options: Mapping[str, Any],
    gradient: str = "unrolled",
    backend: str = "auto",
    check: bool = True,
    transmitters: Any = None,
    serving: Array = None,
    streams: int = 0,
    by_antenna: bool = False,
    shared_power: bool = False,
) -> list[Array]:
    """Check the arguments of a public solver, run it, and return the fields of its solution.

    With `by_antenna`, `serving` is a checked tensor that has a row for each antenna.
    """
    require_choice("gradient", gradient, GRADIENTS)
    require_choice("backend", backend, BACKENDS)
    convert = as_complex if kind.IS_COMPLEX else as_real
    channel = convert(kind.CHANNEL, h)
    # Checked this early because, further down, vmap's axis would pass for the subcarriers.
    if shared_power and channel.ndim <= len(kind.CHANNEL_AXES):
        raise kind.nothing_to_share()
    antennas = None if torch.jit.is_tracing() or not channel.ndim else channel.shape[-1]
    owners = as_transmitters(transmitters, antennas)
    options = WmmseOptions.of(owners, **given_options)
    options.check(starts=kind.STARTS)
    if isinstance(options.init, str):
        start = options.init
        given = None
    else:
        start = "given"
        given = convert("init", options.init).to(channel.device)
    budget = LinkBudget.of(power, noise, weights, channel.device)
    serving = serving.to(channel.device) if by_antenna else as_serving(serving, owners, channel.device)
    call = SolverCall(
        h=channel,
        power=budget.power,
        noise=budget.noise,
        weights=budget.weights,
        given=given,
        serving=serving,
        kind=kind.NAME,
        transmitters=list(owners),
        streams=streams,
        iterations=int(options.iterations),
        tol=None if options.tol is None else float(options.tol),
        start=start,
        update=options.update,
        restarts=int(options.restarts),
        seed=int(options.seed),
        backend=backend,
        gradient=gradient,
        check=bool(check),
        shared_power=bool(shared_power),
    )
    return [like(h, field) for field in run(call)[:4]]


def wmmse(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    shared_power: bool = False,
    iterations: int | None = None,
    tol: float | None = WmmseOptions.tol,
    init: Array = WmmseOptions.init,
    update: str = WmmseOptions.update,
    restarts: int = WmmseOptions.restarts,
    gradient: str = "unrolled",
    backend: str = "auto",
    seed: int = WmmseOptions.seed,
    check: bool = True,
) -> Solution:
    """Maximize Σ_k α_k log2(1 + SINR_k) over W, subject to ‖W‖_F² ≤ P, for y = H W x + n.

    Args:
        h: Channels `[..., K, M]`, a tensor or a NumPy array. Row k is user k's, with no conjugate.
        power: P, linear. Broadcasts against `[...]`, or with `transmitters` against `[..., T]`.
        noise: σ_k², linear, in the unit of `power`. Broadcasts against `[..., K]`.
        weights: α_k ≥ 0, by default 1. Broadcasts against `[..., K]`.
        transmitters: For several budgets: the one, from 0 to T − 1, that each of the M antennas draws on.
            `range(M)` is a limit per antenna. A transmitter may use less than its budget.
        serving: Boolean `[..., T, K]`: who may transmit to whom. By default all to all.
        shared_power: The last batch axis, such as subcarriers, draws on one budget, and `power` is the mean over it.
            The fields of the solution keep that axis.
        iterations: The number of iterations or, with `tol`, the most. By default it is 20, or 40 where `auto` meets
            more than two budgets.
        tol: Stops each problem on its own once its weighted sum rate changes by less than this many bits: in
            one iteration, or with several budgets over the last quarter of its iterations.
        init: `"matched"` (the textbook's), `"greedy"` (zero forcing on a chosen set of users), `"auto"` (the better of
            those two for each problem), `"rzf"`, `"uniform"`, `"best"` (the best end of all four), or a precoder,
            which is scaled to full power.
        update: `"closed_form"` (Christensen et al. 2008) or `"bisection"` (Shi et al. 2011).
        restarts: The number of starts, `init` among them. Each problem keeps its best.
        gradient: `"unrolled"` differentiates every iteration. `"analytic"` is faster still, and always by kernel. It
            gives first derivatives of `sum_rate` only, and is as exact as the iteration is converged.
        backend: `"fused"` (compiled), `"torch"`, or `"auto"`: fused where it can serve.
        seed: Chooses the random starts of `restarts`.
        check: `False` skips the checks of values, which wait for a GPU.

    >>> import numpy as np
    >>> h = np.array([[1.0, 0.0], [0.0, 1.0j]])
    >>> wmmse(h, power=6.0).rates.round(6)
    array([2., 2.])
    """
    has_one_budget = transmitters is None and serving is None and not shared_power
    if has_one_budget and type(init) is str and gradient in GRADIENTS:
        count = WmmseOptions.iterations if iterations is None else iterations
        solution = quick_wmmse(h, power, noise, weights, check, backend, count, tol, init, update, restarts, seed)
        if solution is not None:
            return solution
    options = {"iterations": iterations, "tol": tol, "init": init, "update": update, "restarts": restarts, "seed": seed}
    fields = solve(
        Beams,
        h,
        power,
        noise,
        weights,
        options,
        gradient=gradient,
        backend=backend,
        check=check,
        transmitters=transmitters,
        serving=serving,
        shared_power=shared_power,
    )
    return Solution(*fields)


def wmmse_mimo(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    streams: int | None = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    shared_power: bool = False,
    iterations: int | None = None,
    tol: float | None = WmmseOptions.tol,
    init: Array = WmmseOptions.init,
    update: str = WmmseOptions.update,
    restarts: int = WmmseOptions.restarts,
    gradient: str = "unrolled",
    backend: str = "auto",
    seed: int = WmmseOptions.seed,
    check: bool = True,
) -> Solution:
    """WMMSE for users with R antennas each: maximize Σ_k α_k log2 det(I + V_kᴴ H_kᴴ C_k⁻¹ H_k V_k).

    C_k is the covariance of user k's interference and noise. The precoder is V `[..., K, M, streams]`.

    Args:
        h: Channels `[..., K, R, M]`.
        noise: σ_k² at each of user k's antennas.
        streams: Per user, by default min(R, M). With fewer than R, a named start takes the strongest directions.

    The other arguments are those of `wmmse`.

    >>> import numpy as np
    >>> wmmse_mimo(np.eye(2)[None], power=6.0).rates.round(6)
    array([4.])
    """
    if streams is not None:
        require_count("streams", streams)
    options = {"iterations": iterations, "tol": tol, "init": init, "update": update, "restarts": restarts, "seed": seed}
    fields = solve(
        Mimo,
        h,
        power,
        noise,
        weights,
        options,
        gradient=gradient,
        backend=backend,
        check=check,
        transmitters=transmitters,
        serving=serving,
        streams=int(streams or 0),
        shared_power=shared_power,
    )
    return Solution(*fields)


def power_control(
    gains: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    iterations: int = POWER_CONTROL_ITERATIONS,
    tol: float | None = WmmseOptions.tol,
    init: Array = POWER_CONTROL_STARTS[0],
    restarts: int = WmmseOptions.restarts,
    gradient: str = "unrolled",
    backend: str = "auto",
    seed: int = WmmseOptions.seed,
    check: bool = True,
) -> PowerSolution:
    """WMMSE for K single-antenna links: maximize Σ_i α_i log2(1 + g_ii p_i / (Σ_{j≠i} g_ij p_j + σ_i²)).

    Args:
        gains: Real `[..., K, K]`: at `[i, j]`, the power gain |h|² from transmitter j to receiver i.
        power: Each transmitter's limit. Broadcasts against `[..., K]`.
        init: `"full"` (the textbook's), `"greedy"` (links switched on and off, from the strongest one), `"best"` (the
            best end of `"full"` and of that from each of the 32 strongest links), `"auto"` (likewise, from the
            strongest quarter), or powers `[..., K]`.

    The other arguments are those of `wmmse`.

    >>> power_control([[1.0, 5.0], [5.0, 3.0]], power=1.0).power.round(3)
    array([0., 1.])
    """
    options = {"iterations": iterations, "tol": tol, "init": init, "restarts": restarts, "seed": seed}
    fields = solve(Powers, gains, power, noise, weights, options, gradient=gradient, backend=backend, check=check)
    return PowerSolution(*fields)
