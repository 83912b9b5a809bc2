"""One pass over all mean responses: fit them, and split off each one's nearest matrix of rank one.

The kernel responses.h computes the same, and is checked against this file at first use.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from zosga_torch.arrays import squared
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.choosing import kernel_for
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, writes
from zosga_torch.methods.responses import fit_responses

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


class Fitted(NamedTuple):
    """The mean responses after one step, and what the estimator needs of them."""

    responses: Tensor
    """ā `[B, L, rows, M]`"""
    directions: Tensor
    """`[B, N, M]`: unit vectors, along which the rows of each ā_n mostly lie."""
    residual: Tensor
    gradients: Tensor
    """`[B, N, 2]`: Σ conj(ā_n) ∘ D̄, and the same for its part of rank one."""
    energies: Tensor
    """`[B, N, 2]`: the squared norms of those two."""


def fit_rank_one(
    responses: Tensor, directions: Tensor, u: Tensor, share: Tensor, y: Tensor, mean_d: Tensor, backend: str = "torch"
) -> Fitted:
    """Take `fit_responses` for u `[1, L]` and a share `[1]`, and one power iteration from the last `directions`."""
    inputs = (responses, directions, u, share, y, mean_d)
    kernel = kernel_for(responses_build(y.shape[-1], u.dtype), check_responses, backend, u.device, *inputs)
    if kernel:
        return _launch(kernel, *inputs)
    flat, residual = fit_responses(responses.flatten(2), u[0], y.flatten(1), share)
    whole = flat.view(responses.shape)[:, : directions.shape[1]]
    mean_d = mean_d[:, None]
    left = vecdot(directions[:, :, None], whole)
    left = left / squared(left).sum(-1, keepdim=True).sqrt().clamp(min=torch.finfo(u.dtype).tiny)
    right = vecdot(left[..., None], whole, dim=-2)
    d_along_left = vecdot(left[..., None], mean_d, dim=-2)
    energy = squared(right).sum(-1, keepdim=True)
    return Fitted(
        responses=flat.view(responses.shape),
        directions=torch.where(energy > 0, right / energy.sqrt(), directions),
        residual=residual.view(y.shape),
        gradients=torch.stack([vecdot(whole.flatten(2), mean_d.flatten(2)), vecdot(right, d_along_left)], -1),
        energies=torch.stack([squared(whole).sum((2, 3)), energy[..., 0]], -1),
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
    u = check_values(kernel, 1, 8).sign()
    share = u.new_full((1,), 0.3)
    inputs = (responses, directions, u, share, y, mean_d)
    in_double: list[Any] = [x.to(torch.complex128 if x.is_complex() else torch.float64) for x in inputs]
    fitted = _launch(kernel, *inputs)
    expected = fit_rank_one(*in_double)
    for ours, theirs in zip(fitted, expected, strict=True):
        yield ours, theirs.to(ours.dtype)
