"""What a run finds out about a user's classes, by taking a few steps with them on a few simulations.

Does a method depend on more than its own simulation's `state`? And are these the classes that a stored run began with?
A *fingerprint* answers that, from what they compute.
"""

import contextlib
import hashlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise
from zosga_torch.channel.model import Channel
from zosga_torch.channel.streams import Purpose
from zosga_torch.channel.traits import fixed_phasors
from zosga_torch.checks import InputError
from zosga_torch.compute import Compute
from zosga_torch.methods.method import state_names
from zosga_torch.objectives.beams import nulling_start
from zosga_torch.objectives.objective import is_searched
from zosga_torch.objectives.precoder_search import UsersGoal
from zosga_torch.plugins import Tree
from zosga_torch.replay.replay import COMPARED_PROBLEMS
from zosga_torch.replay.side_effects import SideEffectError, generators_kept
from zosga_torch.simulation.output import differing_group
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.plan import RunPlan
from zosga_torch.surface.catalogue import ROUNDING_BITS
from zosga_torch.surface.network import Network

STEPS_BEFORE_RESUMING = 7
MOST_STEPS_BEFORE_RESUMING = 1000
STEPS_AFTER_RESUMING = 130
STEPS_IN_TWO_BATCHES = 3
LEAST_DIFFERENCE = 1e-2
"""As a share of the change of θ. Less is taken for rounding."""


def _stepped(
    plan: RunPlan, simulations: range, steps: int, state_of: Chunk | None = None
) -> tuple[Chunk, list[Tensor]]:
    """Take steps with new parts, from the start or from another chunk's state. Also return all that they showed."""
    with generators_kept():
        chunk = Chunk(plan.for_trial.parts(simulations))
        if state_of is not None:
            chunk.state, chunk.steps = state_of.snapshot(), state_of.steps
        return chunk, _continued(chunk, steps)


def _continued(chunk: Chunk, steps: int) -> list[Tensor]:
    with generators_kept():
        metrics = [chunk.trial_step() for _ in range(steps)]
        return [x.nan_to_num() for x in (*metrics, *chunk.snapshot().values(), chunk.learned())]


