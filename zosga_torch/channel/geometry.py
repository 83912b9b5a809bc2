"""Where everything stands, and what that makes of each link's mean power and line of sight."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose, Streams

Position = Sequence[float]
SPEED_OF_LIGHT = 299_792_458.0
EXPONENTIAL_TAPS = 8


def from_db(decibels: float) -> float:
    return 10 ** (decibels / 10)


def from_dbm(dbm: float) -> float:
    """Watts."""
    return from_db(dbm - 30)


def as_points(positions: Sequence[Position], device: torch.device) -> Tensor:
    """`[1, len(positions), 3]`, in double."""
    return torch.tensor([positions], dtype=torch.float64, device=device)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """`[B, I, J]` between points `[B, I, 3]` and `[B, J, 3]`."""
    x, y, z = (a[:, :, None] - b[:, None]).square().unbind(-1)
    return (x + y + z).sqrt()


def steering(distance: Tensor, wavelength: float | Tensor) -> Tensor:
    """The line of sight between two antennas, exp(−2πj d/λ). It is right in the near field too."""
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
        """Evenly spaced, so that their rms delay is `spread`."""
        if not spread:
            return cls()
        powers = [math.exp(-tap / 2) for tap in range(EXPONENTIAL_TAPS)]
        mean, square = (sum(p * tap**order for tap, p in enumerate(powers)) / sum(powers) for order in (1, 2))
        return cls([tap * spread / math.sqrt(square - mean**2) for tap in range(EXPONENTIAL_TAPS)], powers)

    def weights(self, offsets: Tensor) -> Tensor:
        """√p_l exp(−2πj f τ_l), `[F, L]`, for offsets f `[F]` in Hz."""
        turns, powers = torch.outer(offsets, offsets.new_tensor(self.delays)), offsets.new_tensor(self.powers)
        return steering(turns, 1) * (powers / powers.sum()).sqrt()


def subcarrier_offsets(subcarriers: int, bandwidth: float) -> list[float]:
    """From the carrier. They sample the band evenly."""
    return [(i - (subcarriers - 1) / 2) * bandwidth / subcarriers for i in range(subcarriers)]


@dataclass(frozen=True)
class Propagation:
    reference_gain_db: float
    exponent: float
    rician_db: float
    blocked: bool = False
    taps: Taps = Taps()

    def amplitudes(self, distance: Tensor, is_open: Tensor | bool = True) -> tuple[Tensor, Tensor]:
        """√(C₀ d^−a) · √(β/(1+β)) of the fixed part, and √(C₀ d^−a) · √(1/(1+β)) of the scattered one."""
        gain = from_db(self.reference_gain_db) * (not self.blocked) * (distance.log() * -self.exponent).exp() * is_open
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
        """`[1, elements, 3]`"""
        centre, *axes = as_points([self.centre, self.across_rows, self.along_row], device)[0]
        rows, columns = (
            (torch.arange(length, device=device)[:, None] - (length - 1) / 2) * (self.spacing * axis / axis.norm())
            for length, axis in zip(self.shape, axes, strict=True)
        )
        return (centre + rows[:, None] + columns).flatten(0, 1)[None]


@dataclass(frozen=True)
class UserDrop:
    count: int
    centre: Position
    radius: float

    def points(self, streams: Streams) -> Tensor:
        """`[B, K, 3]`, uniform on a level disc. A larger count keeps the users of a smaller one."""
        uniform = streams.uniform(Purpose.USER_POSITIONS, 0, 2 * self.count).double()
        radius, angle = self.radius * uniform[:, 0::2].sqrt(), 2 * math.pi * uniform[:, 1::2]
        offsets = torch.stack([radius * angle.cos(), radius * angle.sin(), torch.zeros_like(radius)], -1)
        return as_points([self.centre], streams.device) + offsets


@dataclass(frozen=True)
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
    """Where the fixed part is the line of sight. Otherwise that part is Gaussian."""
    user_array: PlanarArray = PlanarArray((0, 0, 0), (1, 1))
    """Each user's antennas, about its place."""
    unlit: Collection[tuple[int, int]] = ()
    """The pairs of a surface and an access point that does not reach it."""
    hidden: Collection[int] = ()
    """The surfaces that do not reach the users."""
    offsets: Sequence[float] = (0.0,)
    """Of the subcarriers from the carrier, in Hz."""
    irs_irs: Propagation | None = None
    """It has only a fixed part."""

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
        """`[B, I, J]` between points `[B, I, 3]` and `[B, J, 3]`, or `[B, F, I, J]` at each subcarrier's frequency."""
        assert self.wavelength is not None
        if len(self.offsets) == 1:
            return steering(distances(a, b), self.wavelength)
        wavelengths = SPEED_OF_LIGHT / (SPEED_OF_LIGHT / self.wavelength + a.new_tensor(self.offsets))
        return steering(distances(a, b)[:, None], wavelengths[:, None, None])

    def user_points(self, streams: Streams) -> Tensor:
        """`[B or 1, K, 3]`"""
        places = self.user_places
        return places.points(streams) if isinstance(places, UserDrop) else as_points(places, streams.device)

    def nearest_aps(self, streams: Streams) -> Tensor:
        """Boolean `[B, T, K]`. Of two that are equally near, the first one serves."""
        to_users = distances(as_points([ap.centre for ap in self.aps], streams.device), self.user_points(streams))
        is_near = to_users <= to_users.amin(1, keepdim=True) * (1 + 1e-12)
        return (is_near & (is_near.cumsum(1) == 1)).expand(streams.count, -1, -1)
