"""Kernels on a GPU, launched on torch's current stream.

A block is a few warps with whole teams, or one larger team. The team never depends on the number of problems, so
neither do a problem's bits.
"""

import ctypes
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch

from zosga_torch import torch_private
from zosga_torch.kernels.build import Build, preamble, waiting_for_compiler
from zosga_torch.kernels.launch import Module, Transfer, packed_words, with_addresses
from zosga_torch.kernels.nvrtc import bindings, build_image, checked

WARP = 32
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU, without asking for more."""
LEAST_TEAM = 8
"""Of a replay. It is small, so that the solvers of a warp's problems fill several of its lanes."""
THREAD_BYTES = 1024
"""A replay has a thread for so many bytes of tape. A multiprocessor's memory and registers then run out together."""
MOST_TEAM = 256
RESIDENT_WARPS = 8
"""What a multiprocessor's registers hold of a replay."""
GATHERED_WARPS = 4
"""A solver leaves most of a team idle, so one warp solves the problems of up to so many."""


class ThreadMapping(NamedTuple):
    """The arrangement of the threads in one CUDA block."""

    team: int
    """The threads that share one problem."""
    is_shared: bool
    """Whether their tapes lie in shared memory, or else in global memory."""
    teams: int
    """Those of the block."""

    @property
    def block(self) -> int:
        return self.team * self.teams

    def team_of(self, build: Build) -> int:
        """Return the team size of a kernel that is called under this mapping.

        A team that is larger than a warp synchronizes at the block's barrier, so it must have the mapping's size.
        """
        return build.team if 0 < build.team <= WARP else self.team


def stride_of(tape_length: int) -> int:
    """Round a tape's length up to twice an odd number.

    Doubles may then lie on a tape of floats, and neighbouring tapes begin in different memory banks.
    """
    return tape_length + (2 - tape_length) % 4


def _power_of_two(least: int) -> int:
    return 1 << (max(1, least) - 1).bit_length()


