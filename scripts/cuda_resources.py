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


def last_launch(name: str, work: object) -> tuple[Build, int]:
    """The build and the tape's length of the last launch of that kernel which `work` makes on the CPU."""
    with mock.patch.object(CpuModule, "launch", autospec=True, side_effect=CpuModule.launch) as launch:
        work()
    module, _, tape_length, *_ = [call.args for call in launch.call_args_list if call.args[0].build.name == name][-1]
    return module.build, tape_length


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
        report(f"WMMSE, {size[0]} × {size[1]}", *last_launch("wmmse", lambda h=h: wmmse(h, 1.0, iterations=1)), target)
    with mock.patch(
        "zosga_torch.simulation.evaluation.ReplayedDraws.__call__", lambda _, s, f, n, c: c.real[None, ..., :1]
    ):
        steps = last_launch("program", lambda: simulate(simulations=16, steps=101, device="cpu", progress=False))
    report("100 steps of ZoSGA on `one_irs`", *steps, target)


if __name__ == "__main__":
    main()
