"""Objectives as users write them, with no precoder of their own."""

import torch

from zosga_torch import Objective


def on_last_row(h, w):
    return (h[..., -1:, :] @ w).abs().square().sum(-1)


class Plain(Objective):
    traceable = True


class Sensing(Objective):
    traceable = True
    extra_receivers = 1

    def constraints(self, h, w, noise, least):
        return on_last_row(h, w) / least[..., None] - 1


class SensingWithBeam(Sensing):
    extra_beams = 1


class Leakage(Objective):
    traceable = True
    extra_receivers = 1

    def constraints(self, h, w, noise, most):
        return 1 - on_last_row(h, w) / most[..., None]


class LeastRates(Objective):
    traceable = True

    def constraints(self, h, w, noise, floors):
        return self.score(h, w, noise) - floors


class Secrecy(Objective):
    """One user, and an eavesdropper with three antennas."""

    traceable = True
    extra_receivers = 3

    def score(self, h, w, noise):
        snr = (h @ w).abs().square()[..., 0] / noise
        return torch.log2((1 + snr[..., :1]) / (1 + snr[..., 1:].sum(-1, keepdim=True)))


class LeastPower(Objective):
    traceable = True

    def score(self, h, w, noise):
        return -w.abs().square().sum(-2)

    def constraints(self, h, w, noise, floors):
        return super().score(h, w, noise) / floors - 1
