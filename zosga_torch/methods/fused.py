"""The kernel of the adaptive response fit: its signature, launch and self-check."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, writes
from zosga_torch.methods.rank_one import Fitted, fit_rank_one

RESPONSES = Signature(
    "responses",
    responses=reads(COMPLEX, PROBLEMS, "order", "rows", "ANTENNAS"),
    directions=reads(COMPLEX, PROBLEMS, "elements", "ANTENNAS"),
    u=reads(REAL, PROBLEMS, "order"),
    share=reads(REAL, PROBLEMS),
    y=reads(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    mean_d=reads(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    fitted=writes(COMPLEX, PROBLEMS, "order", "rows", "ANTENNAS"),
    turned=writes(COMPLEX, PROBLEMS, "elements", "ANTENNAS"),
    residual=writes(COMPLEX, PROBLEMS, "rows", "ANTENNAS"),
    gradients=writes(COMPLEX, PROBLEMS, "elements", 2),
    energies=writes(REAL, PROBLEMS, "elements", 2),
)


def responses_build(antennas: int, dtype: torch.dtype) -> Build:
    return Build(RESPONSES, dtype, (("ANTENNAS", antennas),))


def _launch(kernel: Kernel, *inputs: Tensor) -> Fitted:
    return Fitted(*kernel(len(inputs[0]), **dict(zip(RESPONSES.operands, inputs, strict=False))))


def check_responses(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    antennas = int(kernel.build.constants[0][1])
    responses, directions, y, mean_d = (
        check_values(kernel, CHECKED_PROBLEMS, *shape, antennas, is_complex=True, seed=seed)
        for seed, shape in enumerate([(8, 3), (7,), (3,), (3,)])
    )
    inputs = responses, directions, check_values(kernel, 1, 8).sign(), y.real.new_full((1,), 0.3), y, mean_d
    equations = fit_rank_one(*[x.to(torch.complex128 if x.is_complex() else torch.float64) for x in inputs])
    yield from ((ours, theirs.to(ours.dtype)) for ours, theirs in zip(_launch(kernel, *inputs), equations, strict=True))


def fused_rank_one(streams: Any, *inputs: Tensor) -> Fitted:
    """`fit_rank_one`, by the kernel where the streams' backend allows."""
    kernel = streams.kernel(responses_build(inputs[0].shape[-1], streams.dtype), check_responses, *inputs)
    return _launch(kernel, *inputs) if kernel else fit_rank_one(*inputs)