def team_of_program(callees: Iterable[Build], tape_bytes: int) -> int:
    widest = max((callee.team for callee in callees), default=0)
    return min(MOST_TEAM, max(LEAST_TEAM, widest, _power_of_two(tape_bytes // THREAD_BYTES)))


def mapping_of(build: Build, tape_bytes: int, shared_bytes: int) -> ThreadMapping:
    """Return the mapping for tapes of `tape_bytes`, where a block may have `shared_bytes` of shared memory."""
    team = build.team or WARP
    teams = max(1, WARP // team)
    warps_that_fit = min(RESIDENT_WARPS, shared_bytes // max(1, teams * tape_bytes))
    if build.gathers and team <= WARP and warps_that_fit:
        teams *= math.gcd(warps_that_fit, GATHERED_WARPS)  # so that no fewer fit
    return ThreadMapping(team, warps_that_fit > 0, teams)


MOST_TRANSFERS = 90
"""With the arguments, they fill the 4 KB that a launch may pass. A step with more is not replayed."""
GLOBAL_TAPE_BYTES = 2**28
"""Longer tapes lie in global memory. Once they fill this much, each serves several problems in turn."""
# The places of two words in the struct Launch of runner_cuda.h.
TAPES = 4
FIRST_TRANSFER = 5


def _transfers(build: Build) -> int:
    """Return the transfers that a launch has room for. A short struct is passed more quickly."""
    return MOST_TRANSFERS if build.code else len(build.signature.operands)


def cuda_source(build: Build, mapping: ThreadMapping) -> str:
    """Return the CUDA source of a kernel, with the kernels that it calls and the runner."""
    sizes = {"TEAM": mapping.team, "BLOCK": mapping.block, "TRANSFERS": _transfers(build)}
    return "".join(
        [
            preamble(build.dtype, ONE_LANE=1, TAPE_IS_SHARED=int(mapping.is_shared), **sizes),
            *[callee.text(f"callee_{number}", mapping.team_of(callee)) for number, callee in enumerate(build.callees)],
            build.text("kernel", mapping.team),
            '#include "runner_cuda.h"\n',
        ]
    )


class CudaModule(Module):
    """A kernel on one GPU. It is compiled at its first launch with each mapping of problems to threads."""

    is_gpu = True

    def __init__(self, build: Build, device: torch.device) -> None:
        self._build = build
        self._device = device
        self._driver = bindings("driver")
        checked(self._driver.cuInit(0))
        # torch works in each device's primary context, but makes it current only when it must.
        handle = checked(self._driver.cuDeviceGet(device.index))
        self._context = checked(self._driver.cuDevicePrimaryCtxRetain(handle))
        self._functions: dict[ThreadMapping, Any] = {}
        self._images: dict[ThreadMapping, Future[bytes]] = {}
        properties = torch.cuda.get_device_properties(device)
        self._shared_bytes = getattr(properties, "shared_memory_per_block_optin", SHARED_BYTES)

    @contextmanager
    def _current(self) -> Iterator[Any]:
        """Make the device's context current, and yield the driver."""
        checked(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield self._driver
        finally:
            checked(self._driver.cuCtxPopCurrent())

    def _mapping(self, tape_length: int) -> ThreadMapping:
        return mapping_of(self._build, stride_of(tape_length) * self._build.dtype.itemsize, self._shared_bytes)

    def _image(self, mapping: ThreadMapping) -> bytes:
        source = cuda_source(self._build, mapping)
        return build_image(self._build.name, source, torch.cuda.get_device_capability(self._device))

    def compile_ahead(self, tape_length: int) -> None:
        mapping = self._mapping(tape_length)
        if mapping not in self._functions and mapping not in self._images:
            worker = ThreadPoolExecutor(1)  # NVRTC releases the interpreter's lock
            self._images[mapping] = worker.submit(self._image, mapping)
            worker.shutdown(wait=False)

    def _function(self, mapping: ThreadMapping) -> Any:
        """Return the kernel's CUDA function for this mapping, and load it if it is new."""
        if mapping not in self._functions:
            if mapping in self._images:
                with waiting_for_compiler():
                    image = self._images.pop(mapping).result()
            else:
                image = self._image(mapping)
            with self._current() as driver:
                module = checked(driver.cuModuleLoadData(image))
                function = checked(driver.cuModuleGetFunction(module, b"zosga_launch"))
                if mapping.is_shared and self._shared_bytes > SHARED_BYTES:
                    limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                    checked(driver.cuFuncSetAttribute(function, limit, self._shared_bytes))
            self._functions[mapping] = function
        return self._functions[mapping]

    def prepared(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> Callable[[list[int]], None]:
        unused = _transfers(self._build) - len(loads) - len(stores)
        if unused < 0:
            raise OverflowError(f"a kernel takes at most {MOST_TRANSFERS} tensors")
        dtype = self._build.dtype
        mapping = self._mapping(tape_length)
        stride = stride_of(tape_length)
        grid = -(-problems // mapping.teams)
        block_bytes = mapping.teams * stride * dtype.itemsize
        if not mapping.is_shared:
            grid = min(grid, max(1, GLOBAL_TAPE_BYTES // block_bytes))
        shape = (grid, 1, 1, mapping.block, 1, 1, block_bytes if mapping.is_shared else 0)
        head = [problems, stride, len(loads), len(stores), 0]
        template = packed_words(head, [*loads, *stores], bytes(unused * 8 * len(Transfer._fields)) + arguments)
        function = self._function(mapping)
        driver = self._driver
        context = self._context
        gpu = self._device.index

        def launch(addresses: list[int]) -> None:
            words = with_addresses(template, FIRST_TRANSFER, addresses)
            if not mapping.is_shared:
                # torch's allocator reuses a freed block only later on the same stream, so this may be dropped.
                tapes = torch.empty(grid * mapping.teams * stride, dtype=dtype, device=self._device)
                words[TAPES] = tapes.data_ptr()
            parameters = ctypes.c_void_p(ctypes.addressof(words))
            stream = driver.CUstream(torch_private.current_stream_handle(gpu))
            checked(driver.cuCtxPushCurrent(context))  # `_current` would take as long as the launch
            try:
                checked(driver.cuLaunchKernel(function, *shape, stream, ctypes.addressof(parameters), 0))
            finally:
                driver.cuCtxPopCurrent()

        return launch
