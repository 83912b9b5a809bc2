"""A user's classes, as written against the fourth release."""

import torch

from zosga_torch import ElementModel, Objective, ResponseFit, ZoSGA, regularized_zero_forcing


class Plain(ZoSGA):
    """Its probes were narrow, even under estimation errors."""


class Fit(ResponseFit):
    """It was the plain fit."""


class Leaky(ElementModel):
    traceable = True

    def coefficients(self, theta):
        return torch.exp(1j * theta)

    def effective(self, links, c):
        passed_on = (links.irs_user.roll(-1, -1) * (c * c.roll(-1, -1))[..., None, :]) @ links.ap_irs
        return links.effective(c) + 0.3 * passed_on


class Regularized(Objective):
    label = "RZF rate"

    def precode(self, h, power, noise, weights):
        return regularized_zero_forcing(h, power, noise)
