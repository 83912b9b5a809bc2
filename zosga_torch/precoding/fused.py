"""The kernel of WMMSE: its signature, its launch and its self-check."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, select
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, scratch, writes
from zosga_torch.precoding import iteration
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.problem import Precoding, Problem, solve_in_torch
from zosga_torch.tracking import derivative_wanted, has_values

MOST_SYSTEM_SIZE, MOST_ENTRIES = 128, 2**16
"""Past these, the tape of one vector of problems outgrows a CPU's caches."""

WMMSE = Signature(
    "wmmse",
    start=("matched", "rzf", "uniform", "given"),
    iterations=int,
    stops=bool,
    tolerance=float,
    wants_d=bool,
    h=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    gains=reads(REAL, PROBLEMS, "USERS"),
    weights=reads(REAL, PROBLEMS, "USERS"),
    amplitude=reads(REAL, PROBLEMS),
    priorities=reads(REAL, PROBLEMS, "USERS", only_if="rzf"),
    given=reads(COMPLEX, PROBLEMS, "ANTENNAS", "USERS", only_if="given"),
    precoder=writes(COMPLEX, PROBLEMS, "ANTENNAS", "USERS"),
    rates=writes(REAL, PROBLEMS, "USERS"),
    sum_rate=writes(REAL, PROBLEMS),
    counts=writes(REAL, PROBLEMS),
    d=writes(COMPLEX, PROBLEMS, "USERS", "ANTENNAS", only_if="wants_d"),
    solver=scratch(REAL, "SOLVER_LENGTH"),
)


@functools.cache
def wmmse_build(users: int, antennas: int, dtype: torch.dtype, update: str) -> Build:
    size = min(users, antennas)
    length = 6 * users * antennas + 2 * size * size + 3 * size + 16 * users + 4
    constants = {
        "USERS": users,
        "ANTENNAS": antennas,
        # For the fallback: a GPU thread's double takes two floats.
        "SOLVER_LENGTH": length * (2 if dtype == torch.float32 else 1),
        "BISECTIONS": iteration.BISECTIONS if update == "bisection" else 0,
        "LAMBDA_FLOOR": iteration.LAMBDA_FLOOR,
        "SWITCHED_OFF": iteration.SWITCHED_OFF,
        "TWIN_LIKENESS": iteration.TWIN_LIKENESS,
        "TWIN_FACTOR": iteration.TWIN_FACTOR,
    }
    return Build(WMMSE, dtype, tuple(constants.items()), team=min(max(4, 1 << (users - 1).bit_length()), 128))


def _launch(kernel: Kernel, problem: Problem) -> Precoding:
    options, dtype = problem.options, kernel.build.dtype
    precoder, rates, sum_rate, counts, *d = kernel(
        problem.h.shape[0],
        start=problem.start,
        iterations=int(options.iterations),
        stops=options.tol is not None,
        tolerance=float(options.tol or 0),
        wants_d=problem.wants_d,
        h=problem.h,
        gains=problem.gains.to(dtype),
        weights=problem.weights.to(dtype),
        amplitude=problem.amplitude.to(dtype),
        priorities=None if problem.priorities is None else problem.priorities.to(dtype),
        given=problem.given,
    )
    return Precoding(precoder, rates, sum_rate, counts.long(), d[0] if d else precoder.new_empty((len(rates), 0)))


def check_wmmse(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    constants = dict(kernel.build.constants)
    users, antennas = int(constants["USERS"]), int(constants["ANTENNAS"])
    problems = CHECKED_PROBLEMS if users * antennas <= 256 else 2
    h = check_values(kernel, problems, users, antennas, is_complex=True) / max(users, antennas) ** 0.5
    gains, weights, priorities = 1.5 + check_values(kernel, 3, problems, users, seed=1).double().tanh() / 2
    options = WmmseOptions(iterations=2, update="bisection" if constants["BISECTIONS"] else "closed_form")
    for start in ("matched", "rzf", "uniform"):
        problem = Problem(h, gains, weights, gains[:, 0], options, True, start, priorities)
        yield from zip(_launch(kernel, problem), solve_in_torch(problem), strict=True)


def _obstacle(problem: Problem) -> str | None:
    _, users, antennas = problem.h.shape
    if min(users, antennas) > MOST_SYSTEM_SIZE or users * antennas > MOST_ENTRIES:
        return (
            f"{users} users with {antennas} antennas is past the kernel's limit "
            f"(min(K, M) <= {MOST_SYSTEM_SIZE}, K M <= {MOST_ENTRIES})"
        )
    if reason := derivative_wanted(problem.h, problem.gains, problem.weights, problem.given):
        return f"{reason} (gradient='analytic' keeps the kernel)"
    return None if problem.h.is_meta or has_values(problem.h) else "torch is tracing or transforming this call"


def solve_flat(problem: Problem, backend: str) -> Precoding:
    """By the kernel where `backend` and the problem allow it."""
    h = problem.h
    if backend == "torch" or problem.options.iterations == 0:  # only the start: nothing to fuse
        return solve_in_torch(problem)
    build = wmmse_build(int(h.shape[1]), int(h.shape[2]), h.dtype.to_real(), problem.options.update)
    kernel = select(build, h.device, backend, check_wmmse, _obstacle(problem))
    return solve_in_torch(problem) if kernel is None else _launch(kernel, problem)
