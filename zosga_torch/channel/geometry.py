"""From positions and link parameters to the statistics of every entry of the links."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Position = Sequence[float]


def from_db(decibels: float) -> float:
    return 10 ** (decibels / 10)


def from_dbm(dbm: float) -> float:
    """Watts."""
    return from_db(dbm - 30)


@dataclass(frozen=True)
class Fading:
    """A link's entries are `fixed` · a + `scattered` · b, with a and b from CN(0, 1)."""

    fixed: float
    scattered: float


@dataclass(frozen=True)
class Propagation:
    reference_gain_db: float
    exponent: float
    rician_db: float

    def between(self, a: Position, b: Position) -> Fading:
        """√(C₀ d^−a), shared between the two parts by the Rician factor β."""
        gain, factor = from_db(self.reference_gain_db) * math.dist(a, b) ** -self.exponent, from_db(self.rician_db)
        return Fading(math.sqrt(gain * factor / (1 + factor)), math.sqrt(gain / (1 + factor)))


@dataclass(frozen=True)
class Surface:
    shape: tuple[int, int]
    from_ap: Fading
    to_users: Sequence[Fading]

    @property
    def elements(self) -> int:
        return self.shape[0] * self.shape[1]


@dataclass(frozen=True)
class RicianLaw:
    """The statistics of all three links."""

    antennas: int
    direct: Sequence[Fading]
    """One for each user."""
    surfaces: Sequence[Surface]
    ap_correlation: float
    """r between neighbouring antennas, in the AP→IRS and AP→user links."""
    irs_correlation: float
    """r between neighbouring elements, in the AP→IRS link."""
    user_correlations: Sequence[float]
    """r between neighbouring elements, in each user's IRS→user link."""

    @property
    def users(self) -> int:
        return len(self.direct)

    @property
    def elements(self) -> int:
        return sum(surface.elements for surface in self.surfaces)
