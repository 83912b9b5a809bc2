"""Holds a replay to the Python code that it recorded."""

import math

import torch
from torch import Tensor

from zosga_torch.checks import KernelUnavailableError

COMPARED_PROBLEMS = 16
TOLERANCE = 1e-2
ROUNDINGS = 64


def _largest(x: Tensor) -> Tensor:
    return x.detach().abs().reshape(len(x), -1).amax(1)


def require_agreement(replayed: Tensor, expected: Tensor, before: Tensor | None = None) -> None:
    """Hold each problem to Python's result, or to the change that this made from `before`.

    One problem may differ, as rounding may put it on the other side of a threshold.
    """
    if not expected.numel():
        return
    size = _largest(expected)
    precision = torch.finfo(size.dtype)
    if before is not None and before.shape == expected.shape:
        size = torch.minimum(size, _largest(expected - before) + ROUNDINGS * precision.eps * size / TOLERANCE)
    size = size + size.mean() / 10 + precision.tiny  # in some problems, a gradient is nothing but rounding
    errors = (_largest(replayed - expected) / size).nan_to_num(math.inf)
    error = float(errors.topk(min(2, len(errors))).values[-1])
    if error > TOLERANCE:
        raise KernelUnavailableError(f"a replayed step differs from Python's by {error:.2g}")
