"""Notes the launches and the arithmetic of one step, as calls that read and write buffers."""

import bisect
import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from zosga_torch.kernels.launch import Kernel, aligned, dense
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, Shapes, Step
from zosga_torch.replay.steps import Carry, as_tensors, require_real_arithmetic
from zosga_torch.replay.symbols import VIEWING, NotRecordableError, Symbol, as_symbol, name_of, places_of

MOST_PLACES = 2**24
"""Single precision counts exactly up to here."""
FEW_ROWS = 1000
ABREAST_LENGTH = 2**12
"""The scratch memory within which a GPU solves several problems of one simulation side by side."""


class Call(NamedTuple):
    """One launch of a kernel within a recorded step."""

    kernel: Kernel
    arguments: dict[str, Any]
    sizes: dict[str, int]
    reads: dict[str, int]
    """The first place of each operand. So for `writes`, which has the scratch memory too."""
    writes: dict[str, int]
    sources: np.ndarray | None = None
    """Of arithmetic: the places `[count, operands]`."""
    repeats_if: int | None = None
    """Of a loop's last call, which overwrites what the call before the loop wrote: the place of the rounds left."""
    has_gradient: bool = True
    """False for arithmetic under `torch.no_grad`, and for a `detach`."""
    is_abreast: bool = False
    """Whether it may run beside the launch's problem before it."""

    def read_places(self) -> np.ndarray:
        own = np.array(list(self.reads.values()), np.int64)
        return own if self.sources is None else np.concatenate([own, np.unique(self.sources)])


def reals_in(shape: tuple[int, ...], is_complex: bool) -> int:
    """Return the number of places that a tensor takes."""
    return math.prod(shape) * (2 if is_complex else 1)


def flat_places(places: Tensor) -> np.ndarray:
    """Return the places as whole numbers in a row, with a complex entry's two side by side."""
    parts = torch.view_as_real(places) if places.is_complex() else places
    return parts.numpy(force=True).astype(np.int64).ravel()


def _are_distinct(rows: np.ndarray) -> bool:
    """Tell whether no two rows are equal. For a few, that is far quicker than `np.unique`."""
    if len(rows) > FEW_ROWS:
        return len(np.unique(rows, axis=0)) == len(rows)
    return len(set(map(tuple, rows.tolist()))) == len(rows)