def is_state_complete(plan: RunPlan, steps: int, before: int | None = None) -> bool:
    """Tell whether a new method, given an old one's state after the steps `before`, takes the same next `steps`."""
    first_steps = before or min(STEPS_BEFORE_RESUMING, plan.settings.steps // 2)
    steps = min(steps, plan.settings.steps - first_steps)  # a schedule may end with the run
    old, _ = _stepped(plan, range(2), first_steps)
    _, resumed = _stepped(plan, range(2), steps, state_of=old)
    expected = _continued(old, steps)
    if all(map(torch.equal, resumed, expected)):
        return True
    # A class with a generator of its own differs from itself, and the trial then shows nothing.
    again, _ = _stepped(plan, range(2), first_steps)
    return not all(map(torch.equal, _continued(again, steps), expected))


def require_complete_state(plan: RunPlan, steps_done: int) -> None:
    """Refuse to resume a user's method that would go on otherwise than if it had never stopped."""
    before = min(steps_done, MOST_STEPS_BEFORE_RESUMING)
    if plan.has_users_method and not is_state_complete(plan, STEPS_AFTER_RESUMING, before):
        raise InputError(
            f"{type(plan.sample.method).__name__} cannot be resumed: its steps depend on something that is not in its "
            "state, such as a momentum or a library's optimiser, and the checkpoint lacks that. Keep each such tensor "
            "in an attribute, list it in state, and start a new run; or start one from its result, with start=FOLDER"
        )


def warn_of_mixed_simulations(plan: RunPlan) -> None:
    """Warn if a user's method learns something else in one simulation when that has other neighbours in its batch."""
    if not plan.has_users_method:
        return
    changes = []
    for simulations, row in ((range(3), 2), (range(2, 4), 0)):
        chunk, _ = _stepped(plan, simulations, 0)
        start = chunk.state["theta"][row].clone()
        _continued(chunk, min(STEPS_IN_TWO_BATCHES, plan.settings.steps))
        changes.append(chunk.state["theta"][row].detach() - start)
    rounding = 64 * torch.finfo(start.dtype).eps * start.abs().max()
    if (changes[0] - changes[1]).abs().median() > LEAST_DIFFERENCE * changes[0].abs().median() + rounding:
        warnings.warn(
            f"what {type(chunk.parts.method).__name__} learns in one simulation depends on the rest of its batch, so "
            "chunk and shards change the result; give each reduction a dim, as in g.norm(dim=-1, keepdim=True), and "
            "take random numbers from self.normal()",
            stacklevel=2,
        )


def require_shared_constants(plan: RunPlan) -> None:
    """Refuse to record a method with a tensor outside its state that differs between simulations."""
    if not plan.has_users_method:
        return
    method = plan.parts(range(COMPARED_PROBLEMS)).method
    for name, value in vars(method).items():
        own = getattr(plan.sample.method, name, None)
        if name in state_names(method) or not (isinstance(value, Tensor) and isinstance(own, Tensor)):
            continue
        if own.shape != value.shape and (value.shape[1:] != own.shape[1:] or (value != own).any()):
            raise SideEffectError(
                f"{type(method).__name__} is traceable, but self.{name} differs between simulations; list it in state"
            )


def call_users_classes(plan: RunPlan) -> None:
    """Call all that a run will call of a user's classes, so that one that cannot work on a GPU fails at once."""
    chunk, _ = _stepped(plan, range(1), 1)
    chunk.parts.network.element.rounded(chunk.learned(), 1)


MOST_SIMULATIONS = 64
TRIED_ENTRIES = 2**19
PERIODS = 2**10 * 3**2 * 5**4 * 7
"""What a method does every so many steps, it is likely to do here."""
STEPS = (0, 1, 2, 10, 100, 1000, 10_000, PERIODS - 1, PERIODS)
TOLERANCES = {torch.float64: 1e-6, torch.float32: 1e-3}
CURVE_STEPS = 3
CURVE_TOLERANCE = 1e-3


def _few_simulations(plan: RunPlan) -> range:
    entries = plan.source.entries + plan.source.elements**2
    return range(int(np.clip(TRIED_ENTRIES // entries, 2, MOST_SIMULATIONS)))


def _first_channels(network: Network) -> Tensor:
    return network.effective_of_all(network.realize(Purpose.LEARNING, 0), network.start_coefficients[None])[0]


def _try_scenario(plan: RunPlan) -> Iterator[Tensor]:
    streams = plan.streams(_few_simulations(plan))
    channel = Channel(plan.source.model, streams)
    c = fixed_phasors(streams, 2, plan.source.elements)
    for step in range(2):
        h, other = channel.realize(Purpose.LEARNING, step).effective(c)
        yield h + other
        yield h - other
    yield torch.tensor(list(plan.source.surfaces.values()), device="cpu")


def _try_surface(plan: RunPlan) -> Iterator[Tensor]:
    network = replace(plan, start=None).parts(_few_simulations(plan)).network
    element = network.element
    for parameter in element.parameters:
        yield torch.tensor([float(value or 0) for value in vars(parameter).values()], device="cpu")
    kinds = zip(element.parameters, fixed_noise(network.start).erf().chunk(len(element.parameters), -1), strict=True)
    theta = torch.cat([p.lower + (p.upper - p.lower) * (1 + part) / 2 for p, part in kinds], -1)
    yield network.start
    yield element.coefficients(theta)
    yield element.derivative(theta)
    for bits in ROUNDING_BITS:
        yield element.rounded(theta, bits)
    if network.has_users_effective:
        yield _first_channels(network)


def _try_objective(plan: RunPlan) -> Iterator[Tensor]:
    parts = replace(plan, start=None).parts(_few_simulations(plan))
    h = _first_channels(parts.network)
    for gain in (1, 3):
        if is_searched(parts.objective):  # where a search ends depends on the machine's rounding
            yield from UsersGoal(parts.objective, parts.downlink).terms(h * gain, nulling_start(h, parts.downlink))
        else:
            yield parts.objective.evaluate(h * gain, parts.downlink)


def _try_method(plan: RunPlan) -> Iterator[Tensor]:
    chunk = Chunk(replace(plan, start=None).for_trial.parts(range(2)))
    for step in STEPS:
        is_jump = step > chunk.steps
        with contextlib.suppress(LookupError) if is_jump else contextlib.nullcontext():  # a schedule may end
            chunk.steps = step
            chunk.trial_step()
        yield from chunk.snapshot().values()
    yield chunk.parts.network.whole_setting(chunk.method().result())
    yield torch.tensor(chunk.parts.method.learning_steps or -1, device="cpu")


TRIALS: dict[str, Callable[[RunPlan], Iterator[Tensor]]] = {
    "scenario": _try_scenario,
    "surface": _try_surface,
    "objective": _try_objective,
    "method": _try_method,
}
"""What is computed of each group's class. Stored fingerprints depend on it."""


def _projections(tensor: Tensor) -> list[float]:
    """Return a tensor's norm, and two random projections that are about as large."""
    values = tensor.detach().cpu().to(torch.complex128).flatten().nan_to_num(0, 0, 0)
    projection = (values * fixed_noise(values, seed=1)).sum()
    return [float(values.norm()), float(projection.real), float(projection.imag)]


def _of_group(plan: RunPlan, group: str) -> Tree | None:
    """Return one class's fingerprint, or None if it does not compute the same twice."""

    def trial(compute: Compute) -> Tree:
        projections = [_projections(tensor) for tensor in TRIALS[group](replace(plan, compute=compute))]
        return {"tolerance": TOLERANCES[compute.dtype], "sketches": projections}

    # Its own tensors may tie it to the run's precision or device.
    for compute in (Compute(torch.float64, torch.device("cpu"), "torch"), plan.compute):
        with contextlib.suppress(Exception):  # what fails in the run too is reported there
            first = trial(compute)
            return None if differing_group({group: first}, {group: trial(compute)}) else first
    return None


def fingerprint_of(plan: RunPlan) -> Tree:
    with generators_kept():
        found = {group: _of_group(plan, group) for group in plan.users_groups}
    fingerprint: Tree = {group: own for group, own in found.items() if own}
    if plan.start is not None:
        fingerprint["start"] = hashlib.sha256(plan.start.values.contiguous().numpy().data).hexdigest()
    return fingerprint


def _begins_alike(plan: RunPlan, ranges: list[range], curve: np.ndarray) -> bool:
    totals = np.zeros(len(curve))
    with generators_kept():
        for simulations in ranges:
            chunk = Chunk(plan.parts(simulations))
            totals += [float(chunk.trial_step()[:, 0].double().sum()) for _ in curve]
    return np.allclose(totals / sum(map(len, ranges)), curve, rtol=CURVE_TOLERANCE, atol=0)


def require_same_classes(
    plan: RunPlan, ours: Tree, stored: Tree | None, ranges: list[range], curve: np.ndarray
) -> None:
    """Refuse classes other than a stored run's. Without a stored fingerprint, its first steps are taken again."""
    groups = plan.users_groups
    differing = None
    if stored is not None:
        differing = differing_group({group: stored[group] for group in groups if group in stored}, ours)
    elif groups and ours.keys() >= set(groups) and not _begins_alike(plan, ranges, curve[:CURVE_STEPS]):
        differing = " or ".join(groups)
    if differing:
        raise InputError(
            f"the {differing} computes other numbers than the one that this run began with; give the same class with "
            "the same arguments, or start a new run"
        )
