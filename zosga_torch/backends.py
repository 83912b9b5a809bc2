"""The choice between compiled kernels and plain torch."""

import warnings

from zosga_torch.checks import KernelUnavailableError

BACKENDS = ("auto", "torch", "fused")

_reported: set[str] = set()


def fall_back(reason: str, backend: str) -> None:
    """Report why a kernel cannot be used: raise under `fused`, and otherwise warn once for each reason."""
    if backend == "fused":
        message = f"backend=fused is not available: {reason}. backend=torch works without it."
        raise KernelUnavailableError(message) from KernelUnavailableError(reason)
    if reason not in _reported:
        _reported.add(reason)
        warnings.warn(f"using the slower torch backend: {reason}", RuntimeWarning, stacklevel=2)
