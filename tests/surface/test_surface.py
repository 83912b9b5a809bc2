import math

import numpy as np
import pytest
import torch
from conftest import small

from zosga_torch import ElementModel, Parameter, Scenario
from zosga_torch.surface.feasible import FeasibleSet
from zosga_torch.surface.ideal import AdjustableAmplitude, UnitAmplitude
from zosga_torch.surface.varactor import Varactor

ELEMENTS = [UnitAmplitude(), AdjustableAmplitude(), Varactor()]


def random_theta(element):
    uniform = torch.rand(50, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return ElementModel.start(element, uniform) if len(element.parameters) == 2 else element.start(uniform)


def test_the_varactor_reflects_as_the_authors_model_does(dtype):
    reflection = Varactor().coefficients(torch.tensor([0.1, 0.2, 0.3, 0.4, 0.5], dtype=dtype)).numpy()
    published = np.array([0.992, 0.966, 0.965, 0.995, 0.998]) * np.exp(
        1j * np.radians([141.4, 93.9, -92.0, -148.6, -162.9])
    )
    assert abs(reflection - published).max() < 0.002 + 0.001  # the published digits round by up to 0.001


@pytest.mark.parametrize("element", ELEMENTS)
def test_derivatives_agree_with_autograd(element):
    theta = random_theta(element).requires_grad_()
    c = element.coefficients(theta)
    real, imaginary = (torch.autograd.grad(part.sum(), theta, retain_graph=True)[0] for part in (c.real, c.imag))
    torch.testing.assert_close(element.derivative(theta.detach()), torch.complex(real, imaginary), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("element", ELEMENTS)
def test_rounding_picks_the_nearest_of_a_few_phases(element, bits):
    theta = random_theta(element)
    exact, rounded = element.coefficients(theta), element.rounded(theta, bits)
    states = torch.view_as_real(rounded.sgn()).round(decimals=9).reshape(-1, 2).unique(dim=0)
    assert len(states) == 2**bits
    assert (rounded / exact).angle().abs().max() <= math.pi / 2**bits + 0.02


def test_phases_wrap_and_amplitudes_clip(backend, dtype, device):
    theta = torch.tensor([3.0, -3.0, 0.5, 0.9, 0.1, 0.5], dtype=dtype, device=device)
    feasible = FeasibleSet([Parameter(), Parameter(0, 1, periodic=False)], theta, backend)
    change = theta.new_tensor([1, -1, 20 * math.pi, 0.5, -0.5, 0.1])
    expected = theta.new_tensor([4 - 2 * math.pi, 2 * math.pi - 4, 0.5, 1, 0, 0.6])
    torch.testing.assert_close(feasible.project(theta + change), expected)
    assert feasible.project(change * math.inf).isnan().all()
    ends = feasible.project(theta.new_tensor([math.pi, -math.pi, 0, 0, 1, 0]))
    assert ends.tolist() == theta.new_tensor([-math.pi, -math.pi, 0, 0, 1, 0]).tolist()


@pytest.mark.parametrize(
    ("parameter", "theta", "expected"),
    [
        (Parameter(), [0.7, 0.9, -2.0, 3.0], [0, math.pi / 2, -math.pi / 2, -math.pi]),
        (Parameter(0, 3, periodic=False), [0.4, 0.6, 2.2, 3.0], [0, 1, 2, 3]),
    ],
)
def test_by_default_theta_is_rounded_and_then_mapped(parameter, theta, expected):
    class Dipping(ElementModel):
        parameters = (parameter,)

        def coefficients(self, theta):
            return torch.polar(0.6 + 0.1 * theta, theta)

    torch.testing.assert_close(
        Dipping().rounded(torch.tensor(theta), 2), Dipping().coefficients(torch.tensor(expected) * 1.0)
    )


@pytest.mark.parametrize("precision", ["single", "double"])
def test_rounding_a_discrete_result_loses_what_one_bit_loses(precision):
    """Two bits keep sinc²(1/4) of the power, and one bit sinc²(1/2): 3.9 dB less than continuous phases."""
    paths = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 1024)))
    scenario = Scenario.from_links(None, paths, np.ones((1024, 1)), noise_dbm=5)
    start = (-np.angle(paths[0]) / (np.pi / 2)).round() * np.pi / 2
    result = small(
        scenario, method="random", surface={"name": "discrete", "bits": 2}, start=start, steps=1, precision=precision
    )
    losses = [10 * math.log10(1024**2 / 2 ** result.rounded_sum_rate[bits].mean) for bits in (1, 2)]
    assert losses == pytest.approx([3.9, 0.9], abs=0.15)
