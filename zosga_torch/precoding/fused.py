"""The kernels of the WMMSE family: their signatures, launches and self-checks."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.backends import fall_back
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import (
    COMPLEX,
    INDEX,
    PROBLEMS,
    REAL,
    Axis,
    Field,
    Number,
    Signature,
    reads,
    scratch,
    shares,
    writes,
)
from zosga_torch.precoding import form as forms
from zosga_torch.precoding import greedy, iteration, mimo
from zosga_torch.precoding.form import Form
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Precoding, Problem
from zosga_torch.precoding.torch_backend import mimo_start, solve_in_torch
from zosga_torch.tracking import derivative_wanted, has_values

MOST_SYSTEM_SIZE, MOST_ENTRIES = 128, 2**16
"""Past these, the tape of one vector of problems outgrows a CPU's caches."""


def _solver(name: str, h: tuple[Axis, ...], solution: tuple[Axis, ...], number: Number, **own: Field) -> Signature:
    return Signature(
        name,
        iterations=int,
        stops=bool,
        tolerance=float,
        wants_d=bool,
        **own,
        h=reads(number, PROBLEMS, *h),
        gains=reads(REAL, PROBLEMS, "USERS"),
        weights=reads(REAL, PROBLEMS, "USERS"),
        amplitude=reads(REAL, PROBLEMS, "BUDGETS"),
        given=reads(number, PROBLEMS, *solution, only_if="given"),
        precoder=writes(number, PROBLEMS, *solution),
        rates=writes(REAL, PROBLEMS, "USERS"),
        sum_rate=writes(REAL, PROBLEMS),
        counts=writes(REAL, PROBLEMS),
        d=writes(number, PROBLEMS, *h, only_if="wants_d"),
        solver=scratch(REAL, "SOLVER_LENGTH"),
    )


WMMSE = _solver(
    "wmmse",
    ("USERS", "ANTENNAS"),
    ("ANTENNAS", "USERS"),
    COMPLEX,
    start=("matched", "rzf", "uniform", "given"),
    priorities=reads(REAL, PROBLEMS, "USERS", only_if="rzf"),
)
MIMO = _solver(
    "mimo",
    ("USERS", "RECEIVERS", "ANTENNAS"),
    ("USERS", "ANTENNAS", "STREAMS"),
    COMPLEX,
    start=("matched", "given"),
    settling_passes=int,
    owners=shares(INDEX, "ANTENNAS"),
    serving=reads(REAL, PROBLEMS, "BUDGETS", "SYSTEMS"),
)
POWER_CONTROL = _solver(
    "power_control", ("USERS", "USERS"), ("USERS",), REAL, start=("full", "greedy", "given"), rank=int
)
GREEDY = Signature(
    "greedy",
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    precoder=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)


def _build(signature: Signature, dtype: torch.dtype, rows: int, length: int, **constants: float) -> Build:
    """`length` bounds the solver's numbers. A GPU thread's doubles, for the fallback, take two floats each."""
    constants["SOLVER_LENGTH"] = length * (2 if dtype == torch.float32 else 1)
    return Build(signature, dtype, tuple(constants.items()), team=min(max(4, 1 << (rows - 1).bit_length()), 128))


def _iteration_constants(update: str) -> dict[str, float]:
    return {
        "BISECTIONS": iteration.BISECTIONS if update == "bisection" else 0,
        "LAMBDA_FLOOR": iteration.LAMBDA_FLOOR,
        "TWIN_LIKENESS": iteration.TWIN_LIKENESS,
        "TWIN_FACTOR": iteration.TWIN_FACTOR,
    }


@functools.cache
def wmmse_build(users: int, antennas: int, dtype: torch.dtype, update: str) -> Build:
    size = min(users, antennas)
    length = 6 * users * antennas + 2 * size * size + 6 * size + 14 * users + 4
    constants = _iteration_constants(update) | {"SWITCHED_OFF": iteration.SWITCHED_OFF}
    return _build(WMMSE, dtype, users, length, USERS=users, ANTENNAS=antennas, BUDGETS=1, **constants)


@functools.cache
def greedy_build(users: int, antennas: int, dtype: torch.dtype) -> Build:
    length = 2 * users * (antennas + users) + 10 * users
    return _build(GREEDY, dtype, users, length, USERS=users, ANTENNAS=antennas, LEAST_RESIDUAL=greedy.LEAST_RESIDUAL)


