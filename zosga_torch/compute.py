"""Where and how to compute: the device, its free memory, the precision, and kernels or plain torch."""

import contextlib
import ctypes
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch

from zosga_torch.checks import InputError, KernelUnavailableError, require_choice

BACKENDS = ("auto", "torch", "fused")

_reported: set[str] = set()


def fall_back(reason: str, backend: str) -> None:
    """Report why a kernel cannot be used: raise under `fused`, and otherwise warn once for each reason."""
    if backend == "fused":
        message = f"backend=fused is not available: {reason}. backend=torch works without it."
        raise KernelUnavailableError(message) from KernelUnavailableError(reason)
    if reason not in _reported:
        _reported.add(reason)
        warnings.warn(f"using the slower torch backend: {reason}", RuntimeWarning, stacklevel=2)


PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Compute(NamedTuple):
    """How a run computes. It changes results only by rounding."""

    dtype: torch.dtype
    device: torch.device
    backend: str


def choose_dtype(precision: str) -> torch.dtype:
    require_choice("precision", precision, PRECISIONS)
    return PRECISIONS[precision]


def _fault_of(device: torch.device) -> str | None:
    """Try a sum on a device, and return the first line of the error if it fails.

    torch counts GPUs that have no working driver, and may have no code for one that it sees.
    """
    try:
        (torch.ones(1, device=device) + 1).item()
    except Exception as error:  # a driver can fail in any way
        return (str(error).strip().splitlines() or [repr(error)])[0]
    return None


def warn_of_cpu(reason: str) -> torch.device:
    """Warn that device=auto falls back to the CPU, and return the CPU."""
    warnings.warn(f"device=auto uses the CPU, as {reason}", RuntimeWarning, stacklevel=3)
    return torch.device("cpu")


def choose_device(name: str, auto_device: str = "cuda") -> torch.device:
    """Return the device that the setting names. `auto` is `auto_device` if that works, and else the CPU."""
    if name == "cpu" or (name == "auto" and not torch.cuda.device_count()):
        return torch.device("cpu")
    match = re.fullmatch(r"cuda(?::(\d+))?", auto_device if name == "auto" else name)
    if not match:
        raise InputError(f"device must be auto, cpu, cuda or cuda:N; got {name!r}")
    count = torch.cuda.device_count()
    if int(match[1] or 0) >= count:
        cause = f"torch sees {count} GPU(s)" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"device={name} is not available: {cause}; use device=cpu")
    fault = _fault_of(torch.device(match[0]))
    if fault is None:
        return torch.device("cuda", int(match[1] or torch.cuda.current_device()))
    if name == "auto":
        return warn_of_cpu(f"torch cannot compute on {match[0]}: {fault}")
    raise InputError(f"device={name} is not usable: {fault}; mend the driver or the build of torch, or use device=cpu")


def as_current_device(name: Any, auto_device: str = "cuda") -> contextlib.AbstractContextManager[Any]:
    """Return a context in which a user's `.cuda()` lands on the GPU that the setting names.

    A name that does not work changes nothing here, and `choose_device` says why.
    """
    match = re.fullmatch(r"cuda:(\d+)", auto_device if name == "auto" else str(name))
    if match and int(match[1]) < torch.cuda.device_count() and _fault_of(torch.device(match[0])) is None:
        return torch.cuda.device(int(match[1]))
    return contextlib.nullcontext()


THREAD_ADDRESS_BYTES = 72 * 2**20
"""A thread's stack and its arena in glibc, which take addresses long before they take memory."""


def _read(path: Path | str) -> str:
    """Return the file's text, or an empty string if it cannot be read."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _control_group_limits() -> list[int]:
    """Return the limits in bytes that Slurm or a container sets, in both versions of cgroups."""
    limits = []
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folders = [Path(group), *Path(group).parents]
            limits += [_read(f"/sys/fs/cgroup/{controllers}{folder}/{name}").strip() for folder in folders]
    return [int(limit) for limit in limits if limit.isdigit()]


def _process_limits() -> list[int]:
    """Return the bytes that are left under `ulimit -v` and `ulimit -d`, where those are set."""
    limits = _read("/proc/self/limits")
    status = _read("/proc/self/status")
    reserve = THREAD_ADDRESS_BYTES * torch.get_num_threads()
    remaining = []
    for limit_name, use_name in (("address space", "VmSize"), ("data size", "VmData")):
        limit = re.search(rf"Max {limit_name}\s+(\d+)", limits)
        use = re.search(rf"{use_name}:\s*(\d+) kB", status)
        if limit and use:
            remaining.append(max(0, int(limit[1]) - int(use[1]) * 1024 - reserve))
    return remaining


def memory_bytes(device: torch.device) -> int:
    """Return the bytes that are free on `device`, or all physical memory where the system does not say."""
    if device.type == "cuda":
        torch.cuda.empty_cache()  # what a sweep's earlier job left is free
        return torch.cuda.mem_get_info(device)[0]
    available = re.search(r"MemAvailable:\s*(\d+) kB", _read("/proc/meminfo"))
    if available:
        return min([int(available[1]) * 1024, *_control_group_limits(), *_process_limits()])
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length, all physical memory, the free part, ...
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[2]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
