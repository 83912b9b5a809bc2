"""The gradient of the optimal sum rate. At a stationary W, F changes only through its explicit arguments."""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, squared
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.form import BEAMS, MIMO, POWERS, Form
from zosga_torch.precoding.linear import positive


def sensitivities(h: Tensor, d: Tensor, form: Form) -> Tensor:
    """s_km = Re conj(D_km) H_km, `[..., K, M]`: the derivative of F in the logarithm of the power gain from m to k."""
    if form.kind == POWERS:
        return 2 * d * h
    return real_product(d, h).sum(-2) if form.kind == MIMO else real_product(d, h)


def noise_gradient(h: Tensor, d: Tensor, budget: LinkBudget, form: Form) -> Tensor:
    """∂F/∂σ_k² = −Σ_m s_km / σ_k², `[..., K]`."""
    return -sensitivities(h, d, form).sum(-1) / budget.noise


def power_gradient(h: Tensor, d: Tensor, budget: LinkBudget, form: Form) -> Tensor:
    """∂F/∂P_t = Σ s_km / P_t over the antennas of transmitter t, shaped like the power.

    At P_t = 0 it may be infinite, and counts as 0. With one budget and single antennas, the first watt goes to one
    user, which gives max_k α_k ‖h_k‖² / (σ_k² ln 2).
    """
    by_antenna = sensitivities(h, d, form).sum(-2)
    if form.kind == POWERS:
        return by_antenna / positive(budget.power)
    if form.transmitters:
        return by_antenna @ form.owners(h).to(by_antenna.dtype) / positive(budget.power)
    if form.kind != BEAMS:
        return by_antenna.sum(-1) / positive(budget.power)
    first_watt = (budget.weights * squared(h).sum(-1) / budget.noise).amax(-1) / math.log(2)
    return torch.where(budget.power > 0, by_antenna.sum(-1) / positive(budget.power), first_watt)
