"""The surface and the precoder together: under a user's constraints, and under an active surface's budget."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.optimize
import torch
from constrained import Leakage, LeastRates, Plain, Sensing, SensingWithBeam
from extensions import Leaky, Lossy, MatchedFilter
from problems import BUDGETED, SIDES, gaussian, links_of, plain_channel, single

from zosga_torch import optimize_precoder, optimize_surface

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NOISE = np.array([1.0, 0.5, 2.0, 1.5])
WEIGHTS = np.array([1.0, 2.5, 0.7])
LINKS = links_of(6, elements=8, seed=3)
LEAST = np.linspace(15, 20, 6)
SURFACES = {
    "unit": "unit",
    "one bit": "discrete",
    "budget": BUDGETED | {"budget_dbm": 50.0},
    "adjustable": "adjustable",
    "varactor": "varactor",
    "star": "star",
    "star with bits": {"name": "star", "bits": 2},
    "connected": {"name": "connected", "group": 4},
    "active": {"name": "active", "gain_db": 6, "noise_dbm": 20},
    "lossy": {"name": Lossy, "floor": 0.3},
    "leaky": Leaky,
}


def sent_out(ap_irs, found, noise):
    c = found.coefficients
    return (abs(c[..., None] * (ap_irs @ found.precoder)) ** 2).sum((1, 2)) + noise * (abs(c) ** 2).sum(1)


@pytest.mark.parametrize(
    ("objective", "rows", "floor", "infeasible"),
    [
        ({"name": Sensing, "least": 60}, 4, 9.25, 0),
        (Plain, 3, 12.7, 0),
        ({"name": Leakage, "most": 0.1}, 4, 12.3, 0),
        ({"name": LeastRates, "floors": [5.5, 2, 2]}, 3, 12.05, 1),
    ],
    ids=["sensing", "none", "leakage", "least rates"],
)
@pytest.mark.parametrize("amplitude", [1, 1e-6])
def test_it_comes_near_the_best_of_four_starts_of_slsqp(objective, rows, floor, infeasible, amplitude):
    """SLSQP's means are 9.36, 12.77, 12.48 and 12.14."""
    direct, irs_user, ap_irs = links_of(12, elements=16)
    links = single((amplitude * direct[:, :rows], amplitude**0.5 * irs_user[:, :rows], amplitude**0.5 * ap_irs))
    if rows == 4:
        objective = {key: x if key == "name" else x * amplitude**2 for key, x in objective.items()}
    found = optimize_surface(links, 10.0, amplitude**2, objective=objective)
    assert np.nanmean(found.sum_rate) > floor
    assert np.isnan(found.sum_rate).sum() == (~found.feasible).sum() == infeasible


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.sampled(3)
def test_every_surface_keeps_the_constraint_and_beats_the_one_for_the_sum_rate(name):
    keywords = {"surface": SURFACES[name], "user_sides": SIDES if "star" in name else None}
    problem = {"weights": WEIGHTS, "objective": Sensing, "data": {"least": LEAST}}
    found = optimize_surface(LINKS, 10.0, NOISE, **keywords, **problem)
    received = abs(found.channel @ found.precoder) ** 2
    own = np.einsum("bkk->bk", received[:, :3])
    np.testing.assert_allclose(found.sum_rate, np.log2(1 + own / (received[:, :3].sum(-1) - own + NOISE[:3])) @ WEIGHTS)
    assert (received[:, 3].sum(-1) > 0.999 * LEAST).all()
    assert (found.power <= 10).all()
    if name in ("unit", "one bit", "adjustable", "varactor", "lossy"):
        np.testing.assert_allclose(found.channel, plain_channel(LINKS, found.coefficients))
    if name == "one bit":
        np.testing.assert_allclose(found.coefficients**2, 1)
    if name == "budget":
        assert (sent_out(LINKS[2], found, 0.1) <= 100).all()
    for_users = optimize_surface(LINKS, 10.0, NOISE, weights=[*WEIGHTS, 0], **keywords)
    in_turn = optimize_precoder(for_users.channel, 10.0, NOISE, **problem)
    assert found.sum_rate.mean() > np.nan_to_num(in_turn.sum_rate).mean() + 0.02


