"""`method=instantaneous`, which searches as `optimize_surface` does."""

import functools

import numpy as np
import pytest
from conftest import hasty, small
from problems import BUDGETED, SIDES, links_of

from zosga_torch import Scenario, load_run, optimize_surface, plot

LINKS = links_of(12, elements=8, seed=3)
SMALL_BUDGET = BUDGETED | {"budget_dbm": 50.0}


def run(surface, method="instantaneous", sides="front", **settings):
    scenario = Scenario.from_links(*LINKS, power_dbm=40, noise_dbm=30, held_out=0, user_sides=sides)
    return small(scenario, surface=surface, method=method, simulations=1, steps=1, evaluation_draws=12, **settings)


@pytest.mark.parametrize(
    "surface", ["star", "unit", "varactor", {"name": "connected", "group": 4}, SMALL_BUDGET], ids=str
)
@pytest.mark.slow
def test_it_reaches_the_rate_of_optimize_surface(surface):
    sides = SIDES if surface == "star" else "front"
    result = run(surface, {"name": "instantaneous", "restarts": 2}, sides)
    expected = optimize_surface(LINKS, 10.0, surface=surface, user_sides=sides, restarts=2).sum_rate.mean()
    assert result.sum_rate.mean == pytest.approx(expected, rel=0.001)
    if surface is SMALL_BUDGET:
        assert 99.9 < result.radiated_power.mean <= 100


@pytest.mark.parametrize("surface", ["unit", SMALL_BUDGET], ids=str)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.slow
def test_it_is_replayed_for_a_fair_objective(surface):
    fair, greedy = (run(surface, objective=objective) for objective in ("max_min", "sum_rate"))
    assert fair.user_rates.min() > greedy.user_rates.min()
    assert surface == "unit" or fair.radiated_power.mean <= 100


@pytest.mark.parametrize("objective", ["max_min_sinr", "min_power"])
@pytest.mark.slow
def test_under_a_budget_it_sends_the_precoder_of_optimize_surface(objective):
    result = run(SMALL_BUDGET, objective=objective)
    found = optimize_surface(LINKS, 10.0, surface=SMALL_BUDGET, objective=objective)
    expected = found.rates.min(-1) if objective == "max_min_sinr" else 10 * np.log10(found.power) + 30
    assert result.utility.mean == pytest.approx(expected.mean(), abs=0.02)
    assert 99.9 < result.radiated_power.mean <= 100


@pytest.mark.slow
def test_under_a_budget_a_precoder_for_an_estimate_is_the_objectives_own():
    exact, noisy = (run(SMALL_BUDGET, estimation_error_db=db) for db in (None, -40))
    assert 0.9 * exact.sum_rate.mean < noisy.sum_rate.mean < exact.sum_rate.mean - 0.1
    assert noisy.radiated_power.mean == pytest.approx(100, rel=0.01)


@pytest.mark.slow
def test_a_connected_surface_beats_a_plain_one_and_has_no_rounded_rates(tmp_path):
    connected = run("connected", folder=tmp_path)
    assert connected.sum_rate.mean > 1.05 * run("unit").sum_rate.mean
    assert connected.rounded_sum_rate == load_run(tmp_path).rounded_sum_rate == {}
    assert "nan" not in str(connected)


@pytest.mark.slow
def test_rounded_rates_rise_with_the_bits_towards_the_continuous_one():
    result = run("star", sides=SIDES)
    rates = [rate.mean for rate in result.rounded_sum_rate.values()]
    assert np.all(np.diff([*rates, result.sum_rate.mean]) > 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (functools.partial(run, SMALL_BUDGET, "zosga"), "zosga has one setting .* cannot keep surface.budget_dbm"),
        (functools.partial(run, "unit", {"name": "instantaneous", "restarts": 17}), "restarts"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("surface", "bounces", "channels"), [("unit", False, 9), ("connected", False, 21), ("unit", True, 25)]
)
def test_it_pays_a_pilot_for_each_path(surface, bounces, channels):
    scenario = Scenario.load("two_irs", irs_shape=[2, 2], irs_irs={"blocked": not bounces}, coherence_symbols=200)
    method = {"name": "instantaneous", "rounds": 1}
    result = hasty(
        scenario, surface=surface, method=method, simulations=2, steps=1, evaluation_draws=1, backend="torch"
    )
    assert result.net_sum_rate.mean == pytest.approx(result.sum_rate.mean * (1 - 4 * channels / 200))


@pytest.mark.parametrize(("distance", "dbm"), [(40, 7.75), (50, -4.40)])
@pytest.mark.sampled(2)
def test_wu_and_zhangs_scenario_needs_the_power_of_the_closed_form(distance, dbm):
    scenario = Scenario.load("single_user", user_positions_m=[[distance, 2, 0]])
    result = small(scenario, method="instantaneous", objective="min_power", simulations=1000, steps=1)
    assert result.utility.mean == pytest.approx(dbm, abs=0.07)


@pytest.mark.slow
def test_surfaces_at_equal_total_power_share_a_panel():
    def at(elements, dbm, surface):
        scenario = Scenario.load("one_irs", irs_shape=[1, elements], power_dbm=dbm)
        return small(scenario, surface=surface, method="no_irs", simulations=2, steps=1, backend="torch")

    plain = [at(elements, 5, "unit") for elements in (2, 3)]
    for budget_dbm, panels in ((1.99, 1), (5, 2)):
        active = [at(elements, 1.99, {"name": "active", "budget_dbm": budget_dbm}) for elements in (2, 3)]
        assert len(plot(plain + active, "sum_rate", against="irs_shape")) == panels
