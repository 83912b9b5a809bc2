"""The device and the precision that the settings name."""

import contextlib
import re
import warnings
from typing import Any, NamedTuple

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