@functools.cache
def mimo_build(
    shape: tuple[int, ...], streams: int, budgets: int, has_serving: bool, dtype: torch.dtype, update: str
) -> Build:
    users, receivers, antennas = shape
    rows, size = users * streams, min(users * streams, antennas)
    each_user = 2 * receivers * (2 * antennas + rows + receivers + 2 * streams) + 2 * streams * streams + 4
    length = users * each_user + rows * (6 * antennas + 2 * size + 1) + size * (size + 3) + 3 * (antennas + budgets) + 4
    length += rows * (2 * receivers + 1) + 2 * min(users * receivers, antennas) ** 2
    constants = _iteration_constants(update) | {
        "USERS": users,
        "RECEIVERS": receivers,
        "ANTENNAS": antennas,
        "STREAMS": streams,
        "BUDGETS": budgets,
        "SYSTEMS": users if has_serving else 1,
        "PASSES": mimo.SERVING_PASSES if has_serving else 1,
        "LEAST_POWER": mimo.LEAST_POWER,
        "LEAST_SHARE": mimo.LEAST_SHARE,
    }
    return _build(MIMO, dtype, max(rows, min(antennas, 32)), length, **constants)


@functools.cache
def power_control_build(users: int, dtype: torch.dtype) -> Build:
    return _build(POWER_CONTROL, dtype, users, users * (users + 8), USERS=users, BUDGETS=users)


def _arguments(kernel: Kernel, problem: Problem) -> dict[str, Any]:
    options, dtype = problem.options, kernel.build.dtype
    levels = {"gains": problem.gains, "weights": problem.weights, "amplitude": problem.amplitude}
    if problem.priorities is not None and kernel.build.signature is WMMSE:
        levels["priorities"] = problem.priorities
    return {name: level.to(dtype) for name, level in levels.items()} | {
        "start": problem.start,
        "iterations": int(options.iterations),
        "stops": options.tol is not None,
        "tolerance": float(options.tol or 0),
        "wants_d": problem.wants_d,
        "h": problem.h,
        "given": problem.given,
    }


def _as_precoding(outputs: list[Tensor]) -> Precoding:
    precoder, rates, sum_rate, counts, *d = outputs
    return Precoding(precoder, rates, sum_rate, counts.long(), d[0] if d else precoder.new_empty((rates.shape[0], 0)))


def _launch(kernel: Kernel, problem: Problem, **own: Any) -> Precoding:
    return _as_precoding(kernel(problem.h.shape[0], **_arguments(kernel, problem), **own))


def _launch_greedy(kernel: Kernel, problem: Problem) -> Tensor:
    dtype = kernel.build.dtype
    return kernel(len(problem.h), h=problem.h, gains=problem.gains.to(dtype), weights=problem.weights.to(dtype))[0]


def _launch_mimo(kernel: Kernel, problem: Problem) -> Precoding:
    h, form, settling_passes = problem.h, problem.form, mimo.SETTLING_PASSES * problem.is_warm
    if problem.start != "given" and (problem.start != "matched" or form.streams < h.shape[2]):
        problem = problem._replace(start="given", given=mimo_start(problem).to(h.dtype))
    serving = h.real.new_ones((1, form.budgets(h), 1)) if problem.serving is None else problem.serving
    owners = torch.tensor(form.transmitters or (0,) * h.shape[-1], device=h.device)
    return _launch(kernel, problem, settling_passes=settling_passes, owners=owners, serving=serving)


def _launch_power_control(kernel: Kernel, problem: Problem) -> Precoding:
    return _launch(kernel, problem, rank=problem.rank)


def _check_problem(kernel: Kernel, *axes: str) -> Problem:
    constants = dict(kernel.build.constants)
    shape = [int(constants[axis]) for axis in axes]
    problems = CHECKED_PROBLEMS if math.prod(shape) <= 256 else 2
    h = check_values(kernel, problems, *shape, is_complex=True) / max(shape) ** 0.5
    levels = 1.5 + check_values(kernel, 4, problems, max(shape), seed=1).double().tanh() / 2
    gains, weights, priorities = levels[:3, :, : shape[0]]
    options = WmmseOptions(iterations=2, update="bisection" if constants.get("BISECTIONS") else "closed_form")
    amplitude = levels[3, :, : int(constants.get("BUDGETS", 1))]
    return Problem(h, gains, weights, amplitude, options, True, "matched", priorities)


