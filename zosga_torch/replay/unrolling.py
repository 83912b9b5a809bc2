"""A stretch of a recording's arithmetic as straight CUDA code, in which results stay in registers.

The thread of rank r computes results r, r + team, ... of an operation, and every thread computes a lone result. A
later operation takes a result from its register if the same thread has it, and otherwise through the tape.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from zosga_torch.kernels.cuda import WARP

MOST_TERMS = 128
"""What one thread takes of an unrolled operation. To interpret a longer one costs next to nothing."""
EVERY_THREAD = -1


class Operation(NamedTuple):
    """One of `OPERATIONS`, with its places as offsets on the tape."""

    name: str
    first: int
    """Of its results, which follow each other."""
    sources: np.ndarray
    """`[count, operands]`"""

    @property
    def is_sum(self) -> bool:
        return self.name in ("sum", "dot")

    @property
    def operands(self) -> np.ndarray:
        """The sources as `[operand, count, term]`. Only a sum and a dot product have more than one term."""
        count, width = self.sources.shape
        operands = {"sum": 1, "dot": 2}.get(self.name, int(width))
        return self.sources.reshape(count, operands, -1).transpose(1, 0, 2)


def _cost_if_shared(operation: Operation, team: int) -> int:
    """Return a thread's terms and shuffles, if the threads of a warp share the terms of each result."""
    _, count, terms = operation.operands.shape
    sharing = min(team, WARP)
    return count * (-(-terms // sharing) + sharing.bit_length() - 1)


def _cost_if_alone(operation: Operation, team: int) -> int:
    _, count, terms = operation.operands.shape
    return -(-count // team) * terms


def cost_of(operation: Operation, team: int) -> int:
    """Return roughly the lines that it unrolls to."""
    return min(_cost_if_shared(operation, team), _cost_if_alone(operation, team))


class Line(NamedTuple):
    text: str
    offsets: frozenset[int]
    """Those that it loads from, or stores to."""
    stored: int | None = None
    """The variable, if it is a store."""


class Stretch:
    """The code of consecutive operations, for a team of this size."""

    def __init__(self, team: int, tape_length: int) -> None:
        self._team = team
        self._lines: list[Line] = []
        self._patterns: dict[tuple[int, ...], str] = {}
        self._variables = np.full(tape_length, -1)  # by offset: the variable that has its value, if any
        self._ranks = np.zeros(tape_length, int)  # and the thread that has it there
        self._wanted_on_tape: set[int] = set()
        self._loaded: set[int] = set()  # by the next line

    def add(self, operation: Operation, is_read_later: bool) -> None:
        """Add an operation. `is_read_later` says that its results outlive the stretch."""
        count = len(operation.sources)
        is_shared = _cost_if_shared(operation, self._team) < _cost_if_alone(operation, self._team)
        width = 1 if is_shared or count == 1 else self._team
        rounds = [slice(first, min(first + width, count)) for first in range(0, count, width)]
        # An operation may work in place, so all is computed before anything is stored.
        variables = [
            self._shared_sum(operation, items.start) if is_shared else self._results(operation, items, width == 1)
            for items in rounds
        ]
        for variable, items in zip(variables, rounds, strict=True):
            offsets = operation.first + np.arange(count)[items]
            self._variables[offsets] = variable
            self._ranks[offsets] = EVERY_THREAD if width == 1 else np.arange(len(offsets))
            store = f"if (rank < {len(offsets)}) tape[{offsets[0]} + rank] = v{variable};"
            self._lines.append(Line(store, frozenset(offsets.tolist()), variable))
        if is_read_later:
            self._wanted_on_tape.update(variables)

    def _results(self, operation: Operation, items: slice, is_lone: bool) -> int:
        operands = operation.operands[:3, items].repeat(self._team if is_lone else 1, 1)
        if not operation.is_sum:
            return self._define(f"of_{operation.name.upper()}({', '.join(map(self._value, operands[..., 0]))})")
        terms = [" * ".join(map(self._value, factors)) for factors in operands.transpose(2, 0, 1)]
        return self._define(" + ".join(terms))

    def _shared_sum(self, operation: Operation, item: int) -> int:
        """Each warp of the team takes the whole sum, so that no barrier is needed."""
        sharing = min(self._team, WARP)
        operands = operation.operands[:, item]
        terms = []
        for first in range(0, operands.shape[1], sharing):
            factors = operands[:, first : first + sharing]
            count = factors.shape[1]
            if self._team > WARP:
                factors = factors[:, np.minimum(np.arange(self._team) % WARP, count - 1)]
            term = " * ".join(map(self._value, factors))
            terms.append(term if count == sharing else f"(rank % {sharing} < {count} ? {term} : 0)")
        return self._define(f"sum_across<{sharing}>({' + '.join(terms)})")

    def _define(self, value: str) -> int:
        variable = len(self._lines)
        self._lines.append(Line(f"const Real v{variable} = {value};", frozenset(self._loaded)))
        self._loaded.clear()
        return variable

    def _value(self, offsets: np.ndarray) -> str:
        """Return the expression that gives the thread of rank r the number at `offsets[r]`."""
        variables = self._variables[offsets]
        ranks = self._ranks[offsets]
        is_at_hand = (variables == variables[0]) & ((ranks == EVERY_THREAD) | (ranks == np.arange(len(ranks))))
        if variables[0] >= 0 and is_at_hand.all():
            return f"v{variables[0]}"
        self._wanted_on_tape.update(variables.tolist())
        self._loaded.update(offsets.tolist())
        steps = set(np.diff(offsets).tolist()) or {0}
        if len(steps) == 1:
            rank = "rank" if len(offsets) == self._team else f"smaller(rank, {len(offsets) - 1})"
            return f"tape[{offsets[0]} + {steps.pop()} * {rank}]"
        pattern = tuple(np.pad(offsets - offsets[0], (0, self._team - len(offsets))).tolist())
        return f"tape[{offsets[0]} + {self._patterns.setdefault(pattern, f'p{len(self._patterns)}')}]"

    def lines(self) -> Iterator[str]:
        """Yield the code. It has the stores that are needed, and a barrier wherever threads could race for a place."""
        for pattern, name in self._patterns.items():
            yield f"static const int {name}_of[] = {{{', '.join(map(str, pattern))}}};"
            yield f"const int {name} = {name}_of[rank];"
        loaded: set[int] = set()
        stored: set[int] = set()
        for text, offsets, variable in self._lines:
            is_store = variable is not None
            if is_store and variable not in self._wanted_on_tape:
                continue
            if offsets & stored or (is_store and offsets & loaded):
                yield "group.sync();"
                loaded, stored = set(), set()
            (stored if is_store else loaded).update(offsets)
            yield text


def unrolled(operations: Sequence[Operation], are_read_later: Sequence[bool], team: int, tape_length: int) -> str:
    """Return the statements for these operations. They use `tape`, `rank`, `group` and the functions of formulas.h."""
    stretch = Stretch(team, tape_length)
    for operation, is_read_later in zip(operations, are_read_later, strict=True):
        stretch.add(operation, is_read_later)
    return "\n".join(stretch.lines())
