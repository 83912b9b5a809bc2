"""Prints the CUDA kernels' registers, spills and occupancy, by ptxas's report. It needs NVRTC, but no GPU."""

import argparse
import re
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from timing import print_header, print_row

from zosga_torch import simulate, wmmse
from zosga_torch.kernels import cuda, loader, nvrtc
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cuda import ThreadMapping, mapping_of, stride_of
from zosga_torch.kernels.launch import Module
from zosga_torch.replay import program

SIZES = [(4, 6), (8, 4), (8, 8), (16, 16), (32, 64), (64, 256), (1024, 4)]
STEPS = {
    "The paper's step": {"name": "one_irs"},
    "32 × 32 elements": {"name": "one_irs", "irs_shape": [32, 32]},
    "Two antennas": {"name": "one_irs", "user_antennas": 2},
    "`two_aps`": {"name": "two_aps"},
}
SHARED_BYTES, RESERVED_BYTES, REGISTERS = 228 * 1024, 1024, 65536
"""Of an H100's multiprocessor. It keeps some shared memory for each block."""


class Launched(BaseException):
    """Ends the work at the launch that is wanted, with its build and the length of its tape."""


class IdleGpu(Module):
    """Takes a GPU's launches, and runs none."""

    is_gpu = True

    def __init__(self, wanted: str, build: Build, _: torch.device) -> None:
        self._build = build
        self._is_wanted = build.name == wanted

    def prepared(self, problems: int, tape_length: int, *_: object) -> Callable[[list[int]], None]:
        if self._is_wanted:
            raise Launched(self._build, tape_length)
        return lambda _: None


def tape_on_a_gpu(name: str, work: Callable[[], object]) -> tuple[Build, int]:
    """The build and the tape's length of the first launch of that kernel."""
    with (
        mock.patch.object(loader, "load_module", partial(IdleGpu, name)),
        mock.patch.object(program, "_module", lambda build, device, _: IdleGpu(name, build, device)),
        mock.patch.object(loader, "_loaded", {}),
        mock.patch.object(loader, "verify"),
    ):
        try:
            work()
        except Launched as launched:
            return launched.args
    raise LookupError(f"the {name} kernel was never launched")


def compiled(build: Build, mapping: ThreadMapping, target: str) -> list[int]:
    log = nvrtc.compile_source(cuda.cuda_source(build, mapping), target, b"--ptxas-options=-v")[1]
    found = [re.findall(rf"(\d+) {what}", log) for what in ("registers", "bytes stack frame", "bytes spill stores")]
    return [sum(map(int, numbers)) for numbers in found]


def report(title: str, build: Build, tape_length: int, target: str) -> None:
    tape_bytes = stride_of(tape_length) * build.dtype.itemsize
    mapping = mapping_of(build, tape_bytes, SHARED_BYTES - RESERVED_BYTES)
    registers, stack, spills = compiled(build, mapping, target)
    shared = mapping.teams * tape_bytes * mapping.is_shared
    blocks = min(32, SHARED_BYTES // (shared + RESERVED_BYTES), REGISTERS // (-(-registers // 8) * 8 * mapping.block))
    threads, occupancy = (
        f"{mapping.teams} × {mapping.team}",
        f"{blocks * mapping.block // 32} ({blocks * mapping.teams})",
    )
    print_row(title, threads, registers, stack, spills, f"{shared:,}" if shared else "global", occupancy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", nargs="?", default="sm_90")
    target = parser.parse_args().target
    print_header(
        "Kernel",
        "Block: problems × threads",
        "Registers",
        "Stack (bytes)",
        "Spills (bytes)",
        "Shared bytes",
        "Warps (problems) at once",
    )
    for size in SIZES:
        solve = partial(wmmse, torch.randn(1, *size, dtype=torch.complex64), 1.0, init="matched", check=False)
        report(f"WMMSE, {size[0]} × {size[1]}", *tape_on_a_gpu("wmmse", solve), target)
    for title, scenario in STEPS.items():
        papers = {"method": "zosga", "wmmse": {"init": "matched"}}
        run = partial(
            simulate, scenario, **papers, simulations=1, steps=1, evaluation_draws=1, device="cpu", progress=False
        )
        report(title, *tape_on_a_gpu("program", run), target)


if __name__ == "__main__":
    main()
