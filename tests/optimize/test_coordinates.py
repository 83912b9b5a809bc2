"""The search's analytic gradients, against autograd through the definitions."""

import math

import numpy as np
import pytest
import torch
from problems import gaussian

from zosga_torch import Links
from zosga_torch.channel.realization import Realization
from zosga_torch.channel.traits import Traits
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.objectives.lagrangian import Penalty
from zosga_torch.objectives.sum_rate import SumRate
from zosga_torch.optimize.budget import WithinBudget
from zosga_torch.optimize.goals import goal_of
from zosga_torch.optimize.joint import Together
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.optimize.search import coordinates_of
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.surface.model import Surroundings, size_of
from zosga_torch.surface.surfaces import Surfaces, build_element

LIKE = torch.empty(0, dtype=torch.float64)
NOISE = [1.0, 1.0, 0.4, 0.4]
ELEMENTS = 12
BUDGETED = {"name": "active", "gain_db": 6, "noise_dbm": 25, "budget_dbm": 40}


def drawn(*shape, seed=0):
    return torch.tensor(gaussian(np.random.default_rng(seed), *shape))


def surroundings_of(antennas, subcarriers):
    return Surroundings(
        surfaces={"irs": ELEMENTS},
        traits=Traits(),
        noise=NOISE,
        is_behind=[False] * 4,
        user_antennas=antennas,
        subcarriers=subcarriers,
        detunings=None,
        like=LIKE,
        backend="torch",
    )


def placed(choice, antennas=1, subcarriers=1):
    return build_element(choice).placed_in(surroundings_of(antennas, subcarriers))


def theta_of(element):
    uniform = torch.rand(3, size_of(element, ELEMENTS), dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    parts = zip(element.parameters, uniform.chunk(len(element.parameters), -1), strict=True)
    return torch.cat([kind.lower + (kind.upper - kind.lower) * part for kind, part in parts], -1)


CHOICES = [{"name": name} for name in ("unit", "adjustable", "varactor", "star")]
CHOICES += [{"name": "connected", "group": group} for group in (2, 3, 4, 12)]


@pytest.mark.parametrize("choice", CHOICES, ids=str)
def test_a_point_stands_for_its_theta_in_both_directions(choice):
    element = placed(choice)
    coordinates = coordinates_of(element, LIKE)
    theta = theta_of(element)
    point = coordinates.point_of(theta)
    torch.testing.assert_close(coordinates.coefficients(point), element.coefficients(theta))
    step = coordinates.gradient(point, drawn(*element.coefficients(theta).shape))
    for _ in range(4):  # far enough to pass every bound
        point = coordinates.moved(point, step / coordinates.length(step))
    torch.testing.assert_close(
        element.coefficients(coordinates.theta_of(point)), coordinates.coefficients(point), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("choice", [*CHOICES, BUDGETED], ids=str)
def test_the_gradient_in_a_step_is_the_slope_along_it(choice):
    element = placed(choice)
    coordinates = coordinates_of(element, LIKE)
    if choice is BUDGETED:  # the three problems are within the budget, near it, and past it
        coordinates = WithinBudget(element).at(torch.tensor([[0.05], [0.25], [3.0]]) * drawn(ELEMENTS).abs())
    point = coordinates.point_of(theta_of(element))
    g = drawn(*coordinates.coefficients(point).shape)
    gradient = coordinates.gradient(point, g)
    step = drawn(*gradient.shape, seed=2).real
    ahead, behind = (coordinates.coefficients(coordinates.moved(point, size * step)) for size in (1e-6, -1e-6))
    slope = 2 * (g.conj() * (ahead - behind)).real.sum(-1) / 2e-6
    torch.testing.assert_close((gradient * step).sum(-1), slope, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("antennas", "bands"), [(1, ()), (2, ()), (2, (3,))])
def test_the_gradient_of_adjustable_gains_is_autograds_through_the_true_rates(antennas, bands):
    element = placed(BUDGETED, antennas, math.prod(bands))
    shapes = [(4, 5), (4, ELEMENTS), (ELEMENTS, 5)]
    links = Links(*[0.4 * drawn(3, *bands, *shape, seed=seed) for seed, shape in enumerate(shapes)])
    beams = drawn(5, 4, seed=7)

    def sum_rate(h, amplified):
        rate = 0
        for k in range(0, 4, antennas):
            own = slice(k, k + antennas)
            y, noise = h[..., own, :] @ beams, amplified[..., own, :]
            total = y @ y.mH + noise @ noise.mH + NOISE[k] * torch.eye(antennas)
            rate = rate + (1 + k) * (total.det() / (total - y[..., own] @ y[..., own].mH).det()).real.log2()
        return rate.sum()

    c = element.coefficients(theta_of(element)).requires_grad_()
    reflected = links.irs_user * 10**0.3 * c.view(3, *[1] * len(bands), 1, -1)
    true_rate = sum_rate(links.direct + reflected @ links.ap_irs, reflected * 10**-0.25)
    realization = Realization(*links, backend="torch")
    h = element.effective(realization, c.detach()[None])[0].requires_grad_()
    rate = sum_rate(h, torch.zeros_like(reflected))
    torch.testing.assert_close(rate, true_rate)
    (twice_d,) = torch.autograd.grad(rate, h)
    torch.testing.assert_close(element.gradient(realization, c.detach(), twice_d), *torch.autograd.grad(true_rate, c))


@pytest.mark.parametrize("bands", [(), (3,)])
def test_the_joint_gradient_under_a_budget_is_the_slope_of_the_lagrangian(bands):
    element = placed(BUDGETED, 2, math.prod(bands))
    surfaces = Surfaces(element, surroundings_of(2, math.prod(bands)))
    links = Realization(drawn(3, *bands, 4, 5), drawn(3, *bands, 4, ELEMENTS), drawn(3, *bands, ELEMENTS, 5), "torch")
    budget = LinkBudget.of(2.0, NOISE[::2], [1.0, 2.5], LIKE.device)
    downlink = Downlink.of(budget, user_antennas=2, subcarriers=math.prod(bands))
    coordinates = coordinates_of(element, LIKE)
    first = (coordinates.point_of(theta_of(element)), drawn(3, *bands, 5, 4, seed=1))
    problem = SurfaceProblem(surfaces, links, SumRate(), downlink)
    together = Together(problem, goal_of(problem.objective, downlink, first[1]), coordinates, first)
    point = together.point_of(first)
    penalty = Penalty(LIKE.new_full((3, 2), 5.0), LIKE.new_ones(3, 1), torch.eye(3, 1))
    gradient = together.slopes(point, penalty)[2]
    step = drawn(*gradient.shape, seed=2).real
    ahead, behind = (together.terms(together.moved(point, size * step)) for size in (1e-6, -1e-6))
    slope = (ahead[0] + penalty.of(ahead[1]) - behind[0] - penalty.of(behind[1])) / 2e-6
    torch.testing.assert_close((gradient * step).sum(-1), slope, rtol=1e-6, atol=1e-6)