def test_a_problem_does_not_depend_on_its_batch_and_an_infeasible_one_spoils_no_other():
    least = np.r_[LEAST[:5], 1e5]
    whole = optimize_surface(LINKS, 10.0, objective=SensingWithBeam, data={"least": least})
    alone = optimize_surface(
        tuple(link[4] for link in LINKS), 10.0, objective=SensingWithBeam, data={"least": least[4]}
    )
    np.testing.assert_array_equal(whole.feasible, least < 1e5)
    np.testing.assert_allclose(alone.precoder, whole.precoder[4], atol=1e-12)
    assert alone.iterations == whole.iterations[4] != whole.iterations[3]
    again = optimize_surface(LINKS, 10.0, objective=SensingWithBeam, data={"least": least}, start=whole, iterations=2)
    assert (again.sum_rate[:5] >= whole.sum_rate[:5] - 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("surface", ["unit", SURFACES["budget"]], ids=["unit", "budget"])
def test_one_setting_serves_subcarriers_and_several_budgets(surface):
    links = tuple(link.reshape(2, 3, *link.shape[1:]) for link in LINKS)
    keywords = {"subcarriers": 3, "transmitters": [0, 0, 1, 1, 1, 1], "surface": surface}
    found = optimize_surface(links, [3.0, 7.0], objective=Sensing, data={"least": [8, 14]}, **keywords)
    assert found.slack.shape == (2, 3, 1)
    assert found.feasible.all()
    by_antenna = (abs(found.precoder) ** 2).sum(-1)
    assert (by_antenna[..., :2].sum(-1) <= 3).all()
    assert (by_antenna[..., 2:].sum(-1) <= 7).all()
    in_turn = optimize_precoder(
        found.channel, [3.0, 7.0], objective=Sensing, data={"least": [8, 14]}, **dict(list(keywords.items())[:2])
    )
    assert surface != "unit" or np.allclose(in_turn.sum_rate, found.sum_rate, rtol=1e-2)


class Box(NamedTuple):
    direct: torch.Tensor
    irs_user: torch.Tensor
    ap_irs: torch.Tensor
    elements: int = 8

    def effective(self, c):
        return plain_channel(self[:3], c)


@pytest.mark.slow
def test_a_black_box_and_cuda_source_take_the_steps_of_the_kernels(emulated_gpu):
    def solve(links):
        return optimize_surface(links, 10.0, objective=Sensing, data={"least": LEAST}, start=0.3, iterations=3).theta

    expected = solve(LINKS)
    np.testing.assert_allclose(solve(Box(*map(torch.tensor, LINKS))), expected, atol=1e-6)
    emulated_gpu()
    np.testing.assert_allclose(solve(LINKS), expected, atol=1e-6)


def after_a_climb_by_scipy(direct, irs_user, ap_irs, c, w, noise, budget):
    """The sum rate that L-BFGS-B reaches from (c, W), with both scaled to their budgets. The gain is at most 100."""
    direct, irs_user, ap_irs = map(torch.tensor, (direct, irs_user, ap_irs))

    def loss(x):
        x = torch.tensor(x, requires_grad=True)
        gains, beams = torch.view_as_complex(x.view(-1, 2)).split([c.size, w.size])
        beams = beams.view(w.shape) / beams.norm()
        use = (gains[:, None] * (ap_irs @ beams)).norm() ** 2 + noise * gains.norm() ** 2
        gains = gains * (budget / use).sqrt()
        gains = gains / (gains.abs() / 100).clamp(min=1)
        received = (plain_channel((direct, irs_user, ap_irs), gains) @ beams).abs() ** 2
        total = received.sum(1) + noise * (1 + (irs_user * gains).norm(dim=1) ** 2)
        value = (1 - received.diagonal() / total).log2().sum()
        value.backward()
        return value.item(), x.grad.numpy()

    start = np.r_[c / abs(c).mean(), w.ravel()].view(float)
    return -scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 100}).fun


def test_under_an_active_surfaces_budget_no_climb_in_w_and_c_finds_more():
    rng = np.random.default_rng(0)
    links = 1e-6 * gaussian(rng, 6, 2, 4), 1e-3 * gaussian(rng, 6, 2, 16), 1e-3 * gaussian(rng, 6, 16, 4)
    surface = {"name": "active", "gain_db": 40, "noise_dbm": -70, "budget_dbm": 10}
    found = optimize_surface(links, 1.0, 1e-10, surface=surface)
    assert (sent_out(links[2], found, 1e-10) <= 0.01).all()
    assert found.sum_rate.mean() > 18.64  # WMMSE's precoder, which ignores that budget, gives 17.62
    climbed = [
        after_a_climb_by_scipy(*x, 1e-10, 0.01) for x in zip(*links, found.coefficients, found.precoder, strict=True)
    ]
    np.testing.assert_allclose(found.sum_rate, climbed, rtol=3e-4)


@pytest.mark.slow
def test_a_solution_that_has_dropped_a_user_or_has_other_streams_is_as_good_a_start_as_its_theta():
    surface = SURFACES["budget"]
    for before, now in (({"weights": [1, 0, 1, 1]}, {}), ({"user_antennas": 2, "streams": 1}, {"user_antennas": 2})):
        old = optimize_surface(LINKS, 10.0, surface=surface, **before)
        whole, theta = (optimize_surface(LINKS, 10.0, surface=surface, start=x, **now) for x in (old, old.theta))
        assert (whole.sum_rate > theta.sum_rate - 1e-3).all()


def test_a_users_own_precoder_stays_in_charge_under_a_budget():
    found = optimize_surface(LINKS, 10.0, surface=SURFACES["budget"], objective=MatchedFilter)
    ones = torch.ones(4, dtype=torch.float64)
    np.testing.assert_allclose(
        found.precoder, MatchedFilter().precode(torch.tensor(found.channel), 10 * ones[0], ones, ones)
    )
    assert (sent_out(LINKS[2], found, 0.1) <= 100).all()
