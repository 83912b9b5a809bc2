"""Knows a user's classes by what they compute, so that a resume does not splice two models."""

import contextlib
import hashlib
import random
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise
from zosga_torch.channel.black_box import fixed_phasors
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.keys import Tree
from zosga_torch.simulation.blueprint import Blueprint
from zosga_torch.simulation.boxes import Chunk
from zosga_torch.simulation.sketches import differing_group
from zosga_torch.surface.catalogue import ROUNDING_BITS

MOST_SIMULATIONS, MOST_ENTRIES = 64, 2**19
PERIODS = 2**10 * 3**2 * 5**4 * 7
"""What a method does every so many steps, it is likely to do here."""
STEPS = (0, 1, 2, 10, 100, 1000, 10_000, PERIODS - 1, PERIODS)
TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-3}
CURVE_STEPS, CURVE_TOLERANCE = 3, 1e-3


def _few(blueprint: Blueprint) -> range:
    return range(
        int(np.clip(MOST_ENTRIES // (blueprint.source.entries + blueprint.source.elements**2), 2, MOST_SIMULATIONS))
    )


def _scenario(blueprint: Blueprint) -> Iterator[Tensor]:
    streams = blueprint.streams(_few(blueprint))
    channel, c = blueprint.source.channel(streams), fixed_phasors(streams, 2, blueprint.source.elements)
    for step in range(2):
        h, other = channel.effective(channel.links(Purpose.LEARNING, Clock(step)), c)
        yield from (h + other, h - other)
    yield torch.tensor(list(blueprint.source.surfaces.values()))


def _amplitude(blueprint: Blueprint) -> Iterator[Tensor]:
    network = replace(blueprint, start=None).boxes(_few(blueprint)).network
    element, start = network.element, network.start
    yield from (torch.tensor([float(value or 0) for value in vars(p).values()]) for p in element.parameters)
    parts = zip(element.parameters, fixed_noise(start).erf().chunk(len(element.parameters), -1), strict=True)
    theta = torch.cat([p.lower + (p.upper - p.lower) * (1 + part) / 2 for p, part in parts], -1)
    yield from (start, element.coefficients(theta), element.derivative(theta))
    yield from (element.rounded(theta, bits) for bits in ROUNDING_BITS)


def _objective(blueprint: Blueprint) -> Iterator[Tensor]:
    boxes = replace(blueprint, start=None).boxes(_few(blueprint))
    h = boxes.network.realize(Purpose.LEARNING, Clock(0)).of_whole(boxes.network.start_coefficients[None])[0]
    yield from (boxes.objective.rates(h * gain) for gain in (1, 3))


def _method(blueprint: Blueprint) -> Iterator[Tensor]:
    chunk = Chunk(replace(blueprint, start=None).boxes(range(2)))
    for step in STEPS:
        with contextlib.suppress(LookupError) if step > chunk.steps else contextlib.nullcontext():  # a schedule may end
            chunk.steps = step
            chunk.step()
        yield from chunk.snapshot().values()
    yield from (chunk.learned(), torch.tensor(chunk.boxes.method.learning_steps or -1))


TRIALS: dict[str, Callable[[Blueprint], Iterator[Tensor]]] = {
    "scenario": _scenario,
    "amplitude": _amplitude,
    "objective": _objective,
    "method": _method,
}


def _sketch(tensor: Tensor) -> list[float]:
    """Its length, and two projections that are about as large."""
    values = tensor.detach().cpu().to(torch.complex128).flatten().nan_to_num(0, 0, 0)
    projection = (values * fixed_noise(values, seed=1)).sum()
    return [float(values.norm()), float(projection.real), float(projection.imag)]


def _of_group(blueprint: Blueprint, group: str) -> Tree | None:
    """None for a class that does not compute the same twice. Its own tensors may tie it to the run's precision."""
    for compute in (Compute(torch.float64, torch.device("cpu"), "torch"), blueprint.compute):
        with contextlib.suppress(Exception):  # what fails in the run too is reported there
            tried = replace(blueprint, compute=compute)
            first, second = ([_sketch(tensor) for tensor in TRIALS[group](tried)] for _ in range(2))
            prints = [{group: {"tolerance": TOLERANCES[compute.dtype], "sketches": each}} for each in (first, second)]
            return None if differing_group(*prints) else prints[0][group]
    return None


@contextlib.contextmanager
def _generators_kept() -> Iterator[None]:
    """A class that draws from them must give the same run with a folder as without."""
    states = np.random.get_state(), random.getstate()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])


def fingerprint_of(blueprint: Blueprint) -> Tree:
    with _generators_kept():
        prints: Tree = {group: found for group in blueprint.users_groups if (found := _of_group(blueprint, group))}
    if blueprint.start is not None:
        prints["start"] = hashlib.sha256(blueprint.start.values.contiguous().numpy().data).hexdigest()
    return prints


def _begins_alike(blueprint: Blueprint, ranges: list[range], curve: np.ndarray) -> bool:
    totals = np.zeros(len(curve))
    with _generators_kept():
        for chunk in (Chunk(blueprint.boxes(simulations)) for simulations in ranges):
            totals += [float(chunk.step()[:, 0].double().sum()) for _ in curve]
    return np.allclose(totals / sum(map(len, ranges)), curve, rtol=CURVE_TOLERANCE, atol=0)


def require_same_classes(
    blueprint: Blueprint, ours: Tree, stored: Tree | None, ranges: list[range], curve: np.ndarray
) -> None:
    """The first two releases stored no fingerprint. Their first steps are taken again, and held to their `curve`."""
    groups = blueprint.users_groups
    if stored is not None:
        found = differing_group({group: stored[group] for group in groups if group in stored}, ours)
    else:
        is_repeatable = groups and ours.keys() >= set(groups)
        found = (
            " or ".join(groups) if is_repeatable and not _begins_alike(blueprint, ranges, curve[:CURVE_STEPS]) else None
        )
    if found:
        raise InputError(
            f"the {found} computes other numbers than the one that this run began with; give the same class with the "
            "same arguments, or start a new run"
        )
