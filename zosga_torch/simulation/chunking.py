"""What is settled before any work: the device, the backend, and chunks of simulations that fit in memory."""

import math
from typing import NamedTuple

import torch

from zosga_torch.backends import fall_back
from zosga_torch.checks import InputError, KernelUnavailableError
from zosga_torch.settings.compute import Compute, choose_device, choose_dtype, warn_of_cpu
from zosga_torch.settings.schema import RunSettings
from zosga_torch.settings.source import Source
from zosga_torch.settings.start import Start
from zosga_torch.simulation.blueprint import Blueprint, start_of
from zosga_torch.simulation.boxes import Chunk
from zosga_torch.simulation.footprint import bytes_per_simulation
from zosga_torch.simulation.memory import memory_bytes

CPU_CHUNK_BYTES = 2**28
"""Larger chunks are no faster on a CPU."""
CURVE_BYTES_PER_STEP = 64


class FullGpuError(InputError):
    pass


class Chunking(NamedTuple):
    ranges: list[range]
    keeps_links: bool
    """Whether every chunk's fixed links fit in memory at once."""


def fit_chunks(blueprint: Blueprint) -> Chunking:
    settings, compute, (working, lasting) = blueprint.settings, blueprint.compute, bytes_per_simulation(blueprint)
    simulations, host = settings.simulation_range, memory_bytes(torch.device("cpu"))
    curve, is_gpu = CURVE_BYTES_PER_STEP * settings.steps, compute.device.type == "cuda"
    if curve > host / 2:
        raise InputError(f"steps={settings.steps} needs {curve / 1e9:.0f} GB of memory for its curve; lower it")
    memory = memory_bytes(compute.device) if is_gpu else host - curve
    if is_gpu and (needed := lasting * len(simulations) + 2 * working) > memory:
        raise FullGpuError(
            f"the GPU {compute.device} has {memory / 1e6:,.0f} MB free, and simulations={settings.simulations} needs "
            f"{math.ceil(needed / 1e6):,} MB there even in chunks; free it, choose another, or use device=cpu"
        )
    # The host of a GPU holds only the checkpoint and the results.
    if (needed := lasting * len(simulations) + 2 * working * (not is_gpu)) > host - curve:
        raise InputError(
            f"simulations={settings.simulations} needs {math.ceil(needed / 1e8) / 10} GB of memory even in chunks, and "
            f"{(host - curve) // 10**8 / 10} GB is free; lower it or scenario.irs_shape, or split it with shards"
        )
    spare = (memory - lasting * len(simulations)) // 2
    if settings.chunk and min(settings.chunk, len(simulations)) * working > 2 * spare:
        raise InputError(f"chunk={settings.chunk} does not fit in memory; lower it to {max(1, spare // working)}")
    most = max(1, (spare if is_gpu else min(spare, CPU_CHUNK_BYTES)) // working)
    length = settings.chunk or -(-len(simulations) // -(-len(simulations) // most))
    ranges = [simulations[first : first + length] for first in range(0, len(simulations), length)]
    links = 2 * compute.dtype.itemsize * blueprint.source.entries * len(simulations)
    return Chunking(
        ranges, len(ranges) == 1 or links < (spare // 2 if is_gpu else min(spare // 2, 4 * CPU_CHUNK_BYTES))
    )


def check_settings(settings: RunSettings, source: Source, runs_here: bool) -> None:
    """Everything that can be refused without compiling."""
    device = choose_device(settings.device if runs_here and settings.device != "auto" else "cpu")
    blueprint = Blueprint(
        settings, source, start_of(settings, source), Compute(choose_dtype(settings.precision), device, "torch")
    )
    blueprint.vet()
    if runs_here:
        fit_chunks(blueprint.computing(backend="fused"))


def _missing_kernel(blueprint: Blueprint) -> str | None:
    """One throwaway step compiles and checks every kernel that the run will use."""
    try:
        Chunk(blueprint.boxes(range(1))).step()
    except KernelUnavailableError as error:
        return str(error.__cause__ or error)
    return None


def _on_device(blueprint: Blueprint) -> tuple[Blueprint, str | None]:
    """With its backend, and why that is not the fused one. Bad settings and sizes are refused before any compiling."""
    in_torch = blueprint.computing(backend="torch")
    in_torch.vet()
    fit_chunks(blueprint)
    if blueprint.settings.backend == "torch":
        return in_torch, None
    reason = _missing_kernel(blueprint)
    return in_torch if reason else blueprint, reason


def plan(settings: RunSettings, source: Source, start: Start | None, auto_device: str = "cuda") -> Blueprint:
    """`device=auto` always ends up running, on the CPU if need be."""
    device = choose_device(settings.device, auto_device)
    wanted = Blueprint(settings, source, start, Compute(choose_dtype(settings.precision), device, "fused"))
    may_leave, on_cpu = settings.device == "auto" and device.type != "cpu", wanted.computing(device=torch.device("cpu"))
    try:
        blueprint, reason = _on_device(wanted)
    except (RuntimeError, MemoryError, FullGpuError) as error:
        if not may_leave:
            raise
        blueprint, reason = _on_device(on_cpu)
        warn_of_cpu(f"this run fails on {device}: {str(error).partition(chr(10))[0]}")
    # Plain torch launches thousands of tiny operations per step, which the CPU's kernels outrun.
    if reason and may_leave and blueprint.compute.device == device and not _missing_kernel(on_cpu):
        warn_of_cpu(f"the GPU has no kernels: {reason}. device=cuda runs there on torch")
        return on_cpu
    if reason:
        fall_back(reason, settings.backend)
    return blueprint
