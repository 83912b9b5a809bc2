"""What `optimize_surface` returns is feasible, and is what it says, for every surface, objective and network."""

from typing import NamedTuple

import numpy as np
import pytest
import reference
import torch
from extensions import Leaky, Lossy, MatchedFilter
from models import ZeroForcing
from problems import BUDGETED, SIDES, gaussian, links_of, plain_channel, single, sinrs

from zosga_torch import Scenario, min_power, optimize_surface, wmmse
from zosga_torch.channel.streams import Streams
from zosga_torch.optimize import chunks as running
from zosga_torch.scenario.scenario import source_of
from zosga_torch.surface.varactor import WidebandVaractor

NOISE = np.array([1.0, 0.5, 2.0, 1.5])
WEIGHTS = np.array([1.0, 2.5, 0.7, 1.0])
LINKS = links_of(6, elements=8, seed=3)
SMALL_BUDGET = BUDGETED | {"budget_dbm": 50.0}
SURFACES = {
    "unit": "unit",
    "adjustable": "adjustable",
    "discrete": {"name": "discrete", "bits": 2},
    "varactor": "varactor",
    "star": "star",
    "star with bits": {"name": "star", "bits": 1},
    "connected": {"name": "connected", "group": 4},
    "active": {"name": "active", "gain_db": 6, "noise_dbm": 20},
    "budget": SMALL_BUDGET,
    "lossy": {"name": Lossy, "floor": 0.3},
    "leaky": Leaky,
}


def solve(name, links=LINKS, **keywords):
    sides = SIDES if "star" in name else None
    return optimize_surface(links, 10.0, NOISE, surface=SURFACES[name], weights=WEIGHTS, user_sides=sides, **keywords)


