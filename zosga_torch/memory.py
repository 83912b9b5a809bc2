"""The memory that a run may count on."""

import ctypes
import os
import re
import sys
from pathlib import Path

import torch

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
