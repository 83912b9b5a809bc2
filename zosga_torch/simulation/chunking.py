"""What is settled before any work: the device, the backend, and chunks of simulations that fit in memory."""

import warnings
from typing import NamedTuple

import torch

from zosga_torch.backends import fall_back
from zosga_torch.channel.links import entries_of
from zosga_torch.checks import InputError, KernelUnavailableError
from zosga_torch.settings.compute import Compute, choose_device, choose_dtype
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.chunk import Chunk
from zosga_torch.simulation.memory import memory_bytes

CPU_CHUNK_BYTES = 2**28
"""Larger chunks are no faster on a CPU."""
BLOCK_STEPS = 100
"""The steps whose rates wait on the device before the host reads them."""
CURVE_BYTES_PER_STEP = 64


class Chunking(NamedTuple):
    ranges: list[range]
    keeps_links: bool
    """Whether every chunk's fixed links fit in memory at once."""


def _entries(scenario: Scenario) -> int:
    return entries_of(scenario.users, scenario.antennas, scenario.elements)


def _bytes_per_simulation(settings: RunSettings, scenario: Scenario, compute: Compute) -> tuple[int, int]:
    """Generous estimates of what a chunk needs while it steps, and of what stays until the end."""
    probe, real = Chunk(settings, scenario, compute._replace(backend="torch"), range(1)), compute.dtype.itemsize
    size, asked = probe.start.shape[-1], max(len(probe.method.ask()), 5)
    users, elements, matrix = scenario.users, scenario.elements, scenario.users * max(scenario.users, scenario.antennas)
    working = (
        real * (8 * _entries(scenario) + asked * (2 * size + 4 * elements + 12 * matrix))
        + (2 * real * (3 + users) + 16) * BLOCK_STEPS
    )
    if compute.backend == "torch" or settings.scenario["kind"] == "custom":
        working += 48 * _entries(scenario) + 4 * real * asked * users * elements + 256 * matrix
    if not all(getattr(probe.method, name).numel() for name in probe.method.state):  # it grows with the first step
        probe.step()
    state = sum(getattr(probe.method, name).nbytes for name in probe.method.state)
    return working, 3 * state + real * ((5 + asked) * size + 6 * elements + 6 * matrix) + 16 * (users + 6)


def fit_chunks(settings: RunSettings, scenario: Scenario, compute: Compute) -> Chunking:
    working, lasting = _bytes_per_simulation(settings, scenario, compute)
    simulations, host = settings.simulation_range, memory_bytes(torch.device("cpu"))
    curve, is_gpu = CURVE_BYTES_PER_STEP * settings.steps, compute.device.type == "cuda"
    if curve > host / 2:
        raise InputError(f"steps={settings.steps} needs {curve / 1e9:.0f} GB of memory for its curve; lower it")
    memory = memory_bytes(compute.device) if is_gpu else host - curve
    # The host of a GPU holds only the checkpoint and the results.
    for needed, free in (
        (lasting * len(simulations) + 2 * working, memory),
        (lasting * len(simulations), host - curve),
    ):
        if needed > free:
            raise InputError(
                f"simulations={settings.simulations} needs {needed / 1e9:.1f} GB of memory even in chunks, and "
                f"{free / 1e9:.1f} GB is free; lower it or scenario.irs_shape, or split it with shards"
            )
    spare = (memory - lasting * len(simulations)) // 2
    if settings.chunk and min(settings.chunk, len(simulations)) * working > 2 * spare:
        raise InputError(f"chunk={settings.chunk} does not fit in memory; lower it to {max(1, spare // working)}")
    most = max(1, (spare if is_gpu else min(spare, CPU_CHUNK_BYTES)) // working)
    length = settings.chunk or -(-len(simulations) // -(-len(simulations) // most))
    ranges = [simulations[first : first + length] for first in range(0, len(simulations), length)]
    links = 2 * compute.dtype.itemsize * _entries(scenario) * len(simulations)
    return Chunking(
        ranges, len(ranges) == 1 or links < (spare // 2 if is_gpu else min(spare // 2, 4 * CPU_CHUNK_BYTES))
    )


def check_settings(settings: RunSettings, scenario: Scenario, runs_here: bool) -> None:
    """Everything that can be refused without compiling."""
    dtype = choose_dtype(settings.precision)
    if runs_here:
        fit_chunks(
            settings,
            scenario,
            Compute(dtype, choose_device("cpu" if settings.device == "auto" else settings.device), "fused"),
        )
    else:
        Chunk(settings, scenario, Compute(dtype, torch.device("cpu"), "torch"), range(1))


def _missing_kernel(settings: RunSettings, scenario: Scenario, compute: Compute) -> str | None:
    """One throwaway step compiles and checks every kernel that the run will use."""
    try:
        Chunk(settings, scenario, compute, range(1)).step()
    except KernelUnavailableError as error:
        return str(error.__cause__ or error)
    return None


def choose_compute(settings: RunSettings, scenario: Scenario, auto_device: str = "auto") -> Compute:
    device = choose_device(auto_device if settings.device == "auto" else settings.device)
    fused = Compute(choose_dtype(settings.precision), device, "fused")
    fit_chunks(settings, scenario, fused)  # refuses bad settings and sizes before anything compiles
    if settings.backend != "torch":
        if (reason := _missing_kernel(settings, scenario, fused)) is None:
            return fused
        # Plain torch launches thousands of tiny operations per step, which the CPU's kernels outrun.
        on_cpu = fused._replace(device=torch.device("cpu"))
        if settings.device == "auto" and device != on_cpu.device and not _missing_kernel(settings, scenario, on_cpu):
            message = f"device=auto uses the CPU, as the GPU has no kernels: {reason}. device=cuda runs there on torch"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return on_cpu
        fall_back(reason, settings.backend)
    return fused._replace(backend="torch")
