"""The public solvers, and what they return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_real, like, require_all
from zosga_torch.backends import BACKENDS
from zosga_torch.checks import InputError, require_choice, require_count
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.form import BEAMS, MIMO, POWERS, Form
from zosga_torch.precoding.options import POWER_ITERATIONS, POWER_STARTS, STARTS, WmmseOptions
from zosga_torch.precoding.repeated import solve_usual
from zosga_torch.precoding.torch_operator import Call, run

GRADIENTS = ("unrolled", "analytic")


@dataclass(frozen=True)
class Solution:
    """What `wmmse` and `wmmse_mimo` return, in the kind, precision and device of the channel."""

    precoder: Array
    """`[..., M, K]`, or `[..., K, M, streams]` from `wmmse_mimo`. At least one budget is used in full."""
    rates: Array
    """`[..., K]` in bit/s/Hz, unweighted."""
    sum_rate: Array
    """`[...]`, weighted."""
    iterations: Array
    """`[...]`: the iterations that each problem took, in the restart that was kept."""


@dataclass(frozen=True)
class PowerSolution:
    """What `power_control` returns. The other fields are those of a `Solution`."""

    power: Array
    """`[..., K]`, in the unit of the budgets."""
    rates: Array
    sum_rate: Array
    iterations: Array


for _kind in (Solution, PowerSolution):
    torch.export.register_dataclass(_kind, serialized_type_name=f"zosga_torch.{_kind.__name__}")


def as_solution(fields: Sequence[Tensor], original: Array) -> Solution:
    return Solution(*[like(original, field) for field in fields[:4]])


def _as_transmitters(transmitters: Any) -> tuple[int, ...]:
    if transmitters is None:
        return ()
    is_array = not isinstance(transmitters, (list, tuple, range)) and hasattr(transmitters, "tolist")
    if is_array and torch.compiler.is_compiling():
        raise InputError("under torch.compile, transmitters must be a list or a range, as it shapes the graph")
    owners = transmitters.tolist() if is_array else transmitters
    if not isinstance(owners, (list, tuple, range)) or len(owners) == 0:
        raise InputError(f"transmitters must list each antenna's budget, such as [0, 0, 1, 1]; got {transmitters!r}")
    for owner in owners:
        require_count("each of transmitters", owner, least=0)
    if len(set(owners)) <= max(owners):
        raise InputError(f"transmitters must number the budgets from 0 without a gap; got {list(owners)}")
    return tuple(int(owner) for owner in owners)


def _as_serving(serving: Array, device: torch.device) -> Tensor | None:
    if serving is None or (isinstance(serving, Tensor) and serving.dtype == torch.bool):
        return serving if serving is None else serving.to(device)
    values = as_real("serving", serving)
    require_all("serving", values, (values == 0) | (values == 1), "true or false")
    return (values != 0).to(device)


def _solve(
    form: Form,
    h: Array,
    levels: tuple[Array, ...],
    serving: Array,
    options: WmmseOptions,
    gradient: str,
    backend: str,
    check: bool,
) -> list[Array]:
    options.check(starts=POWER_STARTS if form.kind == POWERS else STARTS)
    require_choice("gradient", gradient, GRADIENTS)
    require_choice("backend", backend, BACKENDS)
    convert, init = as_real if form.kind == POWERS else as_complex, options.init
    channel = convert(form.channel_name, h)
    start, given = (init, None) if isinstance(init, str) else ("given", convert("init", init).to(channel.device))
    budget = LinkBudget.of(levels[0], levels[1], levels[2], channel.device)
    arguments: tuple[Any, ...] = (
        *(channel, budget.power, budget.noise, budget.weights, given, _as_serving(serving, channel.device)),
        *(form.kind, list(form.transmitters), form.streams),
        *(int(options.iterations), None if options.tol is None else float(options.tol), start, options.update),
        *(int(options.restarts), int(options.seed), backend, gradient, bool(check)),
    )
    return [like(h, field) for field in run(Call(*arguments))[:4]]


def wmmse(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    iterations: int = WmmseOptions.iterations,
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
        iterations: The number of iterations or, with `tol`, the most.
        tol: Stops each problem on its own once its weighted sum rate changes by less than this many bits.
        init: `"matched"` (the textbook's), `"rzf"`, `"uniform"`, `"greedy"` (zero forcing on a chosen set of users),
            `"best"` (the better end of `"matched"` and `"greedy"`), or a precoder, which is scaled to full power.
        update: `"closed_form"` (Christensen et al. 2008) or `"bisection"` (Shi et al. 2011).
        restarts: The number of starts, `init` among them. Each problem keeps its best.
        gradient: `"unrolled"` differentiates every iteration, in torch. `"analytic"` keeps the kernel's speed. It
            gives first derivatives of `sum_rate` only, and is as exact as the iteration is converged.
        backend: `"fused"` (compiled), `"torch"`, or `"auto"`: fused where it can serve.
        seed: Chooses the random starts of `restarts`.
        check: `False` skips the checks of values, which wait for a GPU.

    >>> import numpy as np
    >>> h = np.array([[1.0, 0.0], [0.0, 1.0j]])
    >>> wmmse(h, power=6.0).rates.round(6)
    array([2., 2.])
    """
    options = WmmseOptions(iterations, tol, init, update, restarts, seed)
    form = Form(BEAMS, _as_transmitters(transmitters))
    if weights is None and serving is None and gradient in GRADIENTS:
        usual = solve_usual(h, power, noise, form, options, backend, check)
        if usual is not None:
            return as_solution(usual, h)
    return Solution(*_solve(form, h, (power, noise, weights), serving, options, gradient, backend, check))


def wmmse_mimo(
    h: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    streams: int | None = None,
    transmitters: Sequence[int] | None = None,
    serving: Array = None,
    iterations: int = WmmseOptions.iterations,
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
    options = WmmseOptions(iterations, tol, init, update, restarts, seed)
    form = Form(MIMO, _as_transmitters(transmitters), int(streams or 0))
    return Solution(*_solve(form, h, (power, noise, weights), serving, options, gradient, backend, check))


def power_control(
    gains: Array,
    power: Array,
    noise: Array = 1.0,
    *,
    weights: Array = None,
    iterations: int = POWER_ITERATIONS,
    tol: float | None = WmmseOptions.tol,
    init: Array = POWER_STARTS[0],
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
            best end of `"full"` and of that from each of the 32 strongest links), or powers `[..., K]`.

    The other arguments are those of `wmmse`.

    >>> power_control([[1.0, 5.0], [5.0, 3.0]], power=1.0, init="best").power.round(3)
    array([0., 1.])
    """
    options = WmmseOptions(iterations, tol, init, restarts=restarts, seed=seed)
    return PowerSolution(*_solve(Form(POWERS), gains, (power, noise, weights), None, options, gradient, backend, check))
