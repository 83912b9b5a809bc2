"""The gradient of the optimal sum rate. At a stationary W, F changes only through its explicit arguments."""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import real_product, squared
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.linear import positive


def sensitivities(h: Tensor, d: Tensor) -> Tensor:
    """s_k = Re Σ_m conj(D_km) H_km, `[..., K]`: the derivative of F in the logarithm of user k's SNR."""
    return real_product(d, h).sum(-1)


def noise_gradient(h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
    """∂F/∂σ_k² = −s_k / σ_k², `[..., K]`."""
    return -sensitivities(h, d) / budget.noise


def power_gradient(h: Tensor, d: Tensor, budget: LinkBudget) -> Tensor:
    """∂F/∂P = Σ_k s_k / P, `[...]`.

    The first watt goes to one user, so at P = 0 it is max_k α_k ‖h_k‖² / (σ_k² ln 2).
    """
    first_watt = (budget.weights * squared(h).sum(-1) / budget.noise).amax(-1) / math.log(2)
    return torch.where(budget.power > 0, sensitivities(h, d).sum(-1) / positive(budget.power), first_watt)
