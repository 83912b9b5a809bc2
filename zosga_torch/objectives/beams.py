"""Precoders for a search: coordinates in which every point keeps the budgets, and the points to start from."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from zosga_torch.arrays import as_pairs, fixed_noise, from_pairs, real_product, squared
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.precoding.linear import hermitian_inverse, positive
from zosga_torch.precoding.options import WmmseOptions

INSIDE = 0.05
"""The power has no gradient at the budget, where a = 0. A search starts no nearer."""
FAINTEST = 6.0
"""The largest a, which is 156 dB below the budget. Further down, a score would underflow in single precision."""
ROUNDINGS = 8
REVIVAL = 0.15
"""A beam of 0 has no gradient. So a start from WMMSE, which drops users, has this share of the other start."""
NULL_DEPTH = 1e3
"""The extra receivers are nulled as if their SNR were at least this."""
JITTER = 0.03
"""Without it, equal beams would never part, and one that nulls a target would never turn to it."""


class BeamCoordinates:
    """W = √P · exp(−a²/2) · V / ‖V‖, for each budget. A point is V and a, `[B, n]`.

    The budget need not be used up, and a power far below it takes no finer steps than one near it.

    Args:
        like: A precoder `[..., M, beams]`, with the axis of subcarriers if there are several.
    """

    def __init__(self, downlink: Downlink, like: Tensor) -> None:
        real = like.dtype.to_real()
        self._downlink = downlink
        self._shape = like.shape
        self._problems = math.prod(downlink.batch_of(like))
        self._owners = list(downlink.transmitters) or [0] * like.shape[-2]
        self._ownership = torch.eye(max(self._owners) + 1, dtype=real, device=like.device)[self._owners]
        power = downlink.band_budget.power
        power = power if downlink.transmitters else power[..., None]
        self._amplitude = power.to(real).sqrt() * (1 - ROUNDINGS * torch.finfo(real).eps)
        self._budgets_shape = self._by_budget(like.real).shape
        self._allowed = _allowed(downlink, like)
        self._entries = 2 * like.numel() // self._problems
        self.size = self._entries + self._budgets_shape.numel() // self._problems

    def _by_budget(self, entries: Tensor) -> Tensor:
        """Return the sums `[..., T]` over each budget's antennas. With `shared_power` they are means over the band."""
        sums = entries.sum(-1)[..., None, :] @ self._ownership
        return sums[..., 0, :].mean(-2, keepdim=True) if self._downlink.moves_power else sums[..., 0, :]

    def _by_antenna(self, values: Tensor) -> Tensor:
        return values[..., self._owners, None]

    def _joined(self, v: Tensor, a: Tensor) -> Tensor:
        return torch.cat([as_pairs(v).reshape(self._problems, -1), a.reshape(self._problems, -1)], -1)

    def _parts(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return V and a, and for each budget ‖V‖² and the factor that makes W."""
        v = from_pairs(point[:, : self._entries].reshape(*self._shape, 2)) * self._allowed
        a = point[:, self._entries :].reshape(self._budgets_shape).clamp(-FAINTEST, FAINTEST)
        energy = positive(self._by_budget(squared(v)))
        return v, a, energy, self._amplitude * (-a.square() / 2).exp() * energy.rsqrt()

    def precoder(self, point: Tensor) -> Tensor:
        v, _, _, factor = self._parts(point)
        return v * self._by_antenna(factor)

    def gradient(self, point: Tensor, in_w: Tensor) -> Tensor:
        """Return F's derivative in the point, from ∂F/∂conj(W)."""
        v, a, energy, factor = self._parts(point)
        along = self._by_budget(real_product(in_w, v))
        in_v = (in_w * self._allowed - v * self._by_antenna(along / energy)) * self._by_antenna(2 * factor)
        band = self._downlink.subcarriers if self._downlink.moves_power else 1
        return self._joined(in_v, -2 * band * a * factor * along)

    def point_of(self, w: Tensor, inside: float = INSIDE) -> Tensor:
        """Return the point of a precoder, which gives way where it breaks a budget."""
        w = w * self._allowed
        energy = positive(self._by_budget(squared(w)))
        a = (positive(self._amplitude).square() / energy).log().clamp(min=inside**2).sqrt()
        return self._joined(w * self._by_antenna(energy.rsqrt()), a)

    def within_budgets(self, w: Tensor) -> Tensor:
        return self.precoder(self.point_of(w, inside=0))


def _allowed(downlink: Downlink, like: Tensor) -> Tensor | float:
    """Return `serving` for each entry of W. All antennas may send the extra beams."""
    serving = downlink.serving_by_antenna
    if serving is None:
        return 1.0
    streams = (like.shape[-1] - downlink.extra_beams) // serving.shape[-1]
    allowed = serving.to(like.dtype.to_real()).repeat_interleave(streams, -1)
    return torch.cat([allowed, *[torch.ones_like(allowed[..., :1])] * downlink.extra_beams], -1)


def precoder_shape(h_shape: Sequence[int], downlink: Downlink) -> tuple[int, ...]:
    """Return the shape of W: each user's streams side by side, and then the extra beams."""
    *batch, rows, antennas = h_shape
    streams = min(downlink.streams or downlink.user_antennas, antennas)
    return *batch, antennas, downlink.users(rows) * streams + downlink.extra_beams


def _unit_beams(w: Tensor) -> Tensor:
    return w * positive(squared(w).sum(-2, keepdim=True)).rsqrt()


def total_power(h: Tensor, downlink: Downlink) -> Tensor:
    """Return the sum of all budgets, `[..., 1, 1]`."""
    power = downlink.band_budget.power.to(h.dtype.to_real())
    if downlink.transmitters:
        power = power.expand(*power.shape[:-1], max(downlink.transmitters) + 1).sum(-1)
    return power[..., None, None]


def nulling_start(h: Tensor, downlink: Downlink, jitter: float = JITTER) -> Tensor:
    """Return regularized zero forcing on all rows, the extra ones too, with equal powers.

    The extra beams point at the extra receivers in turn, or without any at all users.
    """
    rows = h.shape[-2]
    users = downlink.users(rows)
    power = total_power(h, downlink)
    unit = h * (power / (rows * downlink.noise_by_row(rows).to(power.dtype)[..., None])).sqrt()
    is_extra = torch.arange(rows, device=h.device)[:, None] >= rows - downlink.extra_receivers
    deepening = (NULL_DEPTH / positive(squared(unit).sum(-1, keepdim=True))).clamp(min=1).sqrt()
    unit = torch.where(is_extra, unit * deepening, unit)
    by_row = _unit_beams(unit.mH @ hermitian_inverse(unit @ unit.mH, shift=1.0))
    streams = (precoder_shape(h.shape, downlink)[-1] - downlink.extra_beams) // users
    beams = [by_row[..., [k * downlink.user_antennas + s for k in range(users) for s in range(streams)]]]
    common = _unit_beams(beams[0].sum(-1, keepdim=True))
    extra = downlink.extra_receivers
    beams += [by_row[..., -1 - i % extra, None] if extra else common for i in range(downlink.extra_beams)]
    w = torch.cat(beams, -1)
    random = _unit_beams(fixed_noise(torch.empty(w.shape[-2:], dtype=h.dtype, device=h.device)))
    return _unit_beams(w + jitter * random) * (power / w.shape[-1]).sqrt()


def first_precoders(h: Tensor, downlink: Downlink) -> list[Tensor]:
    """Return WMMSE's precoder for the users with a little of `nulling_start`, and that start with deep nulls."""
    h_of_users, plain = downlink.without_extras(h)
    plain = plain._replace(options=WmmseOptions.of(plain.transmitters))
    w = side_by_side(plain.solver(wants_d=False)(plain.by_user(h_of_users)).precoder, h)
    w = torch.cat([w, *[torch.zeros_like(w[..., :1])] * downlink.extra_beams], -1)
    return [w + REVIVAL * nulling_start(h, downlink), nulling_start(h, downlink, JITTER**3)]
