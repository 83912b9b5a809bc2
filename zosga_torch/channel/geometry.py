"""The geometry of a network, and each link's mean power and line of sight that follow from it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError
from zosga_torch.tracking import has_values

Position = Sequence[float]
SPEED_OF_LIGHT = 299_792_458.0
EXPONENTIAL_TAPS = 8
LEAST_DISTANCE = 1e-3


def from_db(decibels: float) -> float:
    return 10 ** (decibels / 10)


def from_dbm(dbm: float) -> float:
    """Return a power in watts."""
    return from_db(dbm - 30)


def as_points(positions: Sequence[Position], device: torch.device) -> Tensor:
    """Return positions as a tensor `[1, len(positions), 3]`, in double."""
    return torch.tensor([positions], dtype=torch.float64, device=device)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the distances `[B, I, J]` between points `[B, I, 3]` and `[B, J, 3]`."""
    x, y, z = (a[:, :, None] - b[:, None]).square().unbind(-1)
    return (x + y + z).sqrt()


def steering(distance: Tensor, wavelength: float | Tensor) -> Tensor:
    """Return the line of sight between two antennas, exp(−2πj d/λ). It is right in the near field too."""
    phase = (distance / wavelength).frac() * (-2 * math.pi)
    return torch.complex(phase.cos(), phase.sin())


@dataclass(frozen=True)
class Taps:
    """A link's power delay profile."""

    delays: Sequence[float] = (0.0,)
    """In seconds."""
    powers: Sequence[float] = (1.0,)
    """Up to a factor."""

    @classmethod
    def exponential(cls, spread: float) -> "Taps":
        """Return evenly spaced taps of falling power, whose rms delay is `spread`."""
        if not spread:
            return cls()
        powers = [math.exp(-tap / 2) for tap in range(EXPONENTIAL_TAPS)]
        mean = sum(p * tap for tap, p in enumerate(powers)) / sum(powers)
        square = sum(p * tap**2 for tap, p in enumerate(powers)) / sum(powers)
        return cls([tap * spread / math.sqrt(square - mean**2) for tap in range(EXPONENTIAL_TAPS)], powers)

    def weights(self, offsets: Tensor) -> Tensor:
        """Return each tap's weight √p_l exp(−2πj f τ_l), `[N_f, L]`, for offsets f `[N_f]` in Hz."""
        turns = torch.outer(offsets, offsets.new_tensor(self.delays))
        powers = offsets.new_tensor(self.powers)
        return steering(turns, wavelength=1) * (powers / powers.sum()).sqrt()


def subcarrier_offsets(subcarriers: int, bandwidth: float) -> list[float]:
    """Return the subcarriers' offsets from the carrier. They sample the band evenly."""
    return [(i - (subcarriers - 1) / 2) * bandwidth / subcarriers for i in range(subcarriers)]


@dataclass(frozen=True)
class Propagation:
    """One link's gain C₀ at 1 m, its path-loss exponent a, and its Rician factor β."""

    reference_gain_db: float
    exponent: float
    rician_db: float
    blocked: bool = False
    taps: Taps = Taps()

    def amplitudes(self, distance: Tensor, is_open: Tensor | bool = True) -> tuple[Tensor, Tensor]:
        """Return the amplitudes of the fixed and the scattered part: √(C₀ d^−a) times √(β/(1+β)) and √(1/(1+β)).

        Both are 0 where `is_open` is false, as for a surface that an access point does not reach.
        """
        if has_values(distance) and distance.amin() < LEAST_DISTANCE:
            raise InputError("an antenna stands on an element or an antenna, where path loss is undefined; move it")
        reference_gain = 0.0 if self.blocked else from_db(self.reference_gain_db)
        gain = reference_gain * (distance.log() * -self.exponent).exp() * is_open
        factor = from_db(self.rician_db)
        return (gain * (factor / (1 + factor))).sqrt(), (gain / (1 + factor)).sqrt()


@dataclass(frozen=True)
class PlanarArray:
    """Antennas or elements on a grid about a centre, counted row by row."""

    centre: Position
    shape: tuple[int, int]
    spacing: float = 0.0
    """In metres."""
    along_row: Position = (1, 0, 0)
    across_rows: Position = (0, 0, 1)

    @property
    def elements(self) -> int:
        return self.shape[0] * self.shape[1]

    def points(self, device: torch.device) -> Tensor:
        """Return the position of each element, `[1, elements, 3]`."""
        centre, across_rows, along_row = as_points([self.centre, self.across_rows, self.along_row], device)[0]

        def offsets(length: int, axis: Tensor) -> Tensor:
            places = torch.arange(length, device=device)[:, None] - (length - 1) / 2
            return places * (self.spacing * axis / axis.norm())

        rows = offsets(self.shape[0], across_rows)
        columns = offsets(self.shape[1], along_row)
        return (centre + rows[:, None] + columns).flatten(0, 1)[None]