def check_wmmse(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    for start in ("matched", "rzf", "uniform"):
        problem = _check_problem(kernel, "USERS", "ANTENNAS")._replace(start=start)
        yield from zip(_launch(kernel, problem), solve_in_torch(problem), strict=True)


def _typical(fused: Tensor, equation: Tensor) -> tuple[Tensor, Tensor]:
    """The problem with the middling error, or the better of two. A near tie may be settled either way."""
    index = (fused - equation).abs().flatten(1).amax(1).nan_to_num(math.inf).median(0).indices
    return fused[index], equation[index].to(fused.dtype)


def check_greedy(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    problem = _check_problem(kernel, "USERS", "ANTENNAS")
    problem = problem._replace(gains=3 * problem.gains)
    equation = greedy.greedy_start(problem.h * problem.gains[..., None], problem.weights)
    yield _typical(_launch_greedy(kernel, problem), equation)


def check_mimo(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    problem, constants = _check_problem(kernel, "USERS", "RECEIVERS", "ANTENNAS"), dict(kernel.build.constants)
    (problems, users, _, antennas), budgets = problem.h.shape, int(constants["BUDGETS"])
    problem = problem._replace(
        form=Form(forms.MIMO, tuple(m % budgets for m in range(antennas)), int(constants["STREAMS"]))
    )
    if constants["PASSES"] > 1:
        serving = check_values(kernel, problems, budgets, users, seed=2) > -0.7
        problem = problem._replace(serving=serving.to(kernel.build.dtype))
    if problem.options.update == "bisection":  # in torch it takes long
        problem = problem.rows(slice(2))._replace(options=WmmseOptions(iterations=1, update="bisection"))
    yield from zip(_launch_mimo(kernel, problem), solve_in_torch(problem), strict=True)


def check_power_control(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    problem = _check_problem(kernel, "USERS", "USERS")
    problem = problem._replace(h=4 * squared(problem.h), form=Form(forms.POWERS), start="full")
    yield from zip(_launch_power_control(kernel, problem), solve_in_torch(problem), strict=True)
    problem = problem._replace(start="greedy", rank=min(1, problem.h.shape[1] - 1))
    yield _typical(_launch_power_control(kernel, problem).rates, solve_in_torch(problem).rates)


def _obstacle(problem: Problem) -> str | None:
    h = problem.h
    users, rows, antennas = h.shape[1], math.prod(h.shape[1:-1]), h.shape[-1]
    entries = rows * max(antennas, users * problem.form.streams * (h.ndim == 4))
    if min(rows, antennas) > MOST_SYSTEM_SIZE or entries > MOST_ENTRIES:
        return (
            f"a channel of {' x '.join(map(str, h.shape[1:]))} is past the kernel's limit "
            f"(systems of {MOST_SYSTEM_SIZE} rows, and {MOST_ENTRIES} entries)"
        )
    if reason := derivative_wanted(h, problem.gains, problem.weights, problem.amplitude, problem.given):
        return f"{reason} (gradient='analytic' keeps the kernel)"
    return None if h.is_meta or has_values(h) else "torch is tracing or transforming this call"


def _greedy_start(problem: Problem, backend: str) -> Problem:
    (_, users, antennas), h = problem.h.shape, problem.h
    kernel = None
    if users <= MOST_SYSTEM_SIZE:
        kernel = select(greedy_build(users, antennas, h.dtype.to_real()), h.device, backend, check_greedy)
    given = (
        _launch_greedy(kernel, problem)
        if kernel
        else greedy.greedy_start(h * problem.gains[..., None], problem.weights)
    )
    return problem._replace(start="given", given=given.to(h.dtype))


def bound_wmmse(problem: Problem, backend: str) -> Callable[[Tensor], Precoding] | None:
    """`solve_flat` of the same problem with other channels, where that is one launch from one start."""
    h, options = problem.h, problem.options
    if h.ndim > 3 or problem.start not in ("matched", "uniform") or options.restarts > 1 or _obstacle(problem):
        return None
    kernel = select(
        wmmse_build(h.shape[1], h.shape[2], h.dtype.to_real(), options.update), h.device, backend, check_wmmse
    )
    if kernel is None:
        return None
    launch, no_d = kernel.bind(len(h), "h", **_arguments(kernel, problem)), h.new_empty((len(h), 0))
    return lambda other: _as_precoding([*launch(other), no_d])


def solve_flat(problem: Problem, backend: str) -> Precoding:
    """By a kernel where `backend` and the problem allow it."""
    h, form, update = problem.h, problem.form, problem.options.update
    if backend == "torch":
        return solve_in_torch(problem)
    if obstacle := _obstacle(problem):
        if problem.options.iterations:  # a start alone is quick in torch too
            fall_back(obstacle, backend)
        return solve_in_torch(problem)
    shape, dtype = tuple(h.shape[1:]), h.dtype.to_real()
    if form.kind == forms.POWERS:
        build, check, launch = power_control_build(shape[0], dtype), check_power_control, _launch_power_control
    elif h.ndim == 4:
        build = mimo_build(shape, form.streams, form.budgets(h), problem.serving is not None, dtype, update)
        check, launch = check_mimo, _launch_mimo
    else:
        build, check, launch = wmmse_build(shape[0], shape[1], dtype, update), check_wmmse, _launch
    if (kernel := select(build, h.device, backend, check)) is None:
        return solve_in_torch(problem)
    return launch(
        kernel, _greedy_start(problem, backend) if build.signature is WMMSE and problem.start == "greedy" else problem
    )
