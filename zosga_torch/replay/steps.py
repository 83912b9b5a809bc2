"""The step's number, and loops, in a form that can be recorded once and replayed at every step."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import where_rows
from zosga_torch.kernels.launch import recorder
from zosga_torch.kernels.signature import Step
from zosga_torch.replay.symbols import NotRecordableError, current_recording
from zosga_torch.tracking import has_values

StepNumber = Any
"""An `int`, or while a step is recorded a `SymbolicStep`."""
Carry = tuple[Tensor, ...]
Round = Callable[[Carry], tuple[Carry, Tensor]]
"""One round of a loop. It returns the next round's tensors, and whether each problem wants another round."""
WHOLE_ARITHMETIC = ("add", "sub", "rsub", "mul", "floordiv", "floor_divide", "mod", "remainder", "pow")


class SymbolicStep:
    """The step's number while a step is recorded, or a number that is computed from it.

    It keeps the arithmetic as a `formula` of the step. Once it meets a tensor, the replay reads its value at each step
    from a table. A comparison has the truth of the recorded step, and the replay records anew where that changes.
    """

    def __init__(self, formula: Callable[[int], Any] = int, counter: Step | None = None) -> None:
        self.formula = formula
        self.counter = counter
        """The same number as the kernels of the random streams take it, if it is stride · step + offset."""

    def as_tensor(self) -> Any:
        return current_recording().at_step(self.formula)

    def __bool__(self) -> bool:
        return current_recording().at_step(lambda step: bool(self.formula(step)))

    def __index__(self) -> int:
        raise NotRecordableError("the step as a plain number, such as for an index, int() or the math module")

    __float__ = __complex__ = __index__

    def __hash__(self) -> int:
        raise NotRecordableError("the step in a set, or as a key")

    def __str__(self) -> str:
        raise NotRecordableError("the step as text")

    def __array_ufunc__(self, function: Any, method: str, *operands: Any) -> Any:
        return _apply(getattr(function, method), *operands)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = {name: as_tensors(value) for name, value in (keywords or {}).items()}
        return function(*as_tensors(arguments), **keywords)


def as_tensors(value: Any) -> Any:
    """Replace each `SymbolicStep`, also within lists and tuples, by a tensor with its value."""
    if type(value) in (list, tuple):
        return type(value)([x if isinstance(x, Tensor) else as_tensors(x) for x in value])
    return value.as_tensor() if isinstance(value, SymbolicStep) else value


def require_real_arithmetic(name: str, operands: Sequence[Any]) -> None:
    """Refuse arithmetic on a whole step and whole tensors. torch does that exactly, and a replay would round."""
    steps = [x for x in operands if isinstance(x, SymbolicStep)]
    if not steps or name.strip("_") not in WHOLE_ARITHMETIC:
        return
    is_real = any(isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex()) for x in operands)
    if not is_real and isinstance(steps[0].formula(current_recording().step), int):
        raise NotRecordableError("arithmetic on the step and a tensor of integers")


def _apply(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a Python operator to operands of which at least one is a `SymbolicStep`."""
    if any(isinstance(operand, Tensor) for operand in operands):
        require_real_arithmetic(function.__name__, operands)
        return function(*as_tensors(operands))
    formulas = [x.formula if isinstance(x, SymbolicStep) else lambda step, x=x: x for x in operands]
    result = SymbolicStep(lambda step: function(*[formula(step) for formula in formulas]))
    first = operands[0]
    is_affine = function in (operator.add, operator.mul) and isinstance(operands[-1], int)
    if is_affine and isinstance(first, SymbolicStep) and first.counter is not None:
        result.counter = function(first.counter, operands[-1])
    return result


def _define_operators() -> None:
    comparisons = ("lt", "le", "gt", "ge", "eq", "ne")
    arithmetic = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
    for name in (*comparisons, *arithmetic, "neg", "abs"):
        function = getattr(operator, name)
        setattr(SymbolicStep, f"__{name}__", lambda *operands, f=function: _apply(f, *operands))
        if name in arithmetic:
            setattr(SymbolicStep, f"__r{name}__", lambda self, other, f=function: _apply(f, other, self))


_define_operators()


def counter_of(step: StepNumber) -> int | Step:
    """Return the step as the kernels of the random streams take it."""
    if not isinstance(step, SymbolicStep):
        return step
    if step.counter is None:
        raise NotRecordableError("random numbers for another step than stride · step + offset")
    return step.counter


def derived(step: StepNumber, formula: Callable[[int], int]) -> StepNumber:
    """Return another step number, `formula(step)`."""
    return _apply(formula, step) if isinstance(step, SymbolicStep) else formula(step)


def at_step(step: StepNumber, formula: Callable[[int], Any], like: Tensor | None = None) -> Any:
    """Return `formula(step)`: a truth, a number, or a NumPy array, which becomes a tensor `like` that one.

    A recording does not look into `formula`, so it may branch freely.
    """
    if isinstance(step, SymbolicStep):
        inner = step.formula
        return current_recording().at_step(formula if inner is int else lambda t: formula(inner(t)))
    return formula(step) if like is None else like.new_tensor(np.asarray(formula(step)))


def repeat(one_round: Round, carry: Carry, most: int) -> Carry:
    """Repeat a round at `most` so often. Each problem, along every tensor's first axis, stops on its own.

    The first tensor of `carry` is real and `[B]`.
    """
    rounds_left = torch.zeros_like(carry[0]) + most
    carry = (*carry, rounds_left)
    if recorder.get() is not None:
        return current_recording().repeat(lambda held: _counted_round(one_round, held), carry)[:-1]
    for _ in range(most):
        new, is_active = _counted_round(one_round, carry)
        carry = tuple(where_rows(is_active, a, b) for a, b in zip(new, carry, strict=True))
        if has_values(carry[-1]) and not carry[-1].any():
            break
    return carry[:-1]


def _counted_round(one_round: Round, carry: Carry) -> tuple[Carry, Tensor]:
    """Take a round, and tell which problems had any left. The last tensor of `carry` counts those."""
    *old, left = carry
    new, goes_on = one_round(tuple(old))
    return (*new, torch.where(goes_on, (left - 1).clamp(min=0), 0)), left > 0
