"""The manual's extensions, as a user writes them."""

import math

import torch

from zosga_torch import ChannelModel, ElementModel, Links, Method, Objective, zero_forcing


class Shadowed(ChannelModel):
    traceable = True

    def __init__(self, shadowing_db=4.0):
        self.shadowing_db = shadowing_db

    def links(self, fixed, fresh):
        shadow = 10 ** (self.shadowing_db * fixed.normal(4, 1) / 20)
        irs_user = 3e-3 * (fixed.gaussian(4, 32) + 0.3 * fresh.gaussian(4, 32))
        return Links(2e-5 * shadow * fresh.gaussian(4, 6), irs_user, 1e-3 * fixed.gaussian(32, 6))


class Lossy(ElementModel):
    traceable = True

    def __init__(self, floor=0.2):
        self.floor = floor

    def coefficients(self, theta):
        return torch.polar(self.floor + (1 - self.floor) * (1 - theta.cos()) / 2, theta)


class SignAscent(Method):
    traceable = True

    def __init__(self, theta, power, noise, *, step=0.02, **common):
        super().__init__(theta, power, noise, **common)
        self.step_size = step

    def settings(self):
        return torch.stack([self.theta, self.project(self.theta + 0.1 * self.normal()[0])])

    def update(self, channels, d):
        slope = (d.conj() * (channels[1] - channels[0])).real.sum((-2, -1))
        self.theta = self.project(self.theta + self.step_size * slope.sign()[..., None] * self.normal()[0])


class Spsa(Method):
    traceable = True

    def settings(self):
        offset = 0.5 * self.normal()[0].sign()
        return torch.stack([self.theta, self.theta + offset, self.theta - offset])

    def update(self, channels, d):
        plus, minus = self.values(channels[1:])
        self.theta = self.project(self.theta + 0.3 * (plus - minus)[..., None] * self.normal()[0].sign())


class Jakes(ChannelModel):
    """A direct link of `paths` sinusoids. `doppler` is the largest Doppler shift, in cycles per step."""

    traceable = True

    def __init__(self, doppler=0.01, rows=2, bands=1, paths=8):
        self.doppler = doppler
        self.shape = (bands, rows, 4, paths)

    def links(self, fixed, fresh):
        shifts = self.doppler * torch.cos(2 * math.pi * fixed.uniform(*self.shape))
        waves = fixed.gaussian(*self.shape) * torch.exp(2j * math.pi * shifts * fresh.step)
        direct = 1e-5 * waves.sum(-1) / math.sqrt(self.shape[-1])
        return Links(direct, 3e-3 * fixed.gaussian(self.shape[1], 8), 1e-3 * fixed.gaussian(8, 4))


class ZeroForcing(Objective):
    label = "Zero-forcing rate"

    def precode(self, h, power, noise, weights):
        return zero_forcing(h, power, noise.repeat_interleave(h.shape[-2] // len(noise)))


class Leaky(ElementModel):
    """Each element passes a share of its wave on to the next one."""

    traceable = True

    def coefficients(self, theta):
        return torch.exp(1j * theta)

    def effective(self, links, c):
        passed_on = 0.3 * (links.irs_user.roll(-1, -1) * (c * c.roll(-1, -1))[..., None, :]) @ links.ap_irs
        return links.effective(c) + passed_on


class MatchedFilter(Objective):
    traceable = True

    def precode(self, h, power, noise, weights):
        return h.mH * (power / h.abs().square().sum((-2, -1), keepdim=True)).sqrt()
