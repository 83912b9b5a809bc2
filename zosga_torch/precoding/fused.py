"""The kernels of the WMMSE family: their signatures, and what their launches and self-checks share."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel, ReadyLaunch, is_recording
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import (
    COMPLEX,
    INDEX,
    PROBLEMS,
    REAL,
    Axis,
    Banded,
    Field,
    Number,
    Signature,
    reads,
    scratch,
    shares,
    writes,
)
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Case, Launch
from zosga_torch.precoding.solution import Precoding

__all__ = ["Build", "Kernel", "ReadyLaunch", "check_values", "select"]


def _solver_signature(
    name: str, h: tuple[Axis, ...], solution: tuple[Axis, ...], number: Number, anywhere: bool = False, **own: Field
) -> Signature:
    """Return a solver's signature. `h` and `solution` are the axes of one problem, and `own` are further fields."""
    return Signature(
        name,
        iterations=int,
        stops=bool,
        tolerance=float,
        wants_d=bool,
        **own,
        h=reads(number, PROBLEMS, *h, anywhere=anywhere),
        gains=reads(REAL, PROBLEMS, "USERS"),
        weights=reads(REAL, PROBLEMS, "USERS"),
        amplitude=reads(REAL, PROBLEMS, "BUDGETS"),
        given=reads(number, PROBLEMS, *solution, only_if="given", anywhere=anywhere),
        precoder=writes(number, PROBLEMS, *solution, anywhere=anywhere),
        rates=writes(REAL, PROBLEMS, "USERS"),
        sum_rate=writes(REAL, PROBLEMS),
        counts=writes(REAL, PROBLEMS),
        d=writes(number, PROBLEMS, *h, only_if="wants_d", anywhere=anywhere),
        solver=scratch(REAL, "SOLVER_LENGTH"),
    )


