"""The memory that a run may count on."""

import ctypes
import os
import re
import sys
from pathlib import Path

import torch


def _read(path: Path | str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _control_group_limits() -> list[int]:
    """What Slurm or a container allows, in both versions of cgroups."""
    limits = []
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folders = [Path(group), *Path(group).parents]
            limits += [_read(f"/sys/fs/cgroup/{controllers}{folder}/{name}").strip() for folder in folders]
    return [int(limit) for limit in limits if limit.isdigit()]


def memory_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.empty_cache()  # what a sweep's earlier job left is free
        return torch.cuda.mem_get_info(device)[0]
    if match := re.search(r"MemAvailable:\s*(\d+) kB", _read("/proc/meminfo")):
        return min([int(match[1]) * 1024, *_control_group_limits()])
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length, all physical memory, the free part, ...
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[2]
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
