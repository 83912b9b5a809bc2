"""How much memory one simulation takes."""

import weakref
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zosga_torch.channel.streams import Purpose
from zosga_torch.clock import Clock
from zosga_torch.simulation.blueprint import Blueprint
from zosga_torch.simulation.boxes import Chunk
from zosga_torch.simulation.fused import DRAWS_AT_ONCE
from zosga_torch.surface.catalogue import ROUNDING_BITS

BLOCK_STEPS = 100
"""The steps whose rates wait on the device before the host reads them."""
SCORED = 2 + len(ROUNDING_BITS)
HIDDEN_COPIES = 2
"""Inside its operations, and for a backward pass, torch takes about as much again as can be seen."""


class PeakBytes(TorchFunctionMode):
    """The most that the results of torch's functions held at one time."""

    def __init__(self) -> None:
        super().__init__()
        self.peak, self._alive = 0, weakref.WeakKeyDictionary[Any, int]()

    def note(self, value: Any) -> Any:
        for tensor in value if isinstance(value, tuple | list) else [value]:
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                self._alive[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self._alive.values()))
        return value

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return self.note(function(*arguments, **keywords or {}))


def _measured(blueprint: Blueprint, settings: int) -> int:
    """What a user's class does inside is not known, so it is tried on one simulation, and on two."""
    peaks = []
    for count in (1, 2):
        boxes = blueprint.boxes(range(count))
        c = boxes.network.start_coefficients.repeat(settings, 1, 1)
        with PeakBytes() as counter:
            realization = boxes.network.realize(Purpose.LEARNING, Clock(0))
            h = realization.of_whole(c)
            if "objective" in blueprint.users_groups:
                boxes.objective.rates(h), boxes.objective.solve(h[0])
        peaks.append(counter.peak)
    return HIDDEN_COPIES * max(0, peaks[1] - peaks[0])


def bytes_per_simulation(blueprint: Blueprint) -> tuple[int, int]:
    """Generous estimates of what a chunk needs while it steps, and of what stays until the end."""
    source, real = blueprint.source, blueprint.compute.dtype.itemsize
    in_torch = blueprint.computing(backend="torch")
    probe = Chunk(in_torch.boxes(range(1)))
    size, asked = probe.boxes.network.start.shape[-1], max(probe.boxes.settings_per_step(probe.state), SCORED)
    rows, element, bands = source.rows, probe.boxes.network.element, source.subcarriers
    elements, matrix = source.elements * element.width, bands * rows * max(rows, source.columns)
    per_band = source.elements * element.cell * bands * (1 + element.reaches_behind)
    entries = source.entries * element.cell
    working = real * (8 * entries + asked * (2 * size + 2 * elements + 2 * per_band + 12 * matrix))
    has_own_rows = element.radiates or source.traits.bounces  # H_r is changed for each setting
    working += asked * real * (6 * elements * (element.width > 1) + 4 * rows * per_band * has_own_rows)
    working += (2 * real * (3 + source.users) + 16) * BLOCK_STEPS + real * SCORED * DRAWS_AT_ONCE * (bands - 1)
    if blueprint.compute.backend == "torch" or "scenario" in blueprint.users_groups:
        systems = 1 if probe.boxes.objective.downlink.serving is None else source.users
        working += 48 * entries + 4 * real * asked * rows * per_band + 256 * matrix * systems
    if {"scenario", "objective"} & set(blueprint.users_groups):
        working += _measured(in_torch, asked)
    if not all(tensor.numel() for tensor in probe.state.values()):  # it grows with the first step
        probe.step()
    state = sum(tensor.nbytes for tensor in probe.state.values())
    results = 16 * (source.users + bands + 5)
    return working, 3 * state + real * ((5 + asked) * size + 6 * elements + 6 * matrix) + results
