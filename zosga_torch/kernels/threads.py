"""Calls one native function from several threads at once."""

import ctypes
import functools
import os
import threading
from typing import Any

import torch

from zosga_torch import torch_private

_has_used_threads = False


@functools.cache
def _torch_openmp() -> Any:
    """Return GOMP_parallel of the OpenMP runtime that torch loaded, or None if it has none."""
    try:
        parallel = ctypes.CDLL(torch_private.LIBRARY_FILE or "none").GOMP_parallel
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
