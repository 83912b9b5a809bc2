"""The baselines below and above the static methods."""

import math

import pytest
import torch
from conftest import plan_of, small
from reference import channels

from zosga_torch import Scenario, wmmse
from zosga_torch.channel.streams import Purpose
from zosga_torch.optimize.coordinates import Phases
from zosga_torch.optimize.problem import SurfaceProblem
from zosga_torch.optimize.starts import _steered

LINKS = channels(1, 4, 6), 0.3 * channels(1, 4, 5, seed=1), channels(1, 5, 6, seed=2)


def test_no_irs_is_the_direct_link_alone():
    result = small(Scenario.from_links(*LINKS, power_dbm=30, noise_dbm=30, held_out=0), method="no_irs")
    assert result.sum_rate.mean == pytest.approx(wmmse(LINKS[0], 1.0).sum_rate[0], rel=1e-5)
    assert result.curve.tolist() == pytest.approx([result.sum_rate.mean] * 30, rel=1e-5)
    assert not result.coefficients.any()


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.slow
def test_they_bracket_the_static_methods_on_the_same_draws(is_recorded):
    scenario = Scenario.load("one_irs")
    if is_recorded:
        draws = [scenario.channel(1).draw(step) for step in range(50)]
        scenario = Scenario.from_links(*map(torch.cat, zip(*draws, strict=True)), power_dbm=5, noise_dbm=-80)
    methods = ("no_irs", "response_fit", "first_order", "instantaneous")
    lowest, *static, highest = [small(scenario, method=method, steps=200, evaluation_draws=20) for method in methods]
    for result in static:
        assert (lowest.sum_rate.values < result.sum_rate.values).all()
        assert (result.sum_rate.values < highest.sum_rate.values).all()
        assert lowest.initial_sum_rate == result.initial_sum_rate
    assert highest.initial_sum_rate.mean == pytest.approx(lowest.initial_sum_rate.mean, rel=1e-3)  # more iterations
    assert highest.evaluate(scenario).sum_rate == highest.sum_rate


@pytest.mark.parametrize("surface", ["unit", {"name": "discrete", "bits": 1}, {"name": "discrete", "bits": 2}])
@pytest.mark.slow
def test_instantaneous_stays_above_without_a_direct_link_and_on_discrete_surfaces(surface):
    scenario = Scenario.load("line_of_sight", ap_user={"blocked": True}, antennas=6, irs_shape=[1, 40], power_dbm=10)
    highest = small(scenario, method="instantaneous", surface=surface, steps=1)
    static = small(scenario, method="response_fit", surface=surface, steps=400)
    assert (highest.sum_rate.values > static.sum_rate.values).all()
    if surface != "unit":
        assert highest.rounded_sum_rate[surface["bits"]].mean == pytest.approx(highest.sum_rate.mean, rel=1e-5)


@pytest.mark.slow
def test_more_rounds_never_lose():
    rates = [small(method={"name": "instantaneous", "rounds": n}, steps=1).sum_rate.values for n in (1, 2, 3)]
    assert (torch.stack(rates).diff(dim=0) >= 0).all()


@pytest.mark.parametrize("power_dbm", [-20, 30])
def test_first_order_is_the_ceiling_at_any_snr(power_dbm):
    scenario, sizes = Scenario.load("one_irs", power_dbm=power_dbm), {"steps": 2000, "evaluation_draws": 100}
    ceiling, adaptive = (small(scenario, method=method, **sizes).gain for method in ("first_order", "zosga_adaptive"))
    assert ceiling.mean > adaptive.mean > 0


def test_an_explicit_step_size_keeps_the_first_releases_rule():
    explicit = small(method={"name": "first_order", "step_size": 2})
    assert torch.equal(explicit.theta, small(method={"name": "first_order", "follows_gradient": False}).theta)
    assert not torch.equal(explicit.theta, small(method="first_order").theta)


@pytest.mark.slow
def test_instantaneous_runs_until_it_has_converged():
    scenario = Scenario.load("one_irs", irs_shape=[10, 10], power_dbm=30, rician_db=20, ap_user={"blocked": True})
    methods = [{"name": "instantaneous", "rounds": rounds} for rounds in (2, None, 1000)]
    early, converged, long = (
        small(scenario, method=method, steps=1, simulations=8).sum_rate.mean for method in methods
    )
    assert early < small(scenario, method="first_order", steps=3000, simulations=8).sum_rate.mean < converged
    assert converged == pytest.approx(long, abs=0.03)


@pytest.mark.slow
def test_instantaneous_starts_from_the_beam_to_the_best_user():
    """User 2 has the larger paths, but from this start, WMMSE serves only user 1."""
    irs_user = torch.tensor([[1.0, 1, 1, 1], [2, -2, 2, -2.02]])
    scenario = Scenario.from_links(torch.tensor([[0.5], [0.0]]), irs_user, torch.ones(4, 1), noise_dbm=5)
    result = small(scenario, method={"name": "instantaneous", "rounds": 1}, start=0, steps=1)
    assert result.sum_rate.mean == pytest.approx(math.log2(1 + 8.02**2))
    turned = Scenario.from_links(torch.tensor([[0.5], [1.0]]), irs_user, torch.ones(4, 1), noise_dbm=5)
    assert small(
        turned, method={"name": "instantaneous", "rounds": 1}, start=0, steps=1
    ).sum_rate.mean == pytest.approx(math.log2(1 + 9.02**2))


def test_a_beam_adds_every_path_to_its_users_direct_link():
    parts = plan_of("scenario.antennas=1", "scenario.irs_shape=[1,3]", "precision=double").parts(range(3))
    problem = SurfaceProblem(parts.network, parts.network.realize(Purpose.LEARNING, 0), parts.objective, parts.downlink)
    direct, irs_user, ap_irs = problem.links
    phases = Phases(parts.network.element)
    c = phases.coefficients(_steered(problem, phases, parts.network.start_coefficients, torch.eye(4)[2, :, None]))
    most = direct[:, 2, 0].abs() + (irs_user[:, 2] * ap_irs[..., 0]).abs().sum(-1)
    torch.testing.assert_close(problem.channel(c)[:, 2, 0].abs(), most, rtol=1e-4, atol=0)