WMMSE = _solver_signature(
    "wmmse",
    h=("USERS", "ANTENNAS"),
    solution=("ANTENNAS", "USERS"),
    number=COMPLEX,
    anywhere=True,
    start=("matched", "rzf", "uniform", "given", "auto"),
    priorities=reads(REAL, PROBLEMS, "USERS", only_if="rzf"),
    greedy_sinr=reads(REAL, PROBLEMS, "USERS", only_if="auto"),
)
WMMSE = Signature("wmmse", **WMMSE.fields, chosen=writes(REAL, PROBLEMS, "USERS", only_if="auto"))
WMMSE_BEST = Signature(
    "wmmse_best",
    wants_beams=bool,
    **WMMSE.fields
    | {
        "priorities": reads(REAL, PROBLEMS, "USERS"),
        "given": scratch(COMPLEX, "ANTENNAS", "USERS"),
        "sinr": scratch(REAL, "USERS"),
        "other_precoder": scratch(COMPLEX, "ANTENNAS", "USERS"),
        "other_rates": scratch(REAL, "USERS"),
        "other_sum_rate": scratch(REAL, 1),
        "other_counts": scratch(REAL, 1),
    },
)
WMMSE_BACKWARD = Signature(
    "wmmse_backward",
    is_given=bool,
    is_auto=bool,
    has_precoder_bar=bool,
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    amplitude=reads(REAL, PROBLEMS, 1),
    given=reads(COMPLEX, PROBLEMS, "ANTENNAS", "USERS", only_if="is_given"),
    chosen=reads(REAL, PROBLEMS, "USERS", only_if="is_auto"),
    counts=reads(REAL, PROBLEMS),
    rates_bar=reads(REAL, PROBLEMS, "USERS"),
    precoder_bar=reads(COMPLEX, PROBLEMS, "ANTENNAS", "USERS", only_if="has_precoder_bar"),
    h_bar=writes(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains_bar=writes(REAL, PROBLEMS, "USERS"),
    weights_bar=writes(REAL, PROBLEMS, "USERS"),
    given_bar=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS", only_if="is_given"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)
MIMO = _solver_signature(
    "mimo",
    h=("USERS", "RECEIVERS", "ANTENNAS"),
    solution=("USERS", "ANTENNAS", "STREAMS"),
    number=COMPLEX,
    start=("matched", "given"),
    settling_passes=int,
    owners=shares(INDEX, "ANTENNAS"),
    allowed=reads(REAL, PROBLEMS, "SYSTEMS", "ANTENNAS"),
)
POWER_CONTROL = _solver_signature(
    "power_control", h=("USERS", "USERS"), solution=("USERS",), number=REAL, start=("full", "greedy", "given"), rank=int
)
GREEDY = Signature(
    "greedy",
    wants_beams=bool,
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS", anywhere=True),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    sinr=writes(REAL, PROBLEMS, "USERS"),
    precoder=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS", only_if="wants_beams"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)
GREEDY_STREAMS = Signature(
    "greedy_streams",
    h=reads(COMPLEX, PROBLEMS, "USERS", "RECEIVERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    amplitude=reads(REAL, PROBLEMS, "BUDGETS"),
    owners=shares(INDEX, "ANTENNAS"),
    allowed=reads(REAL, PROBLEMS, "SYSTEMS", "ANTENNAS"),
    precoder=writes(COMPLEX, PROBLEMS, "USERS", "ANTENNAS", "STREAMS"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)
DUALITY = Signature(
    "duality",
    minimises=bool,
    has_limit=bool,
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    targets=reads(REAL, PROBLEMS, "USERS"),
    limit=reads(REAL, PROBLEMS, only_if="has_limit"),
    precoder=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS"),
    sinr=writes(REAL, PROBLEMS, "USERS"),
    power=writes(REAL, PROBLEMS),
    scale=writes(REAL, PROBLEMS),
    slopes=writes(REAL, PROBLEMS, "USERS"),
    counts=writes(REAL, PROBLEMS),
    d=writes(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)


BANDED = {signature: Banded(signature) for signature in (WMMSE, MIMO)}
"""The signatures for subcarriers that share a budget."""
CHECKED_POOL = 3
"""The number of such subcarriers in a self-check."""


def with_room_for_double(length: int, dtype: torch.dtype) -> int:
    """Return the length of a solver's scratch. A GPU thread's fallback to double takes two floats for each number."""
    return 2 * length if dtype == torch.float32 else length


def solver_build(
    signature: Signature, dtype: torch.dtype, rows: int, length: int, pools: bool = False, **constants: float
) -> Build:
    """Return the build of a solver whose linear systems have `rows` rows, and whose scratch holds `length` reals."""
    length = with_room_for_double(length, dtype)
    constants |= {"SOLVER_LENGTH": length, "POOLS": int(pools)}
    if pools:
        signature = BANDED[signature]
    power_of_two = 1 << (rows - 1).bit_length()
    return Build(signature, dtype, tuple(constants.items()), team=min(max(4, power_of_two), 128))


def _in_bands(x: Any, pool: int) -> Any:
    """Reshape a flat batch to `[problems, pool, ...]`. Settings and index tables pass unchanged."""
    if pool == 1 or not isinstance(x, Tensor) or x.dtype == torch.int64:
        return x
    if len(x) == 1:
        return x.expand(pool, *x.shape[1:])[None]
    return x.unflatten(0, (len(x) // pool, pool))


def settings_of(options: WmmseOptions, wants_d: bool) -> dict[str, Any]:
    """Return the arguments that every solver's kernel has, and that are not tensors."""
    return {
        "iterations": int(options.iterations),
        "stops": options.tol is not None,
        "tolerance": float(options.tol or 0),
        "wants_d": wants_d,
    }


def bound(
    kernel: Kernel, h: Tensor, case: Case, start_of: Callable[[Tensor], Tensor] | None = None, **own: Any
) -> Callable[[Tensor], list[Tensor]]:
    """Return a function from channels shaped like `h` to all that a solver's kernel writes.

    `start_of` maps the channels to a start that the kernel cannot make itself, or for `auto` to the greedy start's
    SINRs. `own` are the kernel's further arguments, and override those of `case`.
    """
    pool = case.pool
    start = case.start if start_of is None or case.start == "auto" else "given"
    arguments = settings_of(case.options, case.wants_d) | {"start": start}
    inputs = {"gains": case.gains, "weights": case.weights, "amplitude": case.amplitude} | own
    for name, x in inputs.items():
        if isinstance(x, Tensor) and x.is_floating_point():
            x = x.to(kernel.build.dtype)
        arguments[name] = _in_bands(x, pool)
    problems = len(h) // pool

    def flat(outputs: list[Tensor]) -> list[Tensor]:
        return outputs if pool == 1 else [x.flatten(0, 1) for x in outputs]

    if start_of is None:
        launch = kernel.bind(problems, "h", **arguments, h=_in_bands(h, pool), given=_in_bands(case.given, pool))
        return lambda h: flat(launch(_in_bands(h, pool)))

    def launch_from_start(h: Tensor) -> list[Tensor]:
        made = {"greedy_sinr": start_of(h)} if start == "auto" else {"given": start_of(h).to(h.dtype)}
        return flat(kernel(problems, **arguments, **{key: _in_bands(x, pool) for key, x in (made | {"h": h}).items()}))

    return launch_from_start


def as_counts(counts: Tensor) -> Tensor:
    """Return a kernel's counts as integers. A recording has none, and keeps them real."""
    return counts if is_recording() else counts.long()


def as_precoding(outputs: list[Tensor], wants_d: bool) -> Precoding:
    precoder, rates, sum_rate, counts, *others = outputs
    d = others[0] if wants_d else precoder.new_empty((len(precoder), 0))
    return Precoding(precoder, rates, sum_rate, as_counts(counts), d)


def launcher(
    kernel: Kernel, h: Tensor, case: Case, start_of: Callable[[Tensor], Tensor] | None = None, **own: Any
) -> Launch:
    """Return `bound`, as a function to the solver's result."""
    launch = bound(kernel, h, case, start_of, **own)
    return lambda h: as_precoding(launch(h), case.wants_d)


def check_case(kernel: Kernel, *axes: str) -> tuple[Tensor, Case]:
    """Return the channels and the case of a self-check. `axes` name the constants that give one channel's shape."""
    constants = dict(kernel.build.constants)
    shape = [int(constants[axis]) for axis in axes]
    pool = CHECKED_POOL if constants["POOLS"] else 1
    problems = pool * (CHECKED_PROBLEMS if math.prod(shape) <= 256 else 2)
    h = check_values(kernel, problems, *shape, is_complex=True) / max(shape) ** 0.5
    values = 1.5 + check_values(kernel, 4, problems, max(shape), seed=1).double().tanh() / 2
    gains, weights, priorities = values[:3, :, : shape[0]]
    options = WmmseOptions(iterations=2, update="bisection" if constants.get("BISECTIONS") else "closed_form")
    amplitude = values[3, ::pool, : int(constants.get("BUDGETS", 1))].repeat_interleave(pool, 0)
    return h, Case(gains, weights, amplitude, options, wants_d=True, start="matched", priorities=priorities, pool=pool)


def typical(fused: Tensor, equation: Tensor) -> tuple[Tensor, Tensor]:
    """Return both outputs for the problem with the median error, or for the better of two problems.

    A greedy choice may settle a near tie either way, so not every problem need agree.
    """
    errors = (fused - equation).abs().reshape(len(fused), -1).amax(1).nan_to_num(math.inf)
    index = errors.argsort()[(len(errors) - 1) // 2]
    return fused[index], equation[index].to(fused.dtype)
