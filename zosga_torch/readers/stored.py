"""An array in a user's file, as it is known before it is loaded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zosga_torch.checks import InputError

MOST_BYTES = 2**31
"""The size limit of a file, and of an array once it is unpacked."""
NO_PICKLES = "holds pickled Python objects, which could run code and are never loaded; save plain arrays instead"


class Stored(NamedTuple):
    """The shape and type of a numeric array in a file, with the function that loads it."""

    shape: tuple[int, ...]
    itemsize: int
    is_complex: bool
    load: Callable[[], np.ndarray]
    stacked_axes: int = 0
    """The number of leading axes that count the entries of a cell or of a struct array."""
    notes: tuple[str, ...] = ()
    """Messages for the user about how it was read."""
    ambiguity: str = ""
    """The reason why its axes have no default order, or "" if they may have one."""
    has_parts: bool = False
    """Whether its column headings name real and imaginary parts."""
    unit_heading: str = ""
    """A column heading that mentions dB or a phase, if it has one."""

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        """Describe an array that is already in memory."""
        return cls(array.shape, array.itemsize, array.dtype.kind == "c", lambda: array)

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.itemsize


class Unread(NamedTuple):
    """An entry of a file that could hold numbers but is not read. `what` names its kind, such as "a table"."""

    what: str


Listing = dict[str, Stored | Unread]
"""The entries of a file, by name."""


def require_within_limit(what: str, size: int, limit: int | None = None) -> None:
    limit = min(limit or MOST_BYTES, MOST_BYTES)
    if size > limit:
        raise InputError(f"{what} takes {size / 2**30:.2f} GiB, past the limit of {limit / 2**30:g} GiB; split it")
