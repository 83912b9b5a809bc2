"""Kernels on the CPU. Each is a small library, and one runner for each precision drives them all."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch

from zosga_torch import torch_private
from zosga_torch.kernels.build import Build, preamble
from zosga_torch.kernels.compiler import load_library
from zosga_torch.kernels.launch import Module, Transfer, packed_words, with_addresses

_has_used_threads = False


@functools.cache
def _torch_openmp() -> Any:
    """Return GOMP_parallel of the OpenMP runtime that torch loaded, or None if it has none."""
    try:
        parallel = ctypes.CDLL(torch_private.LIBRARY_FILE).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def _on_python_threads(work: Any, argument: Any, count: int) -> None:
    """Call `work(argument)` on `count` Python threads, this one among them.

    ctypes releases the interpreter's lock. A thread that waits here sleeps, and leaves its core to others.
    """
    # Ctrl-C can strike inside `start` and `join`, and neither then tells whether the thread runs. So each works under
    # a lock of its own, and one that gets it too late finds the work closed.
    locks = [threading.Lock() for _ in range(count - 1)]
    is_open = True

    def worker(lock: threading.Lock) -> None:
        with lock:
            if is_open:
                work(argument)

    try:
        for lock in locks:
            threading.Thread(target=worker, args=(lock,)).start()
        work(argument)
    finally:  # even after Ctrl-C, nobody may outlive the tensors
        is_open = False
        interrupt = None
        while locks:
            try:
                with locks[-1]:
                    locks.pop()
            except BaseException as error:
                interrupt = error
        if interrupt is not None:
            raise interrupt


def run_on_threads(work: Any, argument: Any, count: int, takes_long: bool) -> None:
    """Call the native function `work(argument)` on `count` threads at once, and wait for them all.

    Short work goes to torch's own threads, which spin and so start at once. A second pool would fight them.
    """
    global _has_used_threads
    if count == 1:
        work(argument)
        return
    _has_used_threads = True
    parallel = None if takes_long else _torch_openmp()
    if parallel is None:
        _on_python_threads(work, argument, count)
    else:  # the team keeps torch's size even where some find no work: resizing it would restart threads
        parallel(work, argument, torch.get_num_threads(), 0)


def _after_fork() -> None:
    """Limit a forked child to one thread, if its parent has used several.

    A child inherits OpenMP's record of its threads but not the threads, and would wait for them for ever.
    """
    if _has_used_threads:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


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
