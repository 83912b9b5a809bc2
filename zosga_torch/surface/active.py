"""Elements that amplify what they reflect, and with it a noise of their own."""

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.channel.base import Channel
from zosga_torch.channel.geometry import from_db, from_dbm
from zosga_torch.channel.links import Links
from zosga_torch.checks import MOST_DECIBELS, require_number
from zosga_torch.surface.catalogue import ActiveOptions
from zosga_torch.surface.circuit import Circuit, Diagonal, Site
from zosga_torch.surface.elements import UnitAmplitude

MOST_GAIN_DB = 100


def inverse_root(excess: Tensor) -> Tensor:
    """L⁻¹ for L Lᴴ = I + `excess`, `[..., R, R]`, by elimination."""
    size = excess.shape[-1]
    identity = torch.eye(size, dtype=excess.dtype, device=excess.device)
    rest, rows = torch.cat([excess + identity, identity.expand(excess.shape)], -1), []
    for _ in range(size):
        top = rest[..., :1, 1:] / rest[..., :1, :1].real.clamp(min=1).sqrt()
        rows.append(top[..., -size:])
        rest = rest[..., 1:, 1:] - top[..., :-size].conj().mT * top if len(rows) < size else rest
    return torch.cat(rows, -2)


class Active(Diagonal):
    """c is exp(jφ), or 0 where an element is off, and the gain a comes on top.

    H is whitened, so that each user is left with its own noise. That factor does not depend on the phases.
    """

    radiates = True

    def __init__(
        self, gain_db: float = ActiveOptions.gain_db, noise_dbm: float | None = ActiveOptions.noise_dbm
    ) -> None:
        super().__init__(UnitAmplitude())
        require_number("gain_db", gain_db, -MOST_GAIN_DB, MOST_GAIN_DB)
        if noise_dbm is not None:
            require_number("noise_dbm", noise_dbm, -MOST_DECIBELS, MOST_DECIBELS)
        self._gain, self._noise_dbm = from_db(gain_db) ** 0.5, noise_dbm

    def placed(self, site: Site) -> Circuit:
        site.require_hops("active")
        site.require_one_bounce("active", "amplifiers that hear each other form a loop, and not two bounces")
        self._noise = sum(site.noise) / len(site.noise) if self._noise_dbm is None else from_dbm(self._noise_dbm)
        self._ratios = site.like.new_tensor([[self._gain * (self._noise / own) ** 0.5] for own in site.noise])
        self._antennas = site.user_antennas
        return super().placed(site)

    def _by_user(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-2, (-1, self._antennas))

    def _whitening(self, links: Links, c: Tensor) -> Tensor:
        """Of I + (a² σ_v² / σ_k²) H_r,k H_r,kᴴ over the elements that are on, `[..., K, R, R]`."""
        rows = self._by_user(links.irs_user * self._ratios)
        is_on = squared(c).sign()[(..., *[None] * (rows.ndim - 2), slice(None))]
        return inverse_root(torch.linalg.vecdot(rows[..., None, :, :], (rows * is_on)[..., None, :]))

    def effective(self, channel: Channel, links: Links, c: Tensor) -> Tensor:
        return (self._whitening(links, c) @ self._by_user(channel.effective(links, c * self._gain))).flatten(-3, -2)

    def gradient(self, channel: Channel, links: Links, c: Tensor, d: Tensor) -> Tensor:
        d = (self._whitening(links, c).conj().mT @ self._by_user(d)).flatten(-3, -2)
        return channel.gradient(links, c, d) * self._gain

    def shown(self, theta: Tensor, c: Tensor) -> Tensor:
        return c * self._gain

    def radiated(self, links: Links, c: Tensor, beams: Tensor) -> Tensor:
        """‖C G W‖² + σ_v² ‖C‖², with C = a diag(c)."""
        arriving = squared(links.ap_irs @ beams).sum(-1)
        arriving = arriving if arriving.ndim == c.ndim else arriving.sum(-2) / arriving.shape[-2]
        return (squared(c) * (arriving + self._noise)).sum(-1) * self._gain**2
