"""Kernels on a GPU, launched on torch's current stream."""

import ctypes
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from zosga_torch.kernels.build import Build, preamble
from zosga_torch.kernels.launch import Module, Transfer, aligned
from zosga_torch.kernels.nvrtc import bindings, build_image, checked

WARP = 32
MOST_TRANSFERS = 32
SHARED_BYTES = 48 * 1024
"""What a block may have on every GPU."""
GLOBAL_TAPE_BYTES = 2**28
"""Longer tapes lie in global memory. Once they fill this much, each serves several problems in turn."""


def block_size(build: Build) -> int:
    return max(build.team, WARP)


def cuda_source(build: Build, tape_is_shared: bool) -> str:
    sizes = {"TEAM": build.team, "BLOCK": block_size(build), "MOST_TRANSFERS": MOST_TRANSFERS}
    callees = " ".join(f"CALLEE({number})" for number in range(len(build.callees)))
    return "".join(
        [
            preamble(build.dtype, ONE_LANE=1, TAPE_IS_SHARED=int(tape_is_shared), CALLEES=callees, **sizes),
            *[callee.text(f"callee_{number}") for number, callee in enumerate(build.callees)],
            build.text("kernel"),
            '#include "runner_cuda.h"\n',
        ]
    )


class CudaModule(Module):
    def __init__(self, build: Build, device: torch.device) -> None:
        self._build, self._device, self._driver = build, device, bindings("driver")
        checked(self._driver.cuInit(0))
        # torch works in each device's primary context, but makes it current only when it must.
        self._context = checked(self._driver.cuDevicePrimaryCtxRetain(checked(self._driver.cuDeviceGet(device.index))))
        self._functions: dict[bool, Any] = {}

    @contextmanager
    def _current(self) -> Iterator[Any]:
        checked(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield self._driver
        finally:
            checked(self._driver.cuCtxPopCurrent())

    def _function(self, tape_is_shared: bool) -> Any:
        if tape_is_shared not in self._functions:
            source = cuda_source(self._build, tape_is_shared)
            image = build_image(self._build.name, source, torch.cuda.get_device_capability(self._device))
            with self._current() as driver:
                module = checked(driver.cuModuleLoadData(image))
                self._functions[tape_is_shared] = checked(driver.cuModuleGetFunction(module, b"zosga_launch"))
        return self._functions[tape_is_shared]

    def launch(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> None:
        block, dtype, tape_length = block_size(self._build), self._build.dtype, aligned(tape_length)
        teams = block // self._build.team
        grid, block_bytes = -(-problems // teams), teams * tape_length * dtype.itemsize
        is_shared = block_bytes <= SHARED_BYTES
        if not is_shared:
            grid = min(grid, max(1, GLOBAL_TAPE_BYTES // block_bytes))
        # torch's allocator reuses a freed block only later on the same stream, so this may be dropped.
        tapes = torch.empty(0 if is_shared else grid * teams * tape_length, dtype=dtype, device=self._device)
        words = [problems, tape_length, len(loads), len(stores), tapes.data_ptr()]
        for transfer in (*loads, *stores):
            words += transfer.words()
        unused = MOST_TRANSFERS - len(loads) - len(stores)
        if unused < 0:
            raise ValueError(f"a kernel takes at most {MOST_TRANSFERS} tensors")
        words += [0] * (unused * len(Transfer._fields))
        launch = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words) + arguments)
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(launch))
        function, shape = self._function(is_shared), (grid, 1, 1, block, 1, 1, block_bytes * is_shared)
        with self._current() as driver:
            stream = driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
            checked(driver.cuLaunchKernel(function, *shape, stream, ctypes.addressof(parameters), 0))
