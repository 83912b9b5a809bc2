"""Kernels on the CPU. Each is a small library, and one runner for each precision drives them all."""

import ctypes
import functools
import struct
from collections.abc import Sequence

import torch

from zosga_torch.kernels.build import Build, preamble
from zosga_torch.kernels.compiler import load_library
from zosga_torch.kernels.launch import Module, Transfer
from zosga_torch.kernels.threads import run_on_threads

CLAIMS_PER_THREAD = 32


def _preamble(dtype: torch.dtype, vector_bytes: int | None) -> str:
    return preamble(dtype) if vector_bytes is None else preamble(dtype, VECTOR_BYTES=vector_bytes)


def cpu_source(build: Build, vector_bytes: int | None = None) -> str:
    entry = (
        "EXPORT void zosga_run(const void* a, const Group& group) { kernel::run(*(const kernel::Arguments*)a, group); }"
    )
    return f"{_preamble(build.dtype, vector_bytes)}{build.text('kernel')}{entry}\n"


def runner_source(dtype: torch.dtype, vector_bytes: int | None = None) -> str:
    return f'{_preamble(dtype, vector_bytes)}#include "runner_cpu.h"\n'


@functools.cache
def _runner(dtype: torch.dtype, vector_bytes: int | None) -> ctypes.CDLL:
    library = load_library("runner", runner_source(dtype, vector_bytes))
    library.zosga_work.argtypes, library.zosga_work.restype = [ctypes.c_void_p], None
    return library


class CpuModule(Module):
    def __init__(self, build: Build, vector_bytes: int | None = None) -> None:
        """By default it uses the widest vectors that the CPU has."""
        self._library = load_library(build.name, cpu_source(build, vector_bytes))
        runner = _runner(build.dtype, vector_bytes)
        self.address = ctypes.cast(self._library.zosga_run, ctypes.c_void_p).value
        self.lanes, self._work = runner.zosga_lanes(), runner.zosga_work
        self.vector_bytes = self.lanes * build.dtype.itemsize
        self.build = build

    def launch(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> None:
        groups = -(-problems // self.lanes)
        threads = min(torch.get_num_threads(), groups)
        per_claim = self.lanes * max(1, groups // (CLAIMS_PER_THREAD * threads))
        packed = ctypes.create_string_buffer(arguments)
        words = [0, problems, per_claim, tape_length, len(loads), len(stores), self.address, ctypes.addressof(packed)]
        for transfer in (*loads, *stores):
            words += transfer.words()
        launch = ctypes.create_string_buffer(struct.pack(f"{len(words)}q", *words))
        run_on_threads(self._work, launch, threads, takes_long=self.build.name == "program")
        if struct.unpack_from("q", launch)[0] < problems:
            raise MemoryError("a kernel found no memory for its tape")
