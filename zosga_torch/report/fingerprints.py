"""Compares the fingerprints of two runs. A report does that too, and needs no torch."""

from typing import Any

import numpy as np


def _are_alike(a: Any, b: Any) -> bool:
    """Tell whether two fingerprints of one group agree, within a tolerance that is relative to each tensor's norm."""
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return a == b
    # Each row stands for a tensor: its norm, and two fixed projections of it.
    first = np.array(a["sketches"])
    second = np.array(b["sketches"])
    if first.shape != second.shape:
        return False
    tolerance = max(a["tolerance"], b["tolerance"])
    norms = first[:, :1]
    return bool((abs(first - second) <= tolerance * norms).all())


def differing_group(a: dict[str, Any], b: dict[str, Any]) -> str | None:
    """Return the first group, such as "scenario", for which both runs have a fingerprint and the two differ."""
    for group in a:
        if group in b and not _are_alike(a[group], b[group]):
            return group
    return None
