"""A user's classes, as written against the third release.

Some use names for their own purposes that were free then, such as `values` and `label`.
"""

from typing import NamedTuple

import torch

from zosga_torch import ChannelModel, ElementModel, Links, Method, Objective, ZoSGA, sinr, zero_forcing


class Coupled(NamedTuple):
    direct: torch.Tensor
    irs_user: torch.Tensor
    ap_irs: torch.Tensor
    coupling: torch.Tensor

    @property
    def elements(self):
        return len(self.coupling)

    def effective(self, c):
        bounces = torch.eye(self.elements) - c[..., None] * self.coupling
        return self.direct + self.irs_user @ torch.linalg.solve(bounces, c[..., None] * self.ap_irs)


class Neighbours(ChannelModel):
    def links(self, fixed, fresh):
        beside = torch.diag(torch.ones(3), 1)
        irs_user = 3e-3 * fixed.gaussian(2, 4)
        ap_irs = 1e-3 * fixed.gaussian(4, 3)
        return Coupled(2e-5 * fresh.gaussian(2, 3), irs_user, ap_irs, 0.2 * (beside + beside.T))


class Wide(ChannelModel):
    def links(self, fixed, fresh):
        return Links(2e-5 * fresh.gaussian(3, 2, 3), 3e-3 * fixed.gaussian(2, 4), 1e-3 * fixed.gaussian(3, 4, 3))


class Lossy(ElementModel):
    def __init__(self, width=0.8):
        self.width = width

    def amplitude(self, theta):
        """It was called `effective`, and has had the step of upgrading.md."""
        return 1 - self.width * (1 + theta.cos()) / 2

    def coefficients(self, theta):
        return torch.polar(self.amplitude(theta), theta)


class ZeroForcing(Objective):
    unit = 1.0

    def precode(self, h, power, noise):
        return zero_forcing(h, power, noise)

    def score(self, ratios):
        return self.unit * torch.log2(1 + ratios)

    def rates(self, h, power, noise, weights):
        return self.score(sinr(h, self.precode(h, power, noise), noise))


class Momentum(Method):
    state = ("theta", "values")

    def __init__(self, theta, power, noise, *, weights=None, **common):
        super().__init__(theta, power, noise, weights=weights, **common)
        self.values = torch.zeros_like(self.theta)
        self.power = 0.9  # of the decay
        self.noise = 0.1  # of the probe
        self.weights = 0.05  # of the step

    def settings(self):
        return torch.stack([self.theta, self.project(self.theta + self.noise * self.normal()[0])])

    def update(self, channels, d):
        slope = (d.conj() * (channels[1] - channels[0])).real.sum((-2, -1))
        self.values = self.power * self.values + slope.sign()[..., None] * self.normal()[0]
        self.theta = self.project(self.theta + self.weights * self.values)


class Cautious(ZoSGA):
    """It takes half of each of ZoSGA's steps in D."""

    def update(self, channels, d):
        super().update(channels, d / 2)
