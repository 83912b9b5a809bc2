"""The door of a kernel: its arguments are checked, laid out on a tape, and only then passed as pointers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.signature import PROBLEMS, Shapes, require_plain


class Transfer(NamedTuple):
    """A dense tensor `[blocks, problems or 1, length]`, in real numbers, and its offset on the tape."""

    tensor: Tensor
    blocks: int
    problems: int
    length: int
    offset: int

    def words(self) -> tuple[int, ...]:
        return address_of(self.tensor), self.blocks, self.problems, self.length, self.offset


class Module(ABC):
    """A compiled kernel on one device."""

    @abstractmethod
    def launch(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> None: ...


class Recorder(Protocol):
    def add_launch(self, kernel: "Kernel", arguments: dict[str, Any], shapes: Shapes) -> list[Tensor]: ...


recorder: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
"""While it is set, launches are noted and not run."""


def dense(tensor: Tensor) -> Tensor:
    """The tensor with the memory that its values suggest: contiguous, and no lazy sign or conjugate."""
    if tensor.is_contiguous() and not tensor.is_conj() and not tensor.is_neg():
        return tensor
    return tensor.resolve_conj().resolve_neg().contiguous()


def address_of(tensor: Tensor) -> int:
    address = tensor.data_ptr()
    if not address and tensor.numel():
        raise ValueError("a kernel was given a tensor that has no memory")
    return address


def aligned(length: int) -> int:
    """Even, so that doubles may lie on a tape of floats."""
    return length + length % 2


class Kernel:
    def __init__(self, build: Build, device: torch.device, module: Module) -> None:
        self.build, self.device, self.module = build, device, module
        self._constants = dict(build.constants)

    def __call__(self, problems: int, /, **arguments: Any) -> list[Tensor]:
        """Returns the operands that it writes, in the order of its signature."""
        signature, dtype = self.build.signature, self.build.dtype
        shapes = signature.check(arguments, self._constants | {PROBLEMS: problems}, dtype, self.device)
        if (noting := recorder.get()) is not None:
            return noting.add_launch(self, arguments, shapes)
        return BoundLaunch(self, problems, arguments, shapes).run()

    def bind(self, problems: int, varying: str, /, **arguments: Any) -> Callable[[Tensor], list[Tensor]]:
        """The launch as a function of one operand, whose value here gives only the shape."""
        known = self._constants | {PROBLEMS: problems}
        shapes = self.build.signature.check(arguments, known, self.build.dtype, self.device)
        return functools.partial(BoundLaunch(self, problems, arguments, shapes, varying).run_with, varying)


class BoundLaunch:
    """Checked arguments, laid out on the tape."""

    def __init__(
        self, kernel: Kernel, problems: int, arguments: dict[str, Any], shapes: Shapes, varying: str = ""
    ) -> None:
        signature, self._kernel, self._problems = kernel.build.signature, kernel, problems
        self._loads, self._shared, places, end = dict[str, Transfer](), list[Tensor](), {}, 0
        self._stores: list[tuple[tuple[int, ...], torch.dtype, tuple[int, int, int], int]] = []
        for key, shape in shapes.operands.items():
            role, number, _, _ = signature.operands[key]
            if role == "shares":
                self._shared.append(dense(arguments[key]))
                places[key] = address_of(self._shared[-1])
                continue
            extent = signature.extent(key, shape)
            if role == "reads":
                self._loads[key] = Transfer(arguments[key] if key == varying else dense(arguments[key]), *extent, end)
            elif role == "writes":
                self._stores.append((shape, number.dtype(kernel.build.dtype), extent, end))
            places[key], end = end, end + aligned(extent[0] * extent[2])
        self._tape_length, self._packed = end, signature.pack(arguments, shapes.sizes, places)

    def run_with(self, key: str, tensor: Tensor) -> list[Tensor]:
        like, *place = self._loads[key]
        require_plain(key, tensor, like.dtype, self._kernel.device)
        if tensor.shape != like.shape:
            raise ValueError(f"{key} of a bound launch must be {list(like.shape)}; got {list(tensor.shape)}")
        return self._run(self._loads | {key: Transfer(dense(tensor), *place)})

    def run(self) -> list[Tensor]:
        return self._run(self._loads)

    def _run(self, loads: dict[str, Transfer]) -> list[Tensor]:
        device = self._kernel.device
        stores = [
            Transfer(torch.empty(*shape, dtype=dtype, device=device), *extent, offset)
            for shape, dtype, extent, offset in self._stores
        ]
        if self._problems:
            self._kernel.module.launch(self._problems, self._tape_length, [*loads.values()], stores, self._packed)
        return [transfer.tensor for transfer in stores]
