"""A user's classes, as written against the first release."""

import torch

from zosga_torch import ElementModel, Method


class Lossy(ElementModel):
    def __init__(self, loss):
        self.loss = loss

    def coefficients(self, theta):
        return (1 - self.loss) * torch.exp(1j * theta)


class SignAscent(Method):
    def __init__(self, theta, power, noise, *, step=0.02, **common):
        super().__init__(theta, power, noise, **common)
        self.step_size = step

    def settings(self):
        return torch.stack([self.theta, self.project(self.theta + 0.1 * self.normal()[0])])

    def update(self, channels, d):
        slope = (d.conj() * (channels[1] - channels[0])).real.sum((-2, -1))
        self.theta = self.project(self.theta + self.step_size * slope.sign()[..., None] * self.normal()[0])
