"""A rate that serves every user, for a first climb.

At a random setting, WMMSE switches off users whom a large surface could serve. They then have no part in D, so a climb
never brings them back. This rate has no such state: it is that of the dual uplink, where each receive antenna sends an
equal share of the power, and the antennas that may serve it receive by MMSE.

With noise and those shares scaled to 1, and H_k the channel from the antennas that may serve row k:

    C_k = (I + H_k H_kᴴ)⁻¹      F = −Σ_k α_k log2 [C_k]_kk      D = Σ_k α_k x_k x_kᴴ H_k / ([C_k]_kk ln 2)

where x_k is column k of C_k.
"""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.objective import Objective, problem_keywords
from zosga_torch.precoding.linear import hermitian_inverse
from zosga_torch.precoding.solution import Precoding


def _by_row(values: Tensor, downlink: Downlink, users: int) -> Tensor:
    """Give each receive antenna its user's value, along the last axis."""
    return values.expand(*values.shape[:-1], users).repeat_interleave(downlink.user_antennas, -1)


def _gains(h: Tensor, downlink: Downlink) -> Tensor:
    """Return the factors `[..., rows, columns]` that make the noise and each row's share of the power 1."""
    rows = h.shape[-2]
    power, noise, weights = downlink.levels
    owners = list(downlink.transmitters) or [0]
    budgets = max(owners) + 1
    by_budget = power.expand(*power.shape[:-1], budgets) if downlink.transmitters else power[..., None]
    by_row = _by_row(torch.where(weights > 0, 1 / noise, 0), downlink, downlink.users(rows))
    return (budgets / rows * by_row[..., None] * by_budget[..., None, owners]).sqrt().to(h.dtype.to_real())


def mean_snr(h: Tensor, downlink: Downlink) -> Tensor:
    """Return that of one entry of H, `[B]`."""
    return squared(h * _gains(h, downlink)).flatten(1).mean(-1)


class Everyone(Objective):
    """The rate at an SNR that is lower by the factor `damping` `[B]`. It has only `solve`, and gives no precoder."""

    def __init__(self, damping: Tensor) -> None:
        self._damping = damping

    def solve(self, h: Tensor, downlink: Downlink) -> Precoding:
        users = downlink.users(h.shape[-2])
        gains = _gains(h, downlink) * self._damping.rsqrt().view(-1, *[1] * (h.ndim - 1))
        unit = h * gains
        serving = problem_keywords(downlink)["serving"]
        if serving is None:
            x = hermitian_inverse(unit @ unit.mH, shift=1.0)
            beams = x @ unit
        else:
            by_row = unit[..., None, :, :] * _by_row(serving.to(gains.dtype), downlink, users).mT[..., None, :]
            x = hermitian_inverse(by_row @ by_row.mH, shift=1.0).diagonal(0, -3, -1)
            beams = (x.mH[..., None, :] @ by_row)[..., 0, :]

        mse = x.diagonal(0, -2, -1).real
        alpha = _by_row(downlink.levels.weights, downlink, users).to(mse.dtype)
        rates = downlink.mean_over_band(-mse.log2().unflatten(-1, (users, -1)).sum(-1))
        d = x @ (beams * (alpha / mse / (math.log(2) * downlink.subcarriers))[..., None]) * gains
        value = downlink.weighted_sum(rates)
        return Precoding(h[..., :0], rates, value, torch.zeros_like(value), d)
