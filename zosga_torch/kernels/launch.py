"""Launching a kernel: its arguments are checked, laid out on the tape, and only then passed as pointers.

The *tape* is one problem's working memory. A launch copies its inputs there, and its outputs from there.
"""

import ctypes
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.signature import PROBLEMS, Shapes, require_plain

MOST_LAYOUTS = 64
TRANSFER_WORDS = 5
ADDRESS_LENGTH = 2
"""The places that an address takes on the tape."""


class Transfer(NamedTuple):
    """A dense tensor `[blocks, problems or 1, length]`, in real numbers, and its offset on the tape.

    With 0 blocks, a GPU leaves the tensor in global memory, and puts the address of the problem's row at that offset.
    """

    tensor: Tensor
    blocks: int
    problems: int
    length: int
    offset: int


def slot_of_address(offset: int, beyond: int = 0) -> int:
    """Return the slot of an operand in global memory, which lies `beyond` the address that the tape has at `offset`."""
    return beyond << 32 | ~offset & 0xFFFFFFFF


def packed_words(head: Sequence[int], transfers: Sequence[Transfer], tail: bytes = b"") -> Any:
    """Return a runner's struct `Launch`, with 0 for the address of each transfer's tensor."""
    words = [*head, *[word for transfer in transfers for word in (0, *transfer[1:])]]
    content = struct.pack(f"{len(words)}q", *words) + tail
    return (ctypes.c_int64 * (len(content) // 8)).from_buffer_copy(content)


def with_addresses(words: Any, first: int, addresses: list[int]) -> Any:
    """Return a copy of `packed_words` with the addresses filled in, as another thread may be in the same launch."""
    words = type(words).from_buffer_copy(words)
    words[first : first + len(addresses) * TRANSFER_WORDS : TRANSFER_WORDS] = addresses
    return words


class Module(ABC):
    """A compiled kernel on one device."""

    is_gpu = False

    def compile_ahead(self, tape_length: int) -> None:  # noqa: B027
        """Begin to compile for such tapes in the background, where that would otherwise wait for the first launch."""

    @abstractmethod
    def prepared(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> Callable[[list[int]], None]:
        """Return the launch as a function of the addresses of the loads' tensors, and then of the stores'."""

    def launch(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> None:
        addresses = [address_of(transfer.tensor) for transfer in (*loads, *stores)]
        self.prepared(problems, tape_length, loads, stores, arguments)(addresses)


class Recorder(Protocol):
    """The interface through which the replay records launches, in place of running them."""

    def add_launch(self, kernel: "Kernel", arguments: dict[str, Any], shapes: Shapes) -> list[Tensor]: ...

    def gathered(self, tensor: Tensor) -> Tensor:
        """Return the tensor in consecutive places of the tape, so that several launches share one copy."""


recorder: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
"""While it is set, launches are recorded and not run."""


@contextmanager
def recorded_by(noting: Recorder | None) -> Iterator[None]:
    """Send the launches within this context to a recorder. With None, they run."""
    token = recorder.set(noting)
    try:
        yield
    finally:
        recorder.reset(token)


def dense(tensor: Tensor) -> Tensor:
    """Return the tensor in contiguous memory, with any lazy sign or conjugate resolved."""
    if tensor.is_contiguous() and not tensor.is_conj() and not tensor.is_neg():
        return tensor
    return tensor.resolve_conj().resolve_neg().contiguous()


def address_of(tensor: Tensor) -> int:
    address = tensor.data_ptr()
    if not address and tensor.numel():
        raise ValueError("a kernel was given a tensor that has no memory")
    return address


def aligned(length: int) -> int:
    """Round a length up to an even one, so that doubles may lie on a tape of floats."""
    return length + length % 2


class Layout:
    """Where the operands of checked arguments lie on the tape."""

    def __init__(self, build: Build, shapes: Shapes, is_gpu: bool) -> None:
        self.shapes = shapes
        self.places: dict[str, int] = {}
        self.length = 0
        # Each four integers are the last fields of a Transfer: blocks, problems, length and offset.
        self.loads: dict[str, tuple[int, int, int, int]] = {}
        self.stores: list[tuple[tuple[int, ...], torch.dtype, tuple[int, int, int, int]]] = []
        self.shared: list[str] = []
        for key, shape in shapes.operands.items():
            role, number, _, _, is_anywhere = build.signature.operands[key]
            if role == "shares":
                self.shared.append(key)
                continue
            blocks, rows, length = build.signature.extent(key, shape)
            stays = is_anywhere and is_gpu and build.team != 1  # lone threads would not read their rows together
            place = (0 if stays else blocks, rows, length, self.length)
            if role == "reads":
                self.loads[key] = place
            elif role == "writes":
                self.stores.append((shape, number.dtype(build.dtype), place))
            self.places[key] = slot_of_address(self.length) if stays else self.length
            self.length += ADDRESS_LENGTH if stays else aligned(blocks * length)


class Kernel:
    """A compiled kernel as a function of tensors, which checks every argument against its signature."""

    def __init__(self, build: Build, device: torch.device, module: Module) -> None:
        self.build = build
        self.device = device
        self.module = module
        self._layouts: dict[Hashable, Layout] = {}

    def __call__(self, problems: int, /, **arguments: Any) -> list[Tensor]:
        """Run the kernel, and return the operands that it writes, in the order of its signature."""
        layout = self.checked_layout(problems, arguments)
        active_recorder = recorder.get()
        if active_recorder is not None:
            return active_recorder.add_launch(self, arguments, layout.shapes)
        loads, packed, _shared = self._operands(layout, arguments)
        return self._run(problems, layout, loads, packed)

    def bind(self, problems: int, varying: str, /, **arguments: Any) -> Callable[[Tensor], list[Tensor]]:
        """Return the launch as a function of the operand `varying`, whose value here gives only shape and dtype."""
        layout = self.checked_layout(problems, arguments)
        like = arguments.pop(varying)
        shape = like.shape
        dtype = like.dtype
        fixed: list[Any] = []  # the other operands, prepared at the first launch

        def launch(tensor: Tensor) -> list[Tensor]:
            if recorder.get() is not None:
                return self(problems, **arguments, **{varying: tensor})
            require_plain(varying, tensor, dtype, self.device)
            if tensor.shape != shape:
                raise ValueError(f"{varying} of a bound launch must be {list(shape)}; got {list(tensor.shape)}")
            if not fixed:
                fixed[:] = self._operands(layout, arguments)
            loads, packed, _ = fixed
            return self._run(problems, layout, [Transfer(dense(tensor), *layout.loads[varying]), *loads], packed)

        return launch

    def _operands(self, layout: Layout, arguments: dict[str, Any]) -> tuple[list[Transfer], bytes, object]:
        """Return the loads, the packed arguments, and the shared tensors, which must outlive the launch."""
        loads = [Transfer(dense(arguments[key]), *place) for key, place in layout.loads.items() if key in arguments]
        shared = {key: dense(arguments[key]) for key in layout.shared}
        places = layout.places | {key: address_of(tensor) for key, tensor in shared.items()}
        return loads, self.build.signature.pack(arguments, layout.shapes.sizes, places), shared

    def checked_layout(self, problems: int, arguments: dict[str, Any]) -> Layout:
        """Check the arguments, and return their layout. It is cached, as checking takes as long as a small kernel."""
        signature = self.build.signature
        key = (problems, signature.cache_key(arguments))
        layout = self._layouts.get(key)
        if layout is None:
            if len(self._layouts) >= MOST_LAYOUTS:
                self._layouts.clear()
            known = self.build.constants_on(self.module.is_gpu) | {PROBLEMS: problems}
            shapes = signature.check(arguments, known, self.build.dtype, self.device)
            layout = Layout(self.build, shapes, self.module.is_gpu)
            self._layouts[key] = layout
        return layout

    def _run(self, problems: int, layout: Layout, loads: list[Transfer], packed: bytes) -> list[Tensor]:
        stores = [
            Transfer(torch.empty(*shape, dtype=dtype, device=self.device), *place)
            for shape, dtype, place in layout.stores
        ]
        if problems:
            self.module.launch(problems, layout.length, loads, stores, packed)
        return [transfer.tensor for transfer in stores]


def is_recording() -> bool:
    """Whether a step is being recorded for a replay. Its tensors then have no values, and one precision."""
    return recorder.get() is not None


class ReadyLaunch:
    """A kernel as a function of the operands that it reads, in the order of its signature.

    Args:
        kernel: One with no shared operand.
        problems: At least one.
        arguments: As for a call of `kernel`. Their tensors give only the shapes.
        batch: The axes that stand for that of the problems in the outputs.
        transposed: The operands `[problems, n]` that calls will give as `[n, problems]`.
    """

    def __init__(
        self,
        kernel: Kernel,
        problems: int,
        arguments: Mapping[str, Any],
        batch: Sequence[int],
        transposed: Collection[str] = (),
    ) -> None:
        layout = kernel.checked_layout(problems, dict(arguments))
        assert not layout.shared
        self._input_bytes = [arguments[key].nbytes for key in layout.loads]
        # One expanded number takes no memory, and `empty_like` is torch's quickest way to a new tensor.
        self._outputs = [
            torch.empty((), dtype=dtype, device=kernel.device).expand((*batch, *shape[1:]))
            for shape, dtype, _ in layout.stores
        ]
        assert all(torch.empty_like(output).is_contiguous() for output in self._outputs)

        loads = []
        for key, (blocks, rows, length, offset) in layout.loads.items():
            if key in transposed:
                loads.append(Transfer(arguments[key], blocks=length, problems=rows, length=1, offset=offset))
            else:
                loads.append(Transfer(arguments[key], blocks, rows, length, offset))
        stores = [Transfer(output, *store[2]) for output, store in zip(self._outputs, layout.stores, strict=True)]
        packed = kernel.build.signature.pack(arguments, layout.shapes.sizes, layout.places)
        self._launch = kernel.module.prepared(problems, layout.length, loads, stores, packed)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Return the operands that the kernel writes. The inputs are ordinary tensors, as they were declared."""
        if [tensor.nbytes for tensor in inputs] != self._input_bytes:
            raise ValueError("a ready launch was given tensors of other sizes than it was laid out for")
        outputs = [*map(torch.empty_like, self._outputs)]
        dense_inputs = [*map(dense, inputs)]
        self._launch([*map(address_of, dense_inputs), *map(Tensor.data_ptr, outputs)])
        return outputs
