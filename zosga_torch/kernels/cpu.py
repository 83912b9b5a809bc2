"""Kernels on the CPU. Each is a small library, and one runner for each precision drives them all."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from zosga_torch.kernels.build import Build, preamble
from zosga_torch.kernels.compiler import load_library
from zosga_torch.kernels.launch import Module, Transfer, packed_words, with_addresses
from zosga_torch.kernels.threads import run_on_threads

CLAIMS_PER_THREAD = 32
"""A thread takes its share of the problems in about this many pieces, so that all threads finish together."""
# The places of some words in the struct Launch of runner_cpu.h.
CLAIMED = 0
PROBLEMS = 1
PROBLEMS_PER_CLAIM = 2
FIRST_TRANSFER = 8


def _preamble(dtype: torch.dtype, vector_bytes: int | None) -> str:
    return preamble(dtype) if vector_bytes is None else preamble(dtype, VECTOR_BYTES=vector_bytes)


def cpu_source(build: Build, vector_bytes: int | None = None) -> str:
    """Return the C++ source of a kernel's library."""
    entry = (
        "EXPORT void zosga_run(const void* a, const Group& group) { kernel::run(*(const kernel::Arguments*)a, group); }"
    )
    return f"{_preamble(build.dtype, vector_bytes)}{build.text('kernel')}{entry}\n"


def runner_source(dtype: torch.dtype, vector_bytes: int | None = None) -> str:
    """Return the C++ source of the runner, which copies operands to and from the tape, and calls a kernel."""
    return f'{_preamble(dtype, vector_bytes)}#include "runner_cpu.h"\n'


@functools.cache
def _runner(dtype: torch.dtype, vector_bytes: int | None) -> ctypes.CDLL:
    library = load_library("runner", runner_source(dtype, vector_bytes))
    library.zosga_work.argtypes = [ctypes.c_void_p]
    library.zosga_work.restype = None
    return library


class CpuModule(Module):
    """A kernel that is compiled for the CPU, by default with the widest SIMD vectors that it has."""

    def __init__(self, build: Build, vector_bytes: int | None = None) -> None:
        self._library = load_library(build.name, cpu_source(build, vector_bytes))
        runner = _runner(build.dtype, vector_bytes)
        self.address = ctypes.cast(self._library.zosga_run, ctypes.c_void_p).value or 0
        self.lanes = runner.zosga_lanes()
        self._work = runner.zosga_work
        self.vector_bytes = self.lanes * build.dtype.itemsize
        self.build = build
        self._takes_long = build.name == "program"

    def prepared(
        self, problems: int, tape_length: int, loads: Sequence[Transfer], stores: Sequence[Transfer], arguments: bytes
    ) -> Callable[[list[int]], None]:
        packed = ctypes.create_string_buffer(arguments)
        head = [0, problems, 0, tape_length, len(loads), len(stores), self.address, ctypes.addressof(packed)]
        return functools.partial(self._run, packed_words(head, [*loads, *stores]), packed)

    def _run(self, template: Any, _arguments: Any, addresses: list[int]) -> None:
        """Carry out a launch. `template` points to the arguments, which must outlive it."""
        words = with_addresses(template, FIRST_TRANSFER, addresses)
        problems = words[PROBLEMS]
        groups = -(-problems // self.lanes)  # rounded up
        threads = min(torch.get_num_threads(), groups)
        words[PROBLEMS_PER_CLAIM] = self.lanes * max(1, groups // (CLAIMS_PER_THREAD * threads))
        run_on_threads(self._work, words, threads, self._takes_long)
        if words[CLAIMED] < problems:
            raise MemoryError("a kernel found no memory for its tape")