@dataclass(frozen=True)
class UserDrop:
    """Users who fall uniformly on a level disc, anew in each simulation."""

    count: int
    centre: Position
    radius: float

    def points(self, streams: Streams) -> Tensor:
        """Return the users' positions `[B, K, 3]`. A larger count keeps the users of a smaller one."""
        uniform = streams.uniform(Purpose.USER_POSITIONS, 0, 2 * self.count).double()
        radius = self.radius * uniform[:, 0::2].sqrt()
        angle = 2 * math.pi * uniform[:, 1::2]
        offsets = torch.stack([radius * angle.cos(), radius * angle.sin(), torch.zeros_like(radius)], -1)
        return as_points([self.centre], streams.device) + offsets


@dataclass(frozen=True, kw_only=True)
class RicianLaw:
    """The statistics of all three links."""

    aps: Sequence[PlanarArray]
    surfaces: Sequence[PlanarArray]
    user_places: Sequence[Position] | UserDrop
    ap_user: Propagation
    irs_user: Propagation
    ap_irs: Propagation
    ap_correlation: float
    """r between neighbouring antennas, in the AP→IRS and AP→user links."""
    irs_correlation: float
    """r between neighbouring elements, in the AP→IRS link."""
    user_correlations: Sequence[float]
    """r between neighbouring elements, in each user's IRS→user link."""
    wavelength: float | None = None
    """In metres, if the fixed part is the line of sight. With None, that part is Gaussian."""
    has_own_distances: bool = False
    """Whether each entry has the path loss of its own distance, and not that of the arrays' centres."""
    user_array: PlanarArray = PlanarArray((0, 0, 0), (1, 1))
    """Each user's antennas, about its place."""
    unlit: Collection[tuple[int, int]] = ()
    """The pairs of a surface and an access point that does not reach it."""
    hidden: Collection[int] = ()
    """The surfaces that do not reach the users."""
    offsets: Sequence[float] = (0.0,)
    """The subcarriers' offsets from the carrier, in Hz."""
    irs_irs: Propagation | None = None
    """The link between surfaces, which has only a fixed part."""
    draws_ap_irs: bool = True
    """False leaves G out of a draw, which saves its random numbers. The draw's G must then not be read."""
    settings: Any = None
    """The scenario's `RicianSettings`, so that an equation can read a key that needs no conversion."""

    @property
    def users(self) -> int:
        return len(self.user_correlations)

    @property
    def rows(self) -> int:
        return self.users * self.user_array.elements

    @property
    def row_correlations(self) -> list[float]:
        return [r for r in self.user_correlations for _ in range(self.user_array.elements)]

    @property
    def antennas(self) -> int:
        return sum(ap.elements for ap in self.aps)

    @property
    def transmitters(self) -> list[int]:
        """Each antenna's access point."""
        return [t for t, ap in enumerate(self.aps) for _ in range(ap.elements)]

    @property
    def elements(self) -> int:
        return sum(surface.elements for surface in self.surfaces)

    def line_of_sight(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the line of sight between points `[B, I, 3]` and `[B, J, 3]`: `[B, I, J]`, or `[B, N_f, I, J]`."""
        assert self.wavelength is not None
        if len(self.offsets) == 1:
            return steering(distances(a, b), self.wavelength)
        wavelengths = SPEED_OF_LIGHT / (SPEED_OF_LIGHT / self.wavelength + a.new_tensor(self.offsets))
        return steering(distances(a, b)[:, None], wavelengths[:, None, None])

    def user_points(self, streams: Streams) -> Tensor:
        """Return the users' positions, `[B or 1, K, 3]`."""
        places = self.user_places
        return places.points(streams) if isinstance(places, UserDrop) else as_points(places, streams.device)

    def nearest_aps(self, streams: Streams) -> Tensor:
        """Return a mask `[B, T, K]` of each user's nearest access point. Of two equally near, it is the first."""
        to_users = distances(as_points([ap.centre for ap in self.aps], streams.device), self.user_points(streams))
        is_near = to_users <= to_users.amin(1, keepdim=True) * (1 + 1e-12)
        return (is_near & (is_near.cumsum(1) == 1)).expand(streams.count, -1, -1)
