"""Prints the registers, stack and spills of the CUDA kernels, as ptxas reports them. It needs NVRTC, but no GPU."""

import argparse
import re
from unittest import mock

import torch
from timing import print_header, print_row

from zosga_torch import simulate, wmmse
from zosga_torch.kernels import cuda, nvrtc
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.cpu import CpuModule

SIZES = [(4, 6), (8, 4), (8, 8), (16, 16), (32, 64), (128, 512), (1024, 4)]


def launches(name: str, work: object) -> list[tuple[Build, int]]:
    """The build and the tape's length of each launch of that kernel which `work` makes on the CPU."""
    with mock.patch.object(CpuModule, "launch", autospec=True, side_effect=CpuModule.launch) as launch:
        work()
    return [(call.args[0].build, call.args[2]) for call in launch.call_args_list if call.args[0].build.name == name]


def report(title: str, build: Build, tape_length: int, target: str) -> None:
    block = cuda.block_size(build)
    shared = block // build.team * tape_length * build.dtype.itemsize
    log = nvrtc.compile_source(cuda.cuda_source(build, shared <= cuda.SHARED_BYTES), target, b"--ptxas-options=-v")[1]
    registers, stack, spills = (
        sum(map(int, re.findall(rf"(\d+) {what}", log)))
        for what in ("registers", "bytes stack frame", "bytes spill stores")
    )
    print_row(
        title, build.team, registers, stack, spills, shared if shared <= cuda.SHARED_BYTES else "in global memory"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", nargs="?", default="sm_80")
    target = parser.parse_args().target
    print_header(
        "Kernel", "Threads per problem", "Registers", "Stack (bytes)", "Spill stores (bytes)", "Shared bytes per block"
    )
    for size in SIZES:
        h = torch.randn(1, *size, dtype=torch.complex64)
        report(f"WMMSE, {size[0]} × {size[1]}", *launches("wmmse", lambda h=h: wmmse(h, 1.0, iterations=1))[-1], target)
    programs = launches(
        "program", lambda: simulate(simulations=16, steps=101, evaluation_draws=1, device="cpu", progress=False)
    )
    report("100 steps of ZoSGA on `one_irs`", *max(programs, key=lambda launch: launch[1]), target)


if __name__ == "__main__":
    main()
