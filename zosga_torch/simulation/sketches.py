"""Compares the fingerprints of two runs. A report does that too, and needs no torch."""

from typing import Any

import numpy as np


def _are_alike(a: Any, b: Any) -> bool:
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return a == b
    ours, theirs = np.array(a["sketches"]), np.array(b["sketches"])
    return ours.shape == theirs.shape and bool(
        (abs(ours - theirs) <= max(a["tolerance"], b["tolerance"]) * ours[:, :1]).all()
    )


def differing_group(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    """The first of those that both have."""
    return next((group for group in a if group in b and not _are_alike(a[group], b[group])), None)
