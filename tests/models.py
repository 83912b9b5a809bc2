"""Classes of a user's own."""

from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch import ChannelModel, ElementModel, Links, Method, Objective, sinr, zero_forcing


class Plain(ChannelModel):
    def __init__(self, gain=1.0):
        self._gain = gain

    def links(self, fixed, fresh):
        irs_user = self._gain * (fixed.gaussian(2, 4) + 0.2 * fresh.gaussian(2, 4))
        return Links(
            1e-5 * (fixed.gaussian(2, 4) + 0.2 * fresh.gaussian(2, 4)), 3e-3 * irs_user, 3e-3 * fixed.gaussian(4, 4)
        )


class Coupled(NamedTuple):
    direct: Tensor
    irs_user: Tensor
    ap_irs: Tensor
    coupling: Tensor

    @property
    def elements(self):
        return len(self.coupling)

    def effective(self, c):
        bounces = torch.eye(self.elements) - c[..., None] * self.coupling
        return self.direct + self.irs_user @ torch.linalg.solve(bounces, c[..., None] * self.ap_irs)


class Coupling(Plain):
    def __init__(self, strength=0.2):
        super().__init__()
        self.strength = strength

    def links(self, fixed, fresh):
        neighbours = torch.diag(torch.ones(3), 1)
        return Coupled(*super().links(fixed, fresh), self.strength * (neighbours + neighbours.T))


class Reversed(Links):
    def effective(self, c):
        return super().effective(c.flip(-1))


class Reversing(Plain):
    def links(self, fixed, fresh):
        return Reversed(*super().links(fixed, fresh))


class ZeroForcing(Objective):
    def rates(self, h, power, noise, weights):
        per_antenna = noise.repeat_interleave(h.shape[-2] // len(noise))
        rates = torch.log2(1 + sinr(h, zero_forcing(h, power.sum(), per_antenna), per_antenna))
        return rates.unflatten(-1, (len(noise), -1)).sum(-1)


class Lossy(ElementModel):
    def __init__(self, floor=0.2):
        self._floor = floor

    def coefficients(self, theta):
        return torch.polar(self._floor + (1 - self._floor) * (1 - theta.cos()) / 2, theta)


class SignAscent(Method):
    def __init__(self, theta, power, noise, *, step=0.1, **common):
        super().__init__(theta, power, noise, **common)
        sizes = self.theta.new_tensor([p.step_size for p in common["parameters"]])
        self._step, self._sizes = step, sizes.repeat_interleave(theta.shape[-1] // len(sizes))

    def settings(self):
        return torch.stack([self.theta, self.project(self.theta + 0.1 * self._sizes * self.normal()[0])])

    def update(self, channels, d):
        slope = (d.conj() * (channels[1] - channels[0])).real.sum((-2, -1))
        self.theta = self.project(self.theta + self._step * self._sizes * slope.sign()[..., None] * self.normal()[0])


class Wandering(ChannelModel):
    """Users who move by centimetres: each one's rows turn by a random phase in every realization."""

    def __init__(self, elements=256):
        self._elements = elements

    def links(self, fixed, fresh):
        def turn(random, *shape):
            return torch.exp(2j * torch.pi * random.uniform(*shape))

        direct = 4e-6 * fixed.gaussian(2, 4) * turn(fresh, 2, 1)
        irs_user = 3e-4 * turn(fixed, 2, self._elements) * turn(fresh, 2, 1)
        return Links(direct, irs_user, 3e-4 * turn(fixed, self._elements, 1) * turn(fixed, 1, 4))
