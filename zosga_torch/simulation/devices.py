"""Chooses the device and the backend of a run, by trying a step on them before any work."""

import contextlib
import math
import os

import torch

from zosga_torch.backends import fall_back
from zosga_torch.checks import KernelUnavailableError
from zosga_torch.config.compute import Compute, choose_device, choose_dtype, warn_of_cpu
from zosga_torch.config.schema import RunSettings
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.chunking import fit_chunks
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.plan import RunPlan, start_of
from zosga_torch.simulation.start import Start
from zosga_torch.simulation.stepping import LearningSteps, may_replay

SMALL_REPLAYED_STEP = 2**11
"""The link entries for each SIMD lane up to which a CPU ends a step before a GPU ends its shortest."""
SMALL_PYTHON_STEP = 2**18
"""The same for the entries of all simulations, where Python takes each step, and so pays for every launch."""
CORE_LANES = 16
MOST_CORES = 16
"""The bounds were measured on so many."""


def make_plan(settings: RunSettings, source: Source, start: Start | None, auto_device: str = "cuda") -> RunPlan:
    """Return a plan that has been tried. With `device=auto`, a run that is small or fails on the GPU takes the CPU."""
    device = choose_device(settings.device, auto_device)
    wanted = RunPlan(settings, source, start, Compute(choose_dtype(settings.precision), device, "fused"))
    on_cpu = wanted.computing(device=torch.device("cpu"))
    may_leave = settings.device == "auto" and device.type != "cpu"
    if may_leave and (small := _if_quicker_on_cpu(on_cpu)):
        return small
    try:
        plan, missing_kernel = _with_backend(wanted)
    except Exception as error:  # a driver can fail in any way, and so can a class that calls NumPy
        if not may_leave:
            raise
        plan, missing_kernel = _with_backend(on_cpu)
        first_line = str(error).partition("\n")[0]
        warn_of_cpu(f"this run fails on {device}: {first_line}")
    # Plain torch launches thousands of tiny operations per step, which the CPU's kernels outrun.
    if missing_kernel and may_leave and plan.compute.device == device and not _missing_kernel(on_cpu):
        warn_of_cpu(f"the GPU has no kernels: {missing_kernel}. device=cuda runs there on torch")
        return on_cpu
    if missing_kernel:
        fall_back(missing_kernel, settings.backend)
    return plan


def cpu_lanes() -> int:
    """Return how many simulations the CPU takes at once. It counts cores, as a launcher changes the threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return CORE_LANES * min(cores, MOST_CORES)


def _if_quicker_on_cpu(on_cpu: RunPlan) -> RunPlan | None:
    """Return the tried plan for the CPU if a step is too small for a GPU.

    The choice ignores `shards` and `steps`, so that shards and a resumed run give the whole run's bits.
    """
    simulations, entries = on_cpu.settings.simulations, on_cpu.source.entries
    is_small = math.ceil(simulations / cpu_lanes()) * entries <= SMALL_REPLAYED_STEP
    if not is_small and simulations * entries > SMALL_PYTHON_STEP:
        return None
    with contextlib.suppress(Exception):  # a user's class may keep its tensors on the GPU
        if is_small or not may_replay(on_cpu, learns=True):
            plan, missing_kernel = _with_backend(on_cpu)
            return None if missing_kernel else plan
    return None


def check_settings(settings: RunSettings, source: Source, runs_here: bool) -> None:
    """Refuse all that can be refused without compiling, as a sweep does before its first job."""
    device = choose_device(settings.device if runs_here and settings.device != "auto" else "cpu")
    compute = Compute(choose_dtype(settings.precision), device, "torch")
    plan = RunPlan(settings, source, start_of(settings, source), compute)
    plan.check()
    if runs_here:
        fit_chunks(plan.computing(backend="fused"))


def _with_backend(plan: RunPlan) -> tuple[RunPlan, str | None]:
    """Return the plan with a backend that works on its device, and the reason if the kernels do not."""
    in_torch = plan.computing(backend="torch")
    # Bad settings and sizes are refused before any compiling.
    in_torch.check()
    fit_chunks(plan)
    if plan.users_groups and plan.compute.device.type != "cpu":
        _try_users_classes(in_torch)
    if plan.settings.backend == "torch":
        return in_torch, None
    LearningSteps(plan).compile_ahead()
    reason = _missing_kernel(plan)
    return (in_torch, reason) if reason else (plan, None)


def _missing_kernel(plan: RunPlan) -> str | None:
    """Return why a kernel is missing, if one is. One throwaway step compiles and checks all that the run will use."""
    try:
        Chunk(plan.parts(range(1))).step()
    except KernelUnavailableError as error:
        return str(error.__cause__ or error)
    return None


def _try_users_classes(plan: RunPlan) -> None:
    """Call all that a run will call of a user's classes, so that one that cannot work on a GPU fails at once."""
    chunk = Chunk(plan.parts(range(1)))
    chunk.step()
    chunk.parts.network.element.rounded(chunk.learned(), 1)
