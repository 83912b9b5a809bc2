"""How much memory one simulation takes, and how a run is split into chunks that fit."""

import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.compute import memory_bytes
from zosga_torch.plugins import is_ours
from zosga_torch.simulation.parts import Chunk, Parts
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.simulation.stepping import DRAWS_AT_ONCE
from zosga_torch.surface.catalogue import ROUNDING_BITS

BLOCK_STEPS = 100
"""The steps whose rates wait on the device before the host reads them."""
SCORED = 2 + len(ROUNDING_BITS)
"""The settings that are scored at once."""
HIDDEN_COPIES = 2
"""Inside its operations, and for a backward pass, torch takes about as much again as can be seen."""


class PeakBytes(TorchFunctionMode):
    """Counts the most memory that the results of torch's functions held at one time."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._alive = weakref.WeakKeyDictionary[Any, int]()

    def note(self, value: Any) -> Any:
        for tensor in value if isinstance(value, tuple | list) else [value]:
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                self._alive[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self._alive.values()))
        return value

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return self.note(function(*arguments, **keywords or {}))


def _measured_bytes(plan: RunPlan, settings: int) -> int:
    """Return what a user's classes take for one simulation, by trying them on one, and on two."""
    peaks = []
    for count in (1, 2):
        parts = plan.parts(range(count))
        c = parts.network.start_coefficients.repeat(settings, 1, 1)
        with PeakBytes() as counter:
            links = parts.network.realize(Purpose.LEARNING, 0)
            h = parts.network.effective_of_all(links, c)
            if "objective" in plan.users_groups:
                parts.objective.evaluate(h, parts.downlink)
                parts.objective.solve(h[0], parts.downlink)
        peaks.append(counter.peak)
    return HIDDEN_COPIES * max(0, peaks[1] - peaks[0])


def _settings_per_step(parts: Parts) -> int:
    if not is_ours(type(parts.method)):  # it may ask for the exact gradient
        parts.method.context.links = parts.network.realize(Purpose.LEARNING, 0)
    return len(parts.method.ask())


def bytes_per_simulation(plan: RunPlan) -> tuple[int, int]:
    """Return generous estimates of what a simulation needs while its chunk steps, and of what stays until the end."""
    source = plan.source
    real = plan.compute.dtype.itemsize
    in_torch = plan.computing(backend="torch").for_trial
    chunk = Chunk(in_torch.parts(range(1)))
    network = chunk.parts.network
    element = network.element

    # The numbers of entries of θ, c, the links, H, and of c over all subcarriers and sides.
    theta = network.start.shape[-1]
    c = source.elements * network.width
    links = source.entries * element.group_size
    h = source.subcarriers * source.rows * max(source.rows, source.columns)
    wide_c = source.elements * element.group_size * source.subcarriers * (2 if element.reaches_behind else 1)
    settings = max(_settings_per_step(chunk.parts), SCORED)

    working = real * (8 * links + settings * (2 * theta + 2 * c + 2 * wide_c + 12 * h))
    working += real * chunk.parts.deployment.working_entries
    if source.ageing is not None:  # each time has a draw, and its mixture with the others
        working += real * 6 * (settings + 1) * source.entries
    if source.pilot_variances is not None and chunk.parts.deployment.needs_links:
        working += real * 8 * source.subcarriers * source.rows * source.columns * source.elements
    if network.width > 1:
        working += settings * real * 6 * c
    if network.amplifier or source.traits.bounces:  # H_r is changed for each setting
        working += settings * real * 4 * source.rows * wide_c
    working += (2 * real * (3 + source.users) + 16) * BLOCK_STEPS
    working += real * SCORED * DRAWS_AT_ONCE * (source.subcarriers - 1)
    if plan.compute.backend == "torch" or "scenario" in plan.users_groups:
        systems = 1 if chunk.parts.downlink.serving is None else source.users
        working += 48 * links + 4 * real * settings * source.rows * wide_c + 256 * h * systems
    if {"scenario", "objective"} & set(plan.users_groups) or network.has_users_effective:
        working += _measured_bytes(in_torch, settings)

    if not all(tensor.numel() for tensor in chunk.state.values()):  # it grows with the first step
        chunk.trial_step()
    state = sum(tensor.nbytes for tensor in chunk.state.values())
    results = 16 * (source.users + source.subcarriers + 5)
    return working, 3 * state + real * ((5 + settings) * theta + 6 * c + 6 * h) + results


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
