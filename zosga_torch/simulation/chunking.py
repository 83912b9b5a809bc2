"""Splits a run's simulations into chunks that fit in memory."""

import math
from typing import NamedTuple

import torch

from zosga_torch.checks import InputError
from zosga_torch.memory import memory_bytes
from zosga_torch.simulation.footprint import bytes_per_simulation
from zosga_torch.simulation.plan import RunPlan

CPU_CHUNK_BYTES = 2**28
"""Larger chunks are no faster on a CPU."""
CURVE_BYTES_PER_STEP = 64


class Chunking(NamedTuple):
    """How a run's simulations are split."""

    ranges: list[range]
    """The simulations of each chunk."""
    keeps_links: bool
    """Whether every chunk's fixed links fit in memory at once."""


def fit_chunks(plan: RunPlan) -> Chunking:
    """Return chunks of about equal length, or those of the setting `chunk`. Refuse a run that cannot fit."""
    settings = plan.settings
    simulations = settings.simulation_range
    count = len(simulations)
    is_gpu = plan.compute.device.type == "cuda"
    # A simulation needs `working` bytes while its chunk steps, and `lasting` bytes throughout.
    working, lasting = bytes_per_simulation(plan)
    available = _free_bytes(plan, working, lasting * count) - lasting * count
    # The estimates are rough, so our own choice takes half of that for a chunk, and a quarter for kept links.
    spare = available // 2

    if settings.chunk:
        length = settings.chunk
        if min(length, count) * working > available:
            raise InputError(f"chunk={length} does not fit in memory; lower it to {max(1, spare // working)}")
    else:
        chunk_bytes = spare if is_gpu else min(spare, CPU_CHUNK_BYTES)
        chunks = math.ceil(count / max(1, chunk_bytes // working))
        length = math.ceil(count / chunks)
    ranges = [simulations[first : first + length] for first in range(0, count, length)]

    link_bytes = 2 * plan.compute.dtype.itemsize * plan.source.entries * count
    room_for_links = available // 4 if is_gpu else min(available // 4, 4 * CPU_CHUNK_BYTES)
    return Chunking(ranges, keeps_links=len(ranges) == 1 or link_bytes < room_for_links)


def _free_bytes(plan: RunPlan, working: int, all_lasting: int) -> int:
    """Return the free memory of the run's device. Refuse the run if even chunks of one simulation would not fit."""
    settings = plan.settings
    device = plan.compute.device
    on_host = memory_bytes(torch.device("cpu"))
    curve = CURVE_BYTES_PER_STEP * settings.steps
    if curve > on_host / 2:
        raise InputError(f"steps={settings.steps} needs {curve / 1e9:.0f} GB of memory for its curve; lower it")
    on_host -= curve

    on_device = on_host
    needed = all_lasting + 2 * working
    if device.type == "cuda":
        on_device = memory_bytes(device)
        if needed > on_device:
            raise InputError(
                f"the GPU {device} has {on_device / 1e6:,.0f} MB free, and simulations={settings.simulations} needs "
                f"{math.ceil(needed / 1e6):,} MB there even in chunks; free it, choose another, or use device=cpu"
            )
        needed = all_lasting  # the host holds only the checkpoint and the results
    if needed > on_host:
        raise InputError(
            f"simulations={settings.simulations} needs {math.ceil(needed / 1e8) / 10} GB of memory even in chunks, and "
            f"{on_host // 10**8 / 10} GB is free; lower it or scenario.irs_shape, or split it with shards"
        )
    return on_device
