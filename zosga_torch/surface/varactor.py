"""A patch on a grounded substrate, tuned by a varactor, at normal incidence.

The circuit is that of Costa and Borgese, "Electromagnetic Model of Reflective Intelligent Surfaces".
"""

import cmath
import math

import torch
from torch import Tensor

from zosga_torch.surface.elements import ElementModel
from zosga_torch.surface.feasible import Parameter

EPSILON_0, MU_0 = 8.8541878128e-12, 1.25663706212e-6
Z_0 = math.sqrt(MU_0 / EPSILON_0)
PERIOD, GAP, THICKNESS, PERMITTIVITY, INDUCTANCE = 5e-3, 0.5e-3, 1.2e-3, 4.4 - 0.088j, 0.5e-9
OMEGA = 2 * math.pi * 6e9
PICOFARAD = 1e-12

PATCH_CAPACITANCE = (2 * PERIOD * EPSILON_0 / math.pi) * (
    (PERMITTIVITY + 1) / 2 * math.log(1 / math.sin(math.pi * GAP / (2 * PERIOD)))
    - math.log(1 - math.exp(-4 * math.pi * THICKNESS / PERIOD))
)
SUBSTRATE_ADMITTANCE = cmath.sqrt(PERMITTIVITY) / (
    1j * Z_0 * cmath.tan(OMEGA * THICKNESS * cmath.sqrt(PERMITTIVITY * EPSILON_0 * MU_0))
)
FIXED_LOAD = 1 + Z_0 * (1j * OMEGA * PATCH_CAPACITANCE + SUBSTRATE_ADMITTANCE)
"""1 + Z₀Y without the varactor's branch."""


class Varactor(ElementModel):
    """θ is the capacitance C in pF, and c = Γ(C) = (1 − Z₀Y)/(1 + Z₀Y)."""

    # The phase turns half a circle within 0.1 pF.
    parameters = (Parameter(0.1, 0.5, periodic=False, step_size=0.005, scale=0.1 / math.pi),)

    def coefficients(self, theta: Tensor) -> Tensor:
        """Γ `[..., N]`, with Y = jωC_p + 1/(jωL + 1/(jωC)) + the substrate's admittance."""
        # The branch 1/(jωL + 1/(jωC)) is imaginary, so Γ = 2/(1 + Z₀Y) − 1 needs only real arithmetic.
        reactance = OMEGA * INDUCTANCE / Z_0 - theta.reciprocal() * (1 / (OMEGA * PICOFARAD * Z_0))
        minus_imaginary = reactance.reciprocal() - FIXED_LOAD.imag
        factor = 2 / (minus_imaginary.square() + FIXED_LOAD.real**2)
        return torch.complex(factor * FIXED_LOAD.real - 1, factor * minus_imaginary)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """The nearest of 2^bits capacitances, whose phases come closest to an even spacing."""
        (parameter,), levels = self.parameters, 2**bits
        grid = self.coefficients(
            torch.linspace(parameter.lower, parameter.upper, 4001, dtype=theta.dtype, device=theta.device)
        )
        # The offset keeps the targets out of the gap near 180° that no capacitance reaches.
        angles = (torch.arange(levels, dtype=theta.dtype, device=theta.device) + 0.5) * (2 * math.pi / levels)
        states = grid[(grid[:, None] * torch.exp(-1j * angles)).angle().abs().argmin(0)]
        return states[(self.coefficients(theta)[..., None] - states).abs().argmin(-1)]
