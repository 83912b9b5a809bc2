"""Kernels on a GPU, launched on torch's current stream."""

import ctypes
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from zosga_torch.kernels.build import Build, preamble
from zosga_torch.kernels.launch import Module, Transfer
from zosga_torch.kernels.mapping import SHARED_BYTES, Mapping, mapping_of, stride_of
from zosga_torch.kernels.nvrtc import bindings, build_image, checked

MOST_TRANSFERS = 90
"""With the arguments, they fill the 4 KB that a launch may pass. A step with more is not replayed."""
GLOBAL_TAPE_BYTES = 2**28
"""Longer tapes lie in global memory. Once they fill this much, each serves several problems in turn."""


def cuda_source(build: Build, mapping: Mapping) -> str:
    sizes = {"TEAM": mapping.team, "BLOCK": mapping.block, "MOST_TRANSFERS": MOST_TRANSFERS}
    callees = " ".join(f"CALLEE({number})" for number in range(len(build.callees)))
    return "".join(
        [
            preamble(build.dtype, ONE_LANE=1, TAPE_IS_SHARED=int(mapping.is_shared), CALLEES=callees, **sizes),
            *[callee.text(f"callee_{number}", mapping.team_of(callee)) for number, callee in enumerate(build.callees)],
            build.text("kernel", mapping.team),
            '#include "runner_cuda.h"\n',
        ]
    )


class CudaModule(Module):
    def __init__(self, build: Build, device: torch.device) -> None:
        self._build, self._device, self._driver = build, device, bindings("driver")
        checked(self._driver.cuInit(0))
        # torch works in each device's primary context, but makes it current only when it must.
        self._context = checked(self._driver.cuDevicePrimaryCtxRetain(checked(self._driver.cuDeviceGet(device.index))))
        self.has_scratch = build.team != 1
        self._functions: dict[Mapping, Any] = {}
        properties = torch.cuda.get_device_properties(device)
        self._shared_bytes = getattr(properties, "shared_memory_per_block_optin", SHARED_BYTES)

    @contextmanager
    def _current(self) -> Iterator[Any]:
        checked(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield self._driver
        finally:
            checked(self._driver.cuCtxPopCurrent())

    def _function(self, mapping: Mapping) -> Any:
        if mapping not in self._functions:
            source = cuda_source(self._build, mapping)
            image = build_image(self._build.name, source, torch.cuda.get_device_capability(self._device))
            with self._current() as driver:
                function = checked(driver.cuModuleGetFunction(checked(driver.cuModuleLoadData(image)), b"zosga_launch"))
                if mapping.is_shared and self._shared_bytes > SHARED_BYTES:
                    limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                    checked(driver.cuFuncSetAttribute(function, limit, self._shared_bytes))
            self._functions[mapping] = function
        return self._functions[mapping]

    def launch(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> None:
        dtype, tape_length = self._build.dtype, stride_of(tape_length)
        _, teams, is_shared = mapping = mapping_of(self._build, tape_length * dtype.itemsize, self._shared_bytes)
        grid, block_bytes = -(-problems // teams), teams * tape_length * dtype.itemsize
        if not is_shared:
            grid = min(grid, max(1, GLOBAL_TAPE_BYTES // block_bytes))
        # torch's allocator reuses a freed block only later on the same stream, so this may be dropped.
        tapes = torch.empty(0 if is_shared else grid * teams * tape_length, dtype=dtype, device=self._device)
        words = [problems, tape_length, len(loads), len(stores), tapes.data_ptr()]
        for transfer in (*loads, *stores):
            words += transfer.words()
        unused = MOST_TRANSFERS - len(loads) - len(stores)
        if unused < 0:
            raise OverflowError(f"a kernel takes at most {MOST_TRANSFERS} tensors")
        words += [0] * (unused * len(Transfer._fields))
        launch = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words) + arguments)
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(launch))
        function, shape = self._function(mapping), (grid, 1, 1, mapping.block, 1, 1, block_bytes * is_shared)
        with self._current() as driver:
            stream = driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
            checked(driver.cuLaunchKernel(function, *shape, stream, ctypes.addressof(parameters), 0))
