"""Elements that amplify what they reflect, and with it a noise of their own."""

from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, squared
from zosga_torch.channel.geometry import from_db, from_dbm
from zosga_torch.checks import MOST_DECIBELS, require_number
from zosga_torch.surface.catalogue import ActiveOptions
from zosga_torch.surface.ideal import AdjustableAmplitude, UnitAmplitude
from zosga_torch.surface.model import ElementModel, Surroundings

MOST_GAIN_DB = 100
FEW_ANTENNAS = 4
"""Up to here `vecdot` beats a product of matrices. It holds all its terms at once, so it cannot serve many."""


def inverse_root(excess: Tensor) -> Tensor:
    """Return L⁻¹ for L Lᴴ = I + `excess`, `[..., R, R]`, by elimination."""
    size = excess.shape[-1]
    identity = torch.eye(size, dtype=excess.dtype, device=excess.device)
    rest = torch.cat([excess + identity, identity.expand(excess.shape)], -1)
    rows = []
    for row in range(size):
        pivot = rest[..., :1, :1].real.clamp(min=1).sqrt()
        top = rest[..., :1, 1:] / pivot
        rows.append(top[..., -size:])
        if row < size - 1:
            rest = rest[..., 1:, 1:] - top[..., :-size].conj().mT * top
    return torch.cat(rows, -2)


class Active(UnitAmplitude):
    """An active surface. c is exp(jφ), or 0 where an element is off, and the gain a comes on top.

    H is whitened, so that each user is left with its own noise. That factor does not depend on the phases.
    """

    def __init__(
        self,
        gain_db: float = ActiveOptions.gain_db,
        noise_dbm: float | None = ActiveOptions.noise_dbm,
        budget_dbm: float | None = ActiveOptions.budget_dbm,
    ) -> None:
        require_number("gain_db", gain_db, -MOST_GAIN_DB, MOST_GAIN_DB)
        if noise_dbm is not None:
            require_number("noise_dbm", noise_dbm, -MOST_DECIBELS, MOST_DECIBELS)
        if budget_dbm is not None:
            require_number("budget_dbm", budget_dbm, -MOST_DECIBELS, MOST_DECIBELS)
            self.parameters = AdjustableAmplitude().parameters
        self.budget = None if budget_dbm is None else from_dbm(budget_dbm)
        """The watts that all elements together may send out."""
        self._gain = from_db(gain_db) ** 0.5
        self._noise_dbm = noise_dbm

    def placed_in(self, surroundings: Surroundings) -> ElementModel:
        surroundings.require_separate_links("active")
        surroundings.require_one_bounce("active", "amplifiers that hear each other form a loop, and not two bounces")
        of_users = surroundings.noise
        self._noise = sum(of_users) / len(of_users) if self._noise_dbm is None else from_dbm(self._noise_dbm)
        self._ratios = surroundings.like.new_tensor([[self._gain * (self._noise / own) ** 0.5] for own in of_users])
        self._antennas = surroundings.user_antennas
        super().placed_in(surroundings)
        return self if self.budget is None else AdjustableGains(self)

    def _by_user(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-2, (-1, self._antennas))

    def _powers(self, c: Tensor) -> Tensor:
        """Return |c|², which here is exactly 0 or 1."""
        return squared(c).sign()

    def _whitening(self, links: Any, c: Tensor) -> Tensor:
        """Return the inverse root of I + (a² σ_v² / σ_k²) H_r,k diag(|c|²) H_r,kᴴ."""
        rows = self._by_user(links.irs_user * self._ratios)
        powers = self._powers(c).unflatten(-1, (*[1] * (rows.ndim - 2), -1))
        if self._antennas > FEW_ANTENNAS:
            return inverse_root((rows * powers) @ rows.conj().mT)
        return inverse_root(torch.linalg.vecdot(rows[..., None, :, :], (rows * powers)[..., None, :]))

    def whitened(self, links: Any, c: Tensor, h: Tensor) -> Tensor:
        """Scale channels `[P, B, ...]`, or their errors, so that each user is left with its own noise."""
        return (self._whitening(links, c) @ self._by_user(h)).flatten(-3, -2)

    def effective(self, links: Any, c: Tensor) -> Tensor:
        return self.whitened(links, c, links.effective(c * self._gain))

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        d = (self._whitening(links, c).conj().mT @ self._by_user(d)).flatten(-3, -2)
        return links.gradient(c, d) * self._gain

    def reported(self, theta: Tensor, c: Tensor) -> Tensor:
        return c * self._gain

    def _arriving(self, links: Any, beams: Tensor, axes: int) -> Tensor:
        """Return the signal and the noise that each element amplifies. It has so many `axes` without subcarriers."""
        arriving = squared(links.ap_irs @ beams).sum(-1)
        if arriving.ndim > axes:  # the mean over the subcarriers
            arriving = arriving.sum(-2) / arriving.shape[-2]
        return arriving + self._noise

    def radiated_power(self, links: Any, c: Tensor, beams: Tensor) -> Tensor:
        """Return the watts ‖C G W‖² + σ_v² ‖C‖², `[P, B]`, for C = a diag(c) and beams W `[P, B, ..., M, streams]`."""
        return (squared(c) * self._arriving(links, beams, c.ndim)).sum(-1) * self._gain**2


class AdjustableGains(Active, AdjustableAmplitude):
    """An active surface with a budget. θ is the phases, and then amplitudes in [0, 1], as shares of the gain a."""

    budget: float

    def __init__(self, placed: Active) -> None:
        vars(self).update(vars(placed))

    def _powers(self, c: Tensor) -> Tensor:
        return squared(c)

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """Add what the amplified noise costs: ∂F/∂|c_n|² = −Re vᴴ H Dᴴ v, for v = the whitened column n of H_r."""
        v = self._whitening(links, c) @ self._by_user(links.irs_user * self._ratios)
        h_dh = self._by_user(self.effective(links, c[None])[0]) @ self._by_user(d).conj().mT
        cost = real_product(v, h_dh @ v).flatten(1, -2).sum(1)
        return super().gradient(links, c, d) - c * cost

    def loads(self, links: Any, beams: Tensor) -> Tensor:
        """Return the share of the budget `[B, N]` that each element takes at its full gain."""
        return self._arriving(links, beams, 2) * (self._gain**2 / self.budget)

    def load_slopes(self, links: Any, beams: Tensor, factors: Tensor) -> Tensor:
        """Return the derivative of Σ factors · `loads` in conj(W), for `factors` `[B, N]`."""
        bands = beams.shape[1:-2]
        factors = factors.view(len(factors), *[1] * len(bands), -1, 1) * (self._gain**2 / self.budget / bands.numel())
        return links.ap_irs.mH @ (factors * (links.ap_irs @ beams))
