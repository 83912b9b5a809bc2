"""A patch on a grounded substrate, tuned by a varactor, at normal incidence.

The circuit is that of Costa and Borgese, "Electromagnetic Model of Reflective Intelligent Surfaces".
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.surface.feasible import Parameter
from zosga_torch.surface.model import ElementModel, Surroundings

EPSILON_0 = 8.8541878128e-12
MU_0 = 1.25663706212e-6
Z_0 = math.sqrt(MU_0 / EPSILON_0)
OMEGA = 2 * math.pi * 6e9
PICOFARAD = 1e-12
# The patch, in metres and henries.
PERIOD = 5e-3
GAP = 0.5e-3
THICKNESS = 1.2e-3
PERMITTIVITY = 4.4 - 0.088j
INDUCTANCE = 0.5e-9

PATCH_CAPACITANCE = (2 * PERIOD * EPSILON_0 / math.pi) * (
    (PERMITTIVITY + 1) / 2 * math.log(1 / math.sin(math.pi * GAP / (2 * PERIOD)))
    - math.log(1 - math.exp(-4 * math.pi * THICKNESS / PERIOD))
)


def fixed_load(omega: float) -> complex:
    """Return 1 + Z₀Y without the varactor's branch."""
    substrate = cmath.sqrt(PERMITTIVITY) / (
        1j * Z_0 * cmath.tan(omega * THICKNESS * cmath.sqrt(PERMITTIVITY * EPSILON_0 * MU_0))
    )
    return 1 + Z_0 * (1j * omega * PATCH_CAPACITANCE + substrate)


def circuit_at(omega: float) -> tuple[float, ...]:
    """Return the constants of `reflection` at an angular frequency."""
    load = fixed_load(omega)
    return omega * INDUCTANCE / Z_0, 1 / (omega * PICOFARAD * Z_0), load.real, load.real**2, load.imag


def reflection(capacitance: Tensor, constants: Sequence[Any]) -> Tensor:
    """Return Γ = (1 − Z₀Y)/(1 + Z₀Y), with Y = jωC_p + 1/(jωL + 1/(jωC)) + the substrate's admittance."""
    inductive, capacitive, loss, loss_squared, susceptance = constants
    # The branch 1/(jωL + 1/(jωC)) is imaginary, so Γ = 2/(1 + Z₀Y) − 1 needs only real arithmetic.
    minus_imaginary = (inductive - capacitance.reciprocal() * capacitive).reciprocal() - susceptance
    factor = 2 / (minus_imaginary.square() + loss_squared)
    return torch.complex(factor * loss - 1, factor * minus_imaginary)


AT_CARRIER = circuit_at(OMEGA)


class Varactor(ElementModel):
    """θ is the capacitance C in pF, and c = Γ(C)."""

    # The phase turns half a circle within 0.1 pF.
    parameters = (Parameter(0.1, 0.5, periodic=False, step_size=0.005, scale=0.1 / math.pi),)
    traceable = True

    def placed_in(self, surroundings: Surroundings) -> ElementModel:
        return self if surroundings.subcarriers == 1 else WidebandVaractor(surroundings)

    def coefficients(self, theta: Tensor) -> Tensor:
        return reflection(theta, AT_CARRIER)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """Take the nearest of 2^bits capacitances, whose phases at the carrier come closest to an even spacing."""
        (parameter,) = self.parameters
        levels = 2**bits
        grid = torch.linspace(parameter.lower, parameter.upper, 4001, dtype=theta.dtype, device=theta.device)
        # The offset keeps the targets out of the gap near 180° that no capacitance reaches.
        angles = (torch.arange(levels, dtype=theta.dtype, device=theta.device) + 0.5) * (2 * math.pi / levels)
        misses = (reflection(grid, AT_CARRIER)[:, None] * torch.exp(-1j * angles)).angle().abs()
        states = grid[misses.argmin(0)]
        distances = (reflection(theta, AT_CARRIER)[..., None] - reflection(states, AT_CARRIER)).abs()
        is_nearest = torch.arange(levels, device=theta.device) == (-distances).max(-1, keepdim=True)[1]
        return self.coefficients(torch.where(is_nearest, states, 0).sum(-1))  # a recording cannot follow an index


class WidebandVaractor(Varactor):
    """c is Γ at each subcarrier. For another carrier than 6 GHz, the patch is scaled with the wavelength."""

    def __init__(self, surroundings: Surroundings) -> None:
        if surroundings.traits.is_black_box:
            raise InputError(
                "surface=varactor reflects differently on each subcarrier, and the links' effective(c) takes "
                "one c for all; model the response within it"
            )
        if surroundings.detunings is None:
            raise InputError("surface=varactor needs each subcarrier's frequency; give the bandwidth_mhz")
        self._subcarriers = surroundings.subcarriers
        circuits = [circuit_at(OMEGA * (1 + share)) for share in surroundings.detunings]
        self._constants = surroundings.like.new_tensor(circuits).unbind(-1)

    def coefficients(self, theta: Tensor) -> Tensor:
        return reflection(theta[..., None], self._constants).flatten(-2)

    def reported(self, theta: Tensor, c: Tensor) -> Tensor:
        return reflection(theta, AT_CARRIER)

    def _by_subcarrier(self, c: Tensor) -> Tensor:
        return c.unflatten(-1, (-1, self._subcarriers)).mT

    def effective(self, links: Any, c: Tensor) -> Tensor:
        return links.effective(self._by_subcarrier(c))

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        return links.gradient(self._by_subcarrier(c), d).mT.flatten(-2)
