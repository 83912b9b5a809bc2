"""The device and the precision that the settings name."""

import re
from typing import NamedTuple

import torch

from zosga_torch.checks import InputError, require_choice

PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Compute(NamedTuple):
    """How a run computes. It changes results only by rounding."""

    dtype: torch.dtype
    device: torch.device
    backend: str


def choose_dtype(precision: str) -> torch.dtype:
    require_choice("precision", precision, PRECISIONS)
    return PRECISIONS[precision]


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device(name)
    if not (match := re.fullmatch(r"cuda(?::(\d+))?", name)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N; got {name!r}")
    index, count = int(match[1] or 0), torch.cuda.device_count()
    if index >= count:
        cause = f"torch sees {count} GPU(s)" if torch.version.cuda else "this build of torch has no CUDA"
        raise InputError(f"device={name} is not available: {cause}; use device=cpu")
    return torch.device("cuda", index)
