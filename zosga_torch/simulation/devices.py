"""`make_plan`: it chooses a run's device, backend and chunks, by trying a step on them before any work."""

import contextlib
import math
import os
from typing import NamedTuple

import torch

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.compute import Compute, choose_device, choose_dtype, fall_back, warn_of_cpu
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.chunking import Chunking, fit_chunks
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.plan import RunPlan, Start
from zosga_torch.simulation.stepping import compile_ahead, may_replay
from zosga_torch.simulation.trials import call_users_classes

SMALL_REPLAYED_STEP = 2**11
"""The link entries for each SIMD lane up to which a CPU ends a step before a GPU ends its shortest."""
SMALL_PYTHON_STEP = 2**18
"""The same for the entries of all simulations, where Python takes each step, and so pays for every launch."""
CORE_LANES = 16
MOST_CORES = 16
"""The bounds were measured on so many."""


class TriedPlan(NamedTuple):
    """A plan that works on its device."""

    plan: RunPlan
    chunking: Chunking
    missing_kernel: str | None = None
    """Why it computes in plain torch, unless that was asked for."""


def make_plan(settings: RunSettings, source: Source, start: Start | None, auto_device: str = "cuda") -> TriedPlan:
    """Return a plan that has been tried, and its chunks."""
    device = choose_device(settings.device, auto_device)
    plan = RunPlan(settings, source, start, Compute(choose_dtype(settings.precision), device, "fused"))
    has_choice = settings.device == "auto" and device.type != "cpu"
    tried = _on_the_better_device(plan) if has_choice else _tried(plan)
    if tried.missing_kernel:
        fall_back(tried.missing_kernel, settings.backend)
    return tried


def _on_the_better_device(on_gpu: RunPlan) -> TriedPlan:
    """Take the GPU, unless a step is too small for it, fails there, or has kernels only on the CPU."""
    on_cpu = on_gpu.computing(device=torch.device("cpu"))
    if small := _if_quicker_on_cpu(on_cpu):
        return small
    try:
        tried = _tried(on_gpu)
    except Exception as error:  # a driver can fail in any way, and so can a class that calls NumPy
        tried = _tried(on_cpu)
        warn_of_cpu(f"this run fails on {on_gpu.compute.device}: " + str(error).partition("\n")[0])
        return tried
    # Plain torch launches thousands of tiny operations per step, which the CPU's kernels outrun.
    if tried.missing_kernel and not _missing_kernel(on_cpu):
        warn_of_cpu(f"the GPU has no kernels: {tried.missing_kernel}. device=cuda runs there on torch")
        return _tried(on_cpu)
    return tried


def cpu_lanes() -> int:
    """Return how many simulations the CPU takes at once. It counts cores, as a launcher changes the threads."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return CORE_LANES * min(cores, MOST_CORES)


def _if_quicker_on_cpu(on_cpu: RunPlan) -> TriedPlan | None:
    """Return the tried plan for the CPU if a step is too small for a GPU.

    The choice ignores `shards` and `steps`, so that shards and a resumed run give the whole run's bits.
    """
    simulations, entries = on_cpu.settings.simulations, on_cpu.source.entries
    is_small = math.ceil(simulations / cpu_lanes()) * entries <= SMALL_REPLAYED_STEP
    if not is_small and simulations * entries > SMALL_PYTHON_STEP:
        return None
    with contextlib.suppress(Exception):  # a user's class may keep its tensors on the GPU
        if is_small or not may_replay(on_cpu, learns=True):
            tried = _tried(on_cpu)
            return None if tried.missing_kernel else tried
    return None


def _tried(plan: RunPlan) -> TriedPlan:
    """Return the plan with a backend that works on its device. Bad settings and sizes are refused before compiling."""
    in_torch = plan.computing(backend="torch")
    in_torch.check()
    wanted = in_torch if plan.settings.backend == "torch" else plan
    chunking = fit_chunks(wanted)
    if plan.users_groups and plan.compute.device.type != "cpu":
        call_users_classes(in_torch)
    if wanted is in_torch:
        return TriedPlan(in_torch, chunking)
    if plan.compute.device.type == "cuda" and not plan.users_groups:
        compile_ahead(plan)
    reason = _missing_kernel(plan)
    return TriedPlan(in_torch, fit_chunks(in_torch), reason) if reason else TriedPlan(plan, chunking)


def _missing_kernel(plan: RunPlan) -> str | None:
    """Return why a kernel is missing, if one is. One throwaway step compiles and checks all that the run will use."""
    try:
        Chunk(plan.for_trial.parts(range(1))).trial_step()
    except KernelUnavailableError as error:
        return str(error.__cause__ or error)
    return None


def check_settings(settings: RunSettings, source: Source, start: Start | None, runs_here: bool) -> None:
    """Refuse all that can be refused without compiling, as a sweep does before its first job."""
    device = choose_device(settings.device if runs_here and settings.device != "auto" else "cpu")
    compute = Compute(choose_dtype(settings.precision), device, "torch")
    plan = RunPlan(settings, source, start, compute)
    plan.check()
    if runs_here:
        fit_chunks(plan.computing(backend="fused"))