def channel_and_noise(name, c):
    """The true channel and each user's noise, once the coefficients have proved feasible."""
    direct, irs_user, ap_irs = LINKS
    if "star" in name:
        np.testing.assert_allclose((abs(c) ** 2).sum(-1), 1)
        if "bits" in name:
            np.testing.assert_allclose(c.imag, 0, atol=1e-12)
        front, back = plain_channel(LINKS, c[..., 0]), plain_channel(LINKS, c[..., 1])
        return np.concatenate([front[:, :2], back[:, 2:]], 1), NOISE
    if name == "connected":
        c = c.reshape(6, 2, 4, 4)
        np.testing.assert_allclose(c, c.swapaxes(-1, -2), atol=1e-12)
        np.testing.assert_allclose(c @ c.conj(), np.broadcast_to(np.eye(4), c.shape), atol=1e-12)
        return direct + sum(irs_user[..., i : i + 4] @ c[:, i // 4] @ ap_irs[:, i : i + 4] for i in (0, 4)), NOISE
    size = abs(c)
    if name in ("unit", "discrete", "leaky", "active"):
        np.testing.assert_allclose(size, 10**0.3 if name == "active" else 1)
    assert size.max() <= {"active": 2, "budget": 10}.get(name, 1) + 1e-12
    if name == "discrete":
        np.testing.assert_allclose(c**4, 1)
    if name == "lossy":
        np.testing.assert_allclose(size, 0.3 + 0.7 * (1 - np.cos(np.angle(c))) / 2)
    h = plain_channel(LINKS, c)
    if name == "leaky":
        h = h + 0.3 * (np.roll(irs_user, -1, -1) * (c * np.roll(c, -1, -1))[:, None]) @ ap_irs
    amplified = 0.1 * (abs(irs_user * c[:, None]) ** 2).sum(-1) if name in ("active", "budget") else 0
    return h, NOISE + amplified


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.sampled(7)
def test_the_result_is_feasible_and_its_rates_are_those_of_its_coefficients_and_precoder(name):
    solution = solve(name)
    h, noise = channel_and_noise(name, solution.coefficients)
    rates = np.log2(1 + sinrs(h, solution.precoder, noise))
    np.testing.assert_allclose(solution.rates, rates, atol=1e-9)
    np.testing.assert_allclose(solution.sum_rate, rates @ WEIGHTS)
    np.testing.assert_allclose(solution.channel, h * np.sqrt(NOISE / noise)[..., None], atol=1e-12)
    np.testing.assert_allclose(solution.power, (abs(solution.precoder) ** 2).sum((1, 2)))
    np.testing.assert_allclose(solution.power, 10)
    at_one = wmmse(plain_channel(LINKS, np.ones(8)), 10.0, NOISE, weights=WEIGHTS, init="best").sum_rate
    assert solution.sum_rate.mean() > 1.1 * at_one.mean()
    if name == "budget":
        c = solution.coefficients
        sent = (abs(c[..., None] * (LINKS[2] @ solution.precoder)) ** 2).sum((1, 2)) + 0.1 * (abs(c) ** 2).sum(1)
        assert (sent <= 100).all()
        assert (sent > 99.9).all()
        assert (abs(c).max(1) > 1.5 * abs(c).min(1)).all()


@pytest.mark.parametrize("name", ["unit", "discrete", "star", "connected", "budget"])
@pytest.mark.sampled(3)
def test_from_its_own_result_it_never_falls_and_hardly_rises(name):
    links = links_of(48, elements=8, seed=3)
    first = solve(name, links)
    again = solve(name, links, start=first, iterations=3)
    assert (again.sum_rate >= first.sum_rate * (1 - 1e-9)).all()
    assert np.median(again.sum_rate / first.sum_rate) < 1.0001  # a few may hop to another local optimum


@pytest.mark.parametrize("name", ["unit", "discrete", "connected"])
def test_a_problem_does_not_depend_on_its_batch_or_on_the_chunks(name, monkeypatch):
    whole = solve(name)
    alone = solve(name, tuple(link[4] for link in LINKS))
    np.testing.assert_array_equal(alone.iterations, whole.iterations[4])
    np.testing.assert_allclose(alone.coefficients, whole.coefficients[4], atol=1e-12)
    assert len(set(whole.iterations)) > 1
    monkeypatch.setitem(running.ENTRIES_AT_ONCE, "cpu", 1)
    np.testing.assert_allclose(solve(name).coefficients, whole.coefficients, atol=1e-12)


@pytest.mark.parametrize("name", ["unit", "discrete", "star", "connected", "budget"])
@pytest.mark.sampled(3)
def test_the_kernels_take_the_steps_of_torch(name):
    by_kernel, by_torch = (solve(name, iterations=3, backend=backend) for backend in ("fused", "torch"))
    np.testing.assert_allclose(by_kernel.sum_rate, by_torch.sum_rate, rtol=1e-5)
    np.testing.assert_allclose(by_kernel.coefficients, by_torch.coefficients, atol=1e-4)


@pytest.mark.parametrize(
    "budget",
    [
        {"power": np.linspace(5, 10, 6)},
        {"power": 10.0, "weights": np.tile(WEIGHTS, (6, 1))},
        {"power": np.ones((6, 2)), "transmitters": [0, 0, 0, 1, 1, 1], "serving": np.ones((6, 2, 4))},
    ],
    ids=["power", "weights", "transmitters"],
)
def test_a_budget_for_each_problem_is_replayed_in_single_precision_too(budget, monkeypatch):
    monkeypatch.setattr(running, "FAILURES", ())
    in_single, in_double = (optimize_surface(links, noise=NOISE, **budget) for links in (single(LINKS), LINKS))
    assert in_single.sum_rate.mean() == pytest.approx(in_double.sum_rate.mean(), rel=0.01)


def test_built_in_parts_never_call_autograd(monkeypatch):
    monkeypatch.setattr(torch.autograd, "grad", None)
    for name in ("varactor", "star", "connected", "budget"):
        assert solve(name, iterations=1, backend="torch").sum_rate.min() > 0


def test_restarts_only_help_and_the_seed_chooses_them():
    links = single(links_of())
    once, often, other = (optimize_surface(links, 10.0, **k) for k in ({}, {"restarts": 4}, {"restarts": 4, "seed": 1}))
    assert (often.sum_rate > once.sum_rate - 0.01).all()
    assert often.sum_rate.mean() > once.sum_rate.mean() + 0.01
    assert abs(other.sum_rate - often.sum_rate).max() > 0.05
    np.testing.assert_array_equal(optimize_surface(links, 10.0, restarts=4).theta, often.theta)


def test_iterations_and_tol_end_the_search():
    full, loose, short = solve("unit"), solve("unit", tol=1e-2), solve("unit", iterations=2)
    assert short.iterations.max() < loose.iterations.mean() < full.iterations.mean()
    assert short.sum_rate.mean() < loose.sum_rate.mean() < full.sum_rate.mean()


def test_the_least_power_meets_unequal_targets_and_marks_what_cannot_be_met():
    links = tuple(link.copy() for link in LINKS)
    for link in links[:2]:
        link[2, 1] = link[2, 0]  # two users at one place
    objective = {"name": "min_power", "sinr_db": [10, 3, 0, 7]}
    solution = optimize_surface(links, None, NOISE, objective=objective)
    targets, served = 10 ** np.array([1, 0.3, 0, 0.7]), [0, 1, 3, 4, 5]
    h = plain_channel(links, solution.coefficients)
    np.testing.assert_allclose(sinrs(h, solution.precoder, NOISE)[served], np.tile(targets, (5, 1)), rtol=1e-6)
    np.testing.assert_allclose(solution.power, min_power(h, targets, NOISE).power)
    assert solution.power[2] == np.inf
    assert not solution.precoder[2].any()
    assert not solution.rates[2].any()
    np.testing.assert_array_equal(solution.feasible, np.isfinite(solution.power))
    np.testing.assert_array_equal(solution.feasible, np.isfinite(solution.sum_rate))


@pytest.mark.parametrize("has_direct", [True, False])
@pytest.mark.slow
def test_the_least_power_keeps_a_surfaces_budget_and_no_less_would_do(has_direct):
    links = (LINKS[0] * has_direct, *LINKS[1:])
    surface = BUDGETED | {"budget_dbm": 50.0 if has_direct else 52.0}
    least = optimize_surface(links, None, surface=surface, objective={"name": "min_power", "sinr_db": 10})
    is_feasible, c = np.isfinite(least.power), least.coefficients
    sent = (abs(c[..., None] * (LINKS[2] @ least.precoder)) ** 2).sum((1, 2)) + 0.1 * (abs(c) ** 2).sum(1)
    assert (sent <= 10 ** (surface["budget_dbm"] / 10 - 3)).all()
    assert is_feasible.all() if has_direct else 0 < is_feasible.sum() < 6
    np.testing.assert_allclose(least.rates[is_feasible], np.log2(11))
    less = np.where(is_feasible, 0.85 * least.power, 1e4)
    assert (optimize_surface(links, less, surface=surface, objective="max_min_sinr").rates[:, 0] < np.log2(11)).all()


def test_max_min_sinr_gives_sinrs_in_proportion_to_the_weights():
    solution = solve("star", objective="max_min_sinr")
    h, _ = channel_and_noise("star", solution.coefficients)
    levels = sinrs(h, solution.precoder, NOISE) / WEIGHTS
    np.testing.assert_allclose(levels, levels[:, :1] * np.ones(4), rtol=1e-5)


@pytest.mark.parametrize("objective", [MatchedFilter, ZeroForcing])
def test_a_users_objective_gets_the_surface_that_suits_it(objective):
    def value(solution):
        levels = map(torch.tensor, (solution.channel, 10.0, NOISE, WEIGHTS))
        return objective().rates(*[x.to(torch.promote_types(x.dtype, torch.float64)) for x in levels]).numpy() @ WEIGHTS

    own = solve("unit", objective=objective)
    np.testing.assert_allclose(own.sum_rate, value(own))
    assert own.sum_rate.mean() > value(solve("unit")).mean()
    assert (own.precoder is None) == (objective is ZeroForcing)


def test_several_antennas_and_budgets_are_those_of_wmmse_mimo():
    keywords = {"weights": [1, 2.5], "user_antennas": 2, "transmitters": [0, 0, 0, 1, 1, 1], "serving": np.eye(2)}
    solution = optimize_surface(LINKS, [3.0, 7.0], [1.0, 0.5], **keywords)
    h = plain_channel(LINKS, solution.coefficients).reshape(6, 2, 2, 6)
    for channel, precoder, rates in zip(h, solution.precoder, solution.rates, strict=True):
        np.testing.assert_allclose(rates, reference.mimo_rates(channel, precoder, [1.0, 0.5]), atol=1e-8)
    sent = (abs(solution.precoder) ** 2).sum(-1).reshape(6, 2, 2, 3).sum(-1)  # [problem, user, transmitter]
    assert (sent <= np.diag([3.0, 7.0]) * (1 + 1e-9)).all()


@pytest.mark.parametrize("shared_power", [False, True])
def test_one_setting_serves_all_subcarriers(shared_power):
    direct, irs_user, ap_irs = (link.reshape(2, 3, *link.shape[1:]) for link in LINKS)
    links = (direct, irs_user, ap_irs[0, 0])
    solution = optimize_surface(links, 10.0, NOISE, subcarriers=3, shared_power=shared_power)
    h = plain_channel(links, solution.coefficients[:, None])
    np.testing.assert_allclose(solution.rates, np.log2(1 + sinrs(h, solution.precoder, NOISE)).mean(1), atol=1e-9)
    np.testing.assert_allclose(solution.power, 10)
    assert (np.ptp((abs(solution.precoder) ** 2).sum((2, 3))) > 0.1) == shared_power
    assert (solution.sum_rate < optimize_surface(links, 10.0, NOISE).sum_rate.mean(1)).all()


class Box(NamedTuple):
    direct: torch.Tensor
    irs_user: torch.Tensor
    ap_irs: torch.Tensor
    between: torch.Tensor
    elements: int = 8

    def effective(self, c):
        to_users = self.irs_user + (self.irs_user * c[..., None, :]) @ self.between
        return self.direct + (to_users * c[..., None, :]) @ self.ap_irs


def test_cascaded_links_and_a_black_box_give_what_the_three_links_give():
    direct, irs_user, ap_irs = LINKS
    expected = solve("unit").sum_rate
    np.testing.assert_allclose(solve("unit", (direct, irs_user[..., None] * ap_irs[:, None])).sum_rate, expected, 1e-4)
    box = Box(*map(torch.tensor, LINKS), torch.zeros(8, 8, dtype=torch.complex128))
    np.testing.assert_allclose(solve("unit", box).sum_rate, expected, rtol=1e-4)


def test_two_bounces_take_the_steps_that_autograd_takes_on_a_black_box():
    links = [*map(torch.tensor, LINKS), torch.tensor(0.2 * gaussian(np.random.default_rng(0), 6, 8, 8))]
    named = dict(zip(("direct", "irs_user", "ap_irs", "irs_irs"), links, strict=True))
    analytic, by_autograd = (solve("unit", each, start=0.3, iterations=5) for each in (named, Box(*links)))
    torch.testing.assert_close(analytic.theta, by_autograd.theta)
    torch.testing.assert_close(analytic.channel, Box(*links).effective(analytic.coefficients))


@pytest.mark.parametrize(
    "scenario",
    [
        {"name": "one_irs", "irs_shape": [2, 2]},
        {"name": "one_irs", "irs_shape": [2, 2], "subcarriers": 3, "delay_spread_ns": 30},
        {"name": "two_irs", "irs_shape": [1, 2], "irs_irs": {"blocked": False, "reference_gain_db": 0}},
    ],
    ids=["plain", "wideband", "bounces"],
)
def test_it_takes_what_a_scenario_draws(scenario):
    keys = dict(scenario)
    links = Scenario.load(keys.pop("name"), **keys).channel(5).draw(0)
    solution = optimize_surface(links, 3e-3, 1e-11, subcarriers=keys.get("subcarriers"))
    assert solution.coefficients.shape == (5, 4)
    torch.testing.assert_close(solution.channel, links.effective(solution.coefficients), atol=1e-9, rtol=1e-4)


@pytest.mark.parametrize(
    ("surface", "band"),
    [({"name": "connected", "group": 2}, {}), ("varactor", {"subcarriers": 3, "bandwidth_mhz": 100})],
    ids=["connected", "varactor"],
)
def test_two_bounces_go_with_the_surfaces_of_a_run(surface, band):
    keys = {"irs_irs": {"blocked": False, "reference_gain_db": 0}, "delay_spread_ns": 30 if band else 0}
    scenario = Scenario.load("two_irs", irs_shape=[1, 2], **keys, **band)
    direct, irs_user, ap_irs, between = links = scenario.channel(5, precision="double").draw(0)
    found = optimize_surface(links, scenario.power, scenario.noise, surface=surface, **band)
    if band:
        theta = torch.diag_embed(reflection_on_band(found.theta, scenario))
    else:
        theta = torch.stack([torch.block_diag(*rows.split(2)) for rows in found.coefficients])
    expected = direct + irs_user @ theta @ ap_irs + irs_user @ theta @ between @ theta @ ap_irs
    torch.testing.assert_close(found.channel, expected, rtol=1e-9, atol=0)
    at_start = optimize_surface(links, scenario.power, scenario.noise, surface=surface, iterations=1, start=0.3, **band)
    assert (found.sum_rate > at_start.sum_rate).all()


def reflection_on_band(theta, scenario):
    surroundings = source_of(scenario).surroundings(Streams(0, 0, 1, theta.dtype, theta.device, "torch"))
    return WidebandVaractor(surroundings).coefficients(theta).unflatten(-1, (4, 3)).mT
