"""An array in a user's file, as it is known before it is loaded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError

MOST_BYTES = 2**31
"""For a file, and for an array once it is unpacked."""
NO_PICKLES = "holds pickled Python objects, which could run code and are never loaded; save plain arrays instead"


class Stored(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    is_complex: bool
    load: Callable[[], np.ndarray]
    stacked_axes: int = 0
    """The leading axes that count the entries of a cell or of a struct array."""
    notes: tuple[str, ...] = ()
    """What the user should hear about how it was read."""
    doubt: str = ""
    """Why its axes have no default order, if that is so."""
    has_parts: bool = False
    """Whether it says itself that it holds real and imaginary parts."""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.itemsize, array.dtype.kind == "c", lambda: array)

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.itemsize


class Unread(NamedTuple):
    """Something that we cannot read, and that could hold numbers."""

    what: str


Listing = dict[str, Stored | Unread]


def require_within_limit(what: str, size: int, limit: int | None = None) -> None:
    limit = min(limit or MOST_BYTES, MOST_BYTES)
    if size > limit:
        raise InputError(f"{what} takes {size / 2**30:.2f} GiB, past the limit of {limit / 2**30:g} GiB; split it")
