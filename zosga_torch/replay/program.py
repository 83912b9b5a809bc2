"""A recorded step, replayed for a block of steps with no Python and no barrier between problems."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.checks import KernelUnavailableError
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cpu import CpuModule
from zosga_torch.kernels.cuda import team_of_program
from zosga_torch.kernels.launch import Module, Transfer, address_of, dense, recorded_by
from zosga_torch.kernels.loader import load_module, select
from zosga_torch.kernels.signature import (
    INDEX,
    PROBLEMS,
    REAL,
    Signature,
    Step,
    require_plain,
    scratch,
    shares,
)
from zosga_torch.replay.dispatch import Dispatch
from zosga_torch.replay.encoding import ELEMENTWISE, Encoding, check_elementwise
from zosga_torch.replay.layout import BufferLayout
from zosga_torch.replay.recording import Recording, TensorMaking, flat_places, reals_in
from zosga_torch.replay.steps import StepNumber, SymbolicStep
from zosga_torch.replay.symbols import NotRecordableError, is_whole, places_of

PROGRAM = Signature(
    "program",
    first_simulation=int,
    first_step=int,
    calls=shares(INDEX, "words"),
    schedule=shares(REAL, "steps", "columns"),
    history=shares(REAL, "steps", "rows", "width"),  # written at each step, so that the tape is the same for any block
    scheduled=scratch(REAL, "columns"),
    latest=scratch(REAL, "width"),
)
NARROW_BYTES = 32
STEPS_BEFORE_NARROWING = 1000
"""Wide vectors are slower where few problems leave them half empty. A long run is worth building narrow ones."""


class Outputs(NamedTuple):
    """The results of a step, or of a block of steps. The first axis of every tensor counts the problems."""

    each_step: Tensor
    """Real. A block's has the steps as another axis in front."""
    state: dict[str, Tensor]
    """The inputs of the same names at the next step."""


class _Port(NamedTuple):
    """One problem's part of an input or an output."""

    place: int
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def length(self) -> int:
        return reals_in(self.shape, self.dtype.is_complex)


def _allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return an empty tensor."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    # glibc does not reuse torch's aligned blocks for requests of the same size, so a run's memory would grow.
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def _bits_of(outputs: Outputs) -> list[bytes]:
    return [tensor.numpy().tobytes() for tensor in (outputs.each_step, *outputs.state.values())]


@functools.cache
def _module(build: Build, device: torch.device, is_narrow: bool) -> Module:
    return CpuModule(build, NARROW_BYTES) if is_narrow else load_module(build, device)


def _address(module: Module) -> int:
    assert isinstance(module, CpuModule)
    return module.address


