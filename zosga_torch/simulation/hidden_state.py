"""Finds out by trial whether a user's method depends on something other than its own simulation's `state`."""

import warnings

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.methods.method import state_names
from zosga_torch.plugins import is_ours
from zosga_torch.replay.replay import COMPARED_PROBLEMS
from zosga_torch.replay.side_effects import SideEffectError, generators_kept
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.plan import RunPlan

STEPS_BEFORE_RESUMING = 7
MOST_STEPS_BEFORE_RESUMING = 1000
STEPS_AFTER_RESUMING = 130
STEPS_IN_TWO_BATCHES = 3
LEAST_DIFFERENCE = 1e-2
"""As a share of the change of θ. Less is taken for rounding."""


def _continued(chunk: Chunk, steps: int) -> list[Tensor]:
    """Return the next steps' metrics, and where they end."""
    with generators_kept():
        metrics = [chunk.step() for _ in range(steps)]
        return [*metrics, *chunk.snapshot().values(), chunk.learned()]


def is_state_complete(plan: RunPlan, steps: int, before: int | None = None) -> bool:
    """Tell whether a new method, given an old one's state after the steps `before`, takes the same next `steps`."""
    first_steps = before or min(STEPS_BEFORE_RESUMING, plan.settings.steps // 2)

    def after_first_steps() -> Chunk:
        chunk = Chunk(plan.parts(range(2)))
        _continued(chunk, first_steps)
        return chunk

    def are_equal(ours: list[Tensor], theirs: list[Tensor]) -> bool:
        return all(torch.equal(a.nan_to_num(), b.nan_to_num()) for a, b in zip(ours, theirs, strict=True))

    with generators_kept():
        old = after_first_steps()
    steps = min(steps, plan.settings.steps - old.steps)  # a schedule may end with the run
    with generators_kept():
        new = Chunk(plan.parts(range(2)))
    new.state = old.snapshot()
    new.steps = old.steps
    expected = _continued(old, steps)
    if are_equal(_continued(new, steps), expected):
        return True
    # A class with a generator of its own differs from itself, and the trial then shows nothing.
    with generators_kept():
        again = after_first_steps()
    return not are_equal(_continued(again, steps), expected)


def require_complete_state(plan: RunPlan, steps_done: int) -> None:
    """Refuse to resume a user's method that would go on otherwise than if it had never stopped."""
    if "method" not in plan.users_groups:
        return
    kind = type(plan.parts(range(1)).method)
    before = min(steps_done, MOST_STEPS_BEFORE_RESUMING)
    if not is_ours(kind) and not is_state_complete(plan, STEPS_AFTER_RESUMING, before):
        raise InputError(
            f"{kind.__name__} cannot be resumed: its steps depend on something that is not in its state, such as a "
            "momentum or a library's optimiser, and the checkpoint lacks that. Keep each such tensor in an attribute, "
            "list it in state, and start a new run; or start one from this run's result, with start=FOLDER"
        )


def warn_of_mixed_simulations(plan: RunPlan) -> None:
    """Warn if a user's method learns something else in one simulation when that has other neighbours in its batch."""
    if "method" not in plan.users_groups:
        return
    changes = []
    for simulations, row in ((range(3), 2), (range(2, 4), 0)):
        with generators_kept():
            chunk = Chunk(plan.parts(simulations))
        if is_ours(type(chunk.parts.method)):
            return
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
    chunk = Chunk(plan.parts(range(1)))
    chunk.step()
    chunk.parts.network.element.rounded(chunk.learned(), 1)