class Recording:
    """The calls of one step. Places count from 0 through all its buffers, which layout.py later puts on the tape."""

    def __init__(self, elementwise: Kernel, step: int) -> None:
        self._elementwise = elementwise
        self.step = step
        self.dtype = elementwise.build.dtype
        self.device = elementwise.device
        self.is_gpu = elementwise.module.is_gpu
        self.calls: list[Call] = []
        self.starts = [0]
        """Buffer i has the places from `starts[i]` to `starts[i + 1]`."""
        self.constants: dict[int, np.ndarray] = {}
        self.columns: dict[int, Callable[[int], Any]] = {}
        """The formula behind each buffer that changes with the step alone."""
        self.conditions: list[tuple[Callable[[int], Any], bool]] = []
        """The branches on the step, each with the way that this recording took."""
        self.is_differentiating = False
        self.made_in_step: dict[int, Tensor] = {}
        """By their ids, tensors such as `torch.zeros(...)` that have no views, which the step may fill in place."""
        self._constant_places: dict[bytes, int] = {}
        self._scheduled: dict[Callable[[int], Any], Tensor] = {}

    @contextlib.contextmanager
    def differentiating(self) -> Iterator[None]:
        self.is_differentiating = True
        try:
            yield
        finally:
            self.is_differentiating = False

    def buffer_of(self, place: int) -> int:
        return bisect.bisect_right(self.starts, place) - 1

    def _allocate(self, length: int) -> int:
        first = self.starts[-1]
        if first + length > MOST_PLACES:
            raise OverflowError("a step this large is not recorded")
        self.starts.append(first + max(length, 1))
        return first

    def _places(self, first: int, shape: tuple[int, ...], is_complex: bool) -> Tensor:
        places = torch.arange(first, first + reals_in(shape, is_complex), device=self.device).to(self.dtype)
        return torch.view_as_complex(places.view(*shape, 2)) if is_complex else places.view(shape)

    def input(self, shape: tuple[int, ...], is_complex: bool) -> tuple[int, Tensor]:
        """Make a new buffer, and return its first place and its symbol."""
        first = self._allocate(reals_in(shape, is_complex))
        return first, as_symbol(self._places(first, shape, is_complex))

    def at_step(self, formula: Callable[[int], Any]) -> Any:
        """Return a formula of the step: a symbol that a table fills at each step, or a truth.

        A truth is fixed, and the program ends where it would change.
        """
        value = formula(self.step)
        if isinstance(value, bool):
            self.conditions.append((formula, value))
            return value
        if formula not in self._scheduled:
            is_complex = np.iscomplexobj(value)
            first, self._scheduled[formula] = self.input(np.shape(value), is_complex)
            self.columns[first] = (
                (lambda step: np.array(formula(step), complex, ndmin=1).view(float)) if is_complex else formula
            )
        return self._scheduled[formula].clone()

    def _constant_buffer(self, values: np.ndarray) -> int:
        key = values.tobytes()
        if key not in self._constant_places:
            length = aligned(max(values.size, 1))
            first = self._allocate(length)
            self._constant_places[key] = first
            self.constants[first] = np.concatenate([values, np.zeros(length - values.size, values.dtype)])
        return self._constant_places[key]

    def _as_reals(self, value: Any) -> tuple[np.ndarray, Tensor]:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        tensor = dense(tensor.detach().to(self.dtype.to_complex() if tensor.is_complex() else self.dtype))
        return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).numpy(force=True).ravel(), tensor

    def constant(self, value: Any) -> Tensor:
        """Return the places of a number or a tensor that is the same for all problems and steps."""
        reals, tensor = self._as_reals(value)
        bits = reals.view(f"i{reals.itemsize}")  # −0 is not 0 to an angle
        _, firsts, index = np.unique(bits, return_index=True, return_inverse=True)
        kept = np.sort(firsts)  # in the order of the values, each change of those would need other code on a GPU
        numbers = self._constant_buffer(reals[kept]) + np.searchsorted(kept, firsts[index])
        places = torch.as_tensor(numbers, dtype=self.dtype, device=self.device)
        return (
            torch.view_as_complex(places.view(*tensor.shape, 2)) if tensor.is_complex() else places.view(tensor.shape)
        )

    def add_arithmetic(self, operation: str, sources: np.ndarray, first: int | None = None) -> int:
        """Add an operation on the places `[count, operands]`, and return the `first` place of its results."""
        if first is None:
            first = self._allocate(len(sources))
        sizes = {"count": sources.shape[0], "operands": sources.shape[1]}
        call = Call(
            self._elementwise,
            arguments={"operation": operation},
            sizes=sizes,
            reads={},
            writes={"values": first},
            sources=sources,
            has_gradient=torch.is_grad_enabled(),
        )
        self.calls.append(call)
        return first

    def compute(self, operation: str, sources: Tensor) -> Tensor:
        """Return the places `[...]` of an operation's results, for those of its operands `[..., operands]`."""
        if not sources.numel():  # no results, or sums of no terms
            return self.constant(0).repeat(sources.shape[:-1].numel()).view(sources.shape[:-1])
        rows = flat_places(sources).reshape(-1, sources.shape[-1])
        if _are_distinct(rows):  # their own order is likelier to be the one that a kernel wants
            distinct = rows
            index = np.arange(len(rows))
        else:
            distinct, index = np.unique(rows, axis=0, return_inverse=True)
        places = self.add_arithmetic(operation, distinct) + index.ravel()
        return torch.tensor(places, dtype=self.dtype, device=self.device).view(sources.shape[:-1])

    def contiguous(self, tensor: Tensor) -> int:
        """Return the first of consecutive places with the tensor's values. Complex ones begin at an even place."""
        if not isinstance(tensor, Symbol):
            return self._constant_buffer(self._as_reals(tensor)[0])
        return self._consecutive(flat_places(places_of(tensor)), tensor.is_complex())

    def copied(self, tensor: Tensor) -> Tensor:
        """Return the tensor in a new buffer of its own."""
        first = self.add_arithmetic("copy", flat_places(places_of(tensor))[:, None])
        return as_symbol(self._places(first, tensor.shape, tensor.is_complex()))

    def gathered(self, tensor: Tensor) -> Tensor:
        """Return the tensor in consecutive places, so that several launches share one copy."""
        return as_symbol(self._places(self.contiguous(tensor), tensor.shape, tensor.is_complex()))

    def _consecutive(self, places: np.ndarray, is_complex: bool) -> int:
        if len(places) and (np.diff(places) == 1).all() and self.buffer_of(places[0]) == self.buffer_of(places[-1]):
            is_astride = is_complex and (places[0] - self.starts[self.buffer_of(places[0])]) % 2
            if not is_astride:
                return int(places[0])
        return self.add_arithmetic("copy", places[:, None])

    def repeat(self, one_round: Callable[[Carry], tuple[Carry, Tensor]], carry: Carry) -> Carry:
        """Record a loop. A round returns the next tensors, and whether they count. The last has the rounds left."""
        is_stacked = len(carry[-1]) > 1  # as a simulation's several settings are; the loop then follows the slowest
        held = tuple(map(self.copied, (*carry, carry[-1][:1]) if is_stacked else carry))
        firsts = [call.writes["values"] for call in self.calls[-len(held) :]]
        begun = len(self.calls)
        inside = self.starts[-1]
        new, is_active = one_round(held[: len(carry)])
        conditions = [flat_places(places_of(is_active))] * len(carry)
        if is_stacked:
            new = (*new, new[-1].sum(0, keepdim=True))
            conditions.append(flat_places(places_of(1)))

        # The tensors are overwritten in place, so a next one must not lie in any of them.
        olds = [flat_places(places_of(tensor)) for tensor in held]
        news = [flat_places(places_of(a).expand(b.shape)) for a, b in zip(new, held, strict=True)]
        for i, places in enumerate(news):
            if ((places >= firsts[0]) & (places < inside)).any():
                news[i] = self.add_arithmetic("copy", places[:, None]) + np.arange(len(places))
        for first, condition, next_places, old_places in zip(firsts, conditions, news, olds, strict=True):
            of_each = condition.repeat(len(old_places) // len(condition))
            self.add_arithmetic("where", np.stack([of_each, next_places, old_places], 1), first)

        # What the loop reads from before it, and what it leaves behind, must last until its end.
        read = np.concatenate([call.read_places() for call in self.calls[begun:]])
        outliving = {str(buffer): self.starts[buffer] for buffer in map(self.buffer_of, np.unique(read[read < inside]))}
        writes = {str(first): first for first in firsts} | {"values": firsts[-1]}
        self.calls[-1] = self.calls[-1]._replace(reads=outliving, writes=writes, repeats_if=firsts[-1])
        return held[: len(carry)]

    def _rows(self, tensor: Tensor, count: int) -> list[int]:
        """Return the first place of each of `count` problems, which lie along the first axis or share its row."""
        if len(tensor) == 1:
            return [self.contiguous(tensor)] * count
        if not isinstance(tensor, Symbol):
            first = self.contiguous(tensor)
            length = reals_in(tensor.shape[1:], tensor.is_complex())
            return [first + row * length for row in range(count)]
        rows = flat_places(places_of(tensor)).reshape(count, -1)
        if (rows == rows[0]).all():
            return [self.contiguous(tensor[0])] * count
        return [self._consecutive(row, tensor.is_complex()) for row in rows]

    def add_launch(self, kernel: Kernel, arguments: dict[str, Any], shapes: Shapes) -> list[Tensor]:
        """Add a kernel's launch. Several problems, such as a simulation's channels, become a call each."""
        signature = kernel.build.signature
        problems = shapes.sizes[PROBLEMS]
        if problems > 1 and Step in signature.fields.values():
            raise NotRecordableError(f"several problems at once in the {signature.name} kernel")
        reads = {}
        writes = {}
        outputs = []
        abreast = self._abreast(kernel, problems, shapes)
        for key, shape in shapes.operands.items():
            role, number, axes, *_ = signature.operands[key]
            at = axes.index(PROBLEMS) if PROBLEMS in axes else None
            if role == "shares":
                if isinstance(arguments[key], Symbol):
                    raise NotRecordableError(f"{key} of the {signature.name} kernel, which differs between problems")
                arguments = arguments | {key: dense(arguments[key])}
            elif role == "reads":
                reads[key] = self._rows(arguments[key][None] if at is None else arguments[key].movedim(at, 0), problems)
            elif at is None:
                length = aligned(reals_in(shape, number is COMPLEX))
                first = self._allocate(abreast * length)
                writes[key] = [first + problem % abreast * length for problem in range(problems)]
            else:
                own = (*shape[:at], *shape[at + 1 :])
                first, symbol = self.input((problems, *own), number is COMPLEX)
                writes[key] = [first + row * reals_in(own, number is COMPLEX) for row in range(problems)]
                outputs.append(symbol.movedim(0, at))
        for problem in range(problems):
            own_reads = {key: rows[problem] for key, rows in reads.items()}
            own_writes = {key: rows[problem] for key, rows in writes.items()}
            call = Call(kernel, arguments, shapes.sizes, own_reads, own_writes, is_abreast=problem % abreast > 0)
            self.calls.append(call)
        return outputs

    def _abreast(self, kernel: Kernel, problems: int, shapes: Shapes) -> int:
        """Return how many problems of a launch run side by side. A GPU's solver leaves most of a team idle."""
        if not (self.is_gpu and kernel.build.team):
            return 1
        operands = kernel.build.signature.operands
        length = sum(math.prod(shape) for key, shape in shapes.operands.items() if operands[key].role == "scratch")
        return max(1, min(problems, ABREAST_LENGTH // max(1, length)))


class TensorMaking(TorchFunctionMode):
    """Follows the calls that make a tensor from no symbol, and which a `Symbol` therefore never sees.

    It also turns the step's number into a tensor, wherever torch is given it.
    """

    FILLED = ("zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "new_zeros", "new_empty")

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = name_of(function)
        if name in VIEWING and arguments:
            self._recording.made_in_step.pop(id(arguments[0]), None)
        if function.__name__ == "__get__":  # an attribute such as `shape`, which most calls are
            return function(*arguments)
        require_real_arithmetic(name, arguments)
        arguments = as_tensors(arguments)
        keywords = {key: as_tensors(value) for key, value in keywords.items()} if keywords else {}
        if name in ("tensor", "as_tensor", "new_tensor", "full") and arguments:
            value = arguments[-1]
            if isinstance(value, Symbol):
                value = value.to(keywords.get("dtype") or value.dtype)
                return value.expand(arguments[0]).clone() if name == "full" else value
            if type(value) in (list, tuple) and any(isinstance(item, Symbol) for item in value):
                raise NotRecordableError(f"torch.{name} of a list that changes with the step; use torch.stack")
        result = function(*arguments, **keywords)
        if name in self.FILLED:
            self._recording.made_in_step[id(result)] = result
        return result