class Program:
    """A step that has been recorded, and can be run for any number of problems and steps.

    It calls `step` once, on symbols that are shaped like one problem of `inputs`, which must not be empty. It raises
    `NotRecordableError` for code that cannot be followed, and `OverflowError` for too large a step.

    With `is_tailored`, a GPU gets code for this very step. That is quicker, but each step's takes seconds to compile.
    """

    def __init__(
        self,
        step: Callable[[dict[str, Tensor], StepNumber], Outputs],
        inputs: Mapping[str, Tensor],
        first_step: int,
        is_tailored: bool = False,
    ) -> None:
        example = next(iter(inputs.values()))
        self._dtype = example.dtype.to_real()
        self._device = example.device
        elementwise = select(Build(ELEMENTWISE, self._dtype), self._device, "fused", check_elementwise)
        assert elementwise is not None
        recording = Recording(elementwise, first_step)
        symbols = {}
        self._inputs = {}
        for name, tensor in inputs.items():
            if tensor.dtype not in (self._dtype, self._dtype.to_complex()):
                raise NotRecordableError(f"{name} in {tensor.dtype} beside {next(iter(inputs))} in {example.dtype}")
            place, symbols[name] = recording.input((1, *tensor.shape[1:]), tensor.is_complex())
            self._inputs[name] = _Port(place, tuple(tensor.shape[1:]), tensor.dtype)
        with recorded_by(recording):
            with TensorMaking(recording):
                outputs = step(symbols, SymbolicStep(counter=Step()))
            self._connect(recording, outputs)

        input_places = [port.place for port in self._inputs.values()]
        output_places = [port.place for port in (self._each_step, *self._state.values())]
        self._layout = BufferLayout(recording, output_places, input_places)
        self._unused = {place for place in input_places if not self._layout.holds(place)}
        self._columns = recording.columns
        self._conditions = recording.conditions
        self._constants = torch.as_tensor(self._layout.constants, dtype=self._dtype, device=self._device)
        targets = self._encode_for_gpu(is_tailored) if recording.is_gpu else self._encode_for_cpu()
        self._calls = {False: self._encoding.words(targets)}
        """The calls as the kernel reads them, by whether they use narrow vectors."""
        self._steps_of_few = 0
        self._narrowing: threading.Thread | None = None
        self._may_narrow: bool | None = None

    def _connect(self, recording: Recording, outputs: Outputs) -> None:
        """Give the outputs their places. Where the state keeps its shapes, it becomes the next step's input."""

        def copied(tensor: Tensor) -> _Port:
            place = recording.add_arithmetic("copy", flat_places(places_of(tensor))[:, None])
            return _Port(place, tuple(tensor.shape[1:]), tensor.dtype)

        def port(tensor: Tensor) -> _Port:
            """Return an output's port. One that lies in the inputs is copied, as those are about to be overwritten."""
            place = recording.contiguous(tensor)
            is_input = recording.buffer_of(place) < len(self._inputs)
            return copied(tensor) if is_input else _Port(place, tuple(tensor.shape[1:]), tensor.dtype)

        for name, tensor in {"a result": outputs.each_step, **outputs.state}.items():
            if is_whole(tensor) or tensor.dtype not in (self._dtype, self._dtype.to_complex()):
                raise NotRecordableError(f"{name} that is not real or complex, in {self._dtype}")
        self._each_step = port(outputs.each_step)
        self._state = {name: port(tensor) for name, tensor in outputs.state.items()}
        self._repeats = all(new[1:] == self._inputs[name][1:] for name, new in self._state.items())
        if self._repeats:
            for name, new in self._state.items():
                recording.add_arithmetic("copy", new.place + np.arange(new.length)[:, None], self._inputs[name].place)
            self._state = {name: self._inputs[name] for name in self._state}

    def _encode_for_cpu(self) -> list[int]:
        """Make the entries and the build, and return each entry's target."""
        self._encoding = Encoding(self._layout, self._device)
        self.build = Build(PROGRAM, self._dtype)
        return [_address(entry.kernel.module) for entry in self._encoding.entries]

    def _encode_for_gpu(self, is_tailored: bool) -> list[int]:
        builds = [call.kernel.build for call in self._layout.calls]
        team = team_of_program(builds, self.tape_length * self._dtype.itemsize)
        self._encoding = Encoding(self._layout, self._device, team if is_tailored else None)
        dispatch = Dispatch(self._encoding.entries, is_tailored)
        has_loops = any(entry.loop for entry in self._encoding.entries)  # a block would loop as long as its slowest
        gathers = not has_loops and any(0 < build.team < team for build in builds)
        self.build = Build(
            PROGRAM,
            self._dtype,
            team=team,
            callees=dispatch.callees,
            code=dispatch.code,
            keeps_step=True,
            gathers=gathers,
        )
        return dispatch.targets

    @property
    def tape_length(self) -> int:
        return self._layout.length

    @property
    def outline(self) -> Hashable:
        """Its kernels, operations and sizes in their order. A change of a power or a seed leaves them as they are."""
        calls = [
            (call.kernel, call.arguments.get("operation"), None if call.sources is None else call.sources.shape)
            for call in self._layout.calls
        ]
        return *calls, *self._inputs.items(), self.build

    def compile_ahead(self) -> None:
        _module(self.build, self._device, False).compile_ahead(self.tape_length)

    def empty_state(self, problems: int) -> dict[str, Tensor]:
        """Return tensors for the state after a step."""
        ports = self._state.items()
        return {name: _allocate((problems, *port.shape), port.dtype, self._device) for name, port in ports}

    def serves(self, inputs: Mapping[str, Tensor], first_step: int, steps: int) -> int:
        """Return how many of these steps it can take before a shape or a branch changes."""
        if any((inputs[name].shape[1:], inputs[name].dtype) != port[1:] for name, port in self._inputs.items()):
            return 0
        wanted = range(first_step, first_step + (steps if self._repeats else 1))
        changes = (step for step in wanted for formula, truth in self._conditions if formula(step) != truth)
        return next(changes, wanted.stop) - first_step

    def run(
        self, inputs: Mapping[str, Tensor], problems: int, first_simulation: int, first_step: int, steps: int
    ) -> Outputs:
        """Take the steps. The inputs stay as they are, and one with a first axis of 1 serves all problems."""
        if not 0 < steps == self.serves(inputs, first_step, steps):
            raise ValueError(f"this program cannot take {steps} steps from step {first_step} on these inputs")
        launch = functools.partial(self._launch, inputs, problems, first_simulation, first_step, steps)
        module = _module(self.build, self._device, False)
        is_half_empty = (
            isinstance(module, CpuModule) and problems * self._dtype.itemsize <= NARROW_BYTES < module.vector_bytes
        )
        return launch(is_narrow=is_half_empty and self._has_narrow_calls(steps, launch))

    def _has_narrow_calls(self, steps: int, launch: Callable[..., Outputs]) -> bool:
        """Tell whether narrow vectors are built, and give the same bits. A long run starts to build them here."""
        self._steps_of_few += steps
        if self._narrowing is None and self._steps_of_few > STEPS_BEFORE_NARROWING:
            self._narrowing = threading.Thread(target=self._build_narrow)
            self._narrowing.start()
        if self._may_narrow is None and True in self._calls:
            # A compiler might fuse other products at another width.
            self._may_narrow = _bits_of(launch(is_narrow=False)) == _bits_of(launch(is_narrow=True))
        return bool(self._may_narrow)

    def _build_narrow(self) -> None:
        """Build the kernels for narrow vectors. The run goes on meanwhile, and without them if they fail."""
        with contextlib.suppress(KernelUnavailableError, OSError):
            _module(self.build, self._device, True)
            modules = [_module(entry.kernel.build, self._device, True) for entry in self._encoding.entries]
            self._calls[True] = self._encoding.words([*map(_address, modules)])

    def _launch(
        self,
        inputs: Mapping[str, Tensor],
        problems: int,
        first_simulation: int,
        first_step: int,
        steps: int,
        is_narrow: bool,
    ) -> Outputs:
        layout = self._layout
        loads = [Transfer(self._constants, 1, 1, len(self._constants), 0)]
        for name, port in self._inputs.items():
            require_plain(f"{name} of a program", inputs[name], port.dtype, self._device)
            if len(inputs[name]) not in (1, problems):
                raise ValueError(f"{name} of a program must have {problems} rows; got {len(inputs[name])}")
            if port.place in self._unused:
                continue
            blocks = 0 if layout.stays_global(port.place) else 1
            offset = int(layout.offset(port.place))
            loads.append(Transfer(dense(inputs[name]), blocks, len(inputs[name]), port.length, offset))

        state = self.empty_state(problems)
        stores = [
            Transfer(state[name], 1, problems, port.length, int(layout.offset(port.place)))
            for name, port in self._state.items()
        ]
        history = _allocate((steps, problems, self._each_step.length), self._dtype, self._device)
        columns = [
            np.array([formula(step) for step in range(first_step, first_step + steps)], float).reshape(steps, -1)
            for formula in self._columns.values()
        ]
        table = torch.from_numpy(np.column_stack([np.zeros((steps, 0)), *columns])).to(self._dtype).contiguous()
        schedule = table.to(self._device, non_blocking=True)  # a blocking copy would wait for the last launch
        settings = {"first_simulation": first_simulation, "first_step": first_step}
        arguments = settings | {"calls": self._calls[is_narrow], "schedule": schedule, "history": history}
        sizes = PROGRAM.check(arguments, {PROBLEMS: problems}, self._dtype, self._device).sizes
        places = {
            "calls": address_of(self._calls[is_narrow]),
            "schedule": address_of(schedule),
            "scheduled": len(self._constants),
            "latest": int(layout.offset(self._each_step.place)),
            "history": address_of(history),
        }
        _module(self.build, self._device, is_narrow).launch(
            problems, layout.length, loads, stores, PROGRAM.pack(arguments, sizes, places)
        )
        return Outputs(history.view(steps, problems, *self._each_step.shape), state)
