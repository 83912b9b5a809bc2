"""Objectives with constraints, in a run."""

import dataclasses

import numpy as np
import pytest
import torch
from conftest import read_csv, small
from constrained import Leakage, LeastPower, Plain, Sensing, SensingWithBeam
from problems import BUDGETED, links_of

from zosga_torch import AdaptiveZoSGA, Scenario, load_run, optimize_precoder, optimize_surface
from zosga_torch.objectives.ascent import Limits

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LINKS = links_of(12, elements=8, seed=3)
SENSING = {"name": Sensing, "least": 25.0}
SHORT = {"simulations": 1, "steps": 1, "evaluation_draws": 12}


def recorded(**keys):
    return Scenario.from_links(*LINKS, power_dbm=40, noise_dbm=[30, 27, 33, 30], held_out=0, **keys)


NOISE = 10 ** np.array([0, -0.3, 0.3, 0])


def test_an_infeasible_realization_counts_as_0_and_the_run_reports_their_share(tmp_path):
    result = small(
        recorded(weights=[1, 2, 0.5, 9]), objective=SENSING | {"least": 14.0}, method="no_irs", folder=tmp_path, **SHORT
    )
    each = optimize_precoder(LINKS[0], 10.0, NOISE, weights=[1, 2, 0.5], objective=Sensing, data={"least": 14})
    share = np.mean(10 * (abs(LINKS[0][:, -1]) ** 2).sum(-1) < 14)
    assert 0 < share < 1
    assert result.infeasible_share.mean == load_run(tmp_path).infeasible_share.mean == pytest.approx(share)
    assert result.sum_rate.mean == pytest.approx(np.nan_to_num(each.sum_rate).mean(), rel=1e-3)
    assert result.user_rates.shape == (1, 3)
    assert f"{100 * share:.3g}% of the realizations" in str(result)


@pytest.mark.parametrize("surface", ["unit", "discrete", BUDGETED | {"budget_dbm": 50.0}], ids=str)
@pytest.mark.slow
def test_instantaneous_sends_the_precoder_of_optimize_surface(surface):
    result = small(recorded(), objective=SENSING, surface=surface, method="instantaneous", precision="double", **SHORT)
    expected = optimize_surface(LINKS, 10.0, NOISE, objective=SENSING, surface=surface)
    assert result.sum_rate.mean == pytest.approx(np.nan_to_num(expected.sum_rate).mean(), rel=2e-3)
    assert not isinstance(surface, dict) or 99.9 < result.radiated_power.mean <= 100


@pytest.mark.slow
def test_a_static_surface_is_learned_for_the_target_even_from_an_infeasible_start():
    scenario = Scenario.load("one_irs", antennas=3, irs_shape=[6, 6], ap_user={"blocked": True}, rician_db=20)
    sizes = {"simulations": 16, "steps": 400, "evaluation_draws": 16}
    channel = scenario.channel(16).draw(0)
    typical = float(channel.effective(torch.ones(36))[:, -1].abs().square().sum(-1).median()) * float(scenario.power)
    objective = SENSING | {"least": 5 * typical}
    learned = small(scenario, objective=objective, **sizes)
    for_users = small(Scenario.load(scenario, weights=[1, 1, 1, 0]), **sizes).evaluate(scenario, objective=objective)
    assert learned.initial_sum_rate.mean < 0.1 * learned.sum_rate.mean
    assert learned.infeasible_share.mean < 0.1 < for_users.infeasible_share.mean
    assert learned.sum_rate.mean > 1.2 * for_users.sum_rate.mean


@pytest.mark.parametrize("method", ["random", "instantaneous"])
@pytest.mark.slow
def test_a_precoder_for_an_estimate_is_judged_on_the_true_channel(method):
    exact, noisy = (
        small(recorded(), objective={"name": Leakage, "most": 0.1}, method=method, **SHORT, **errors)
        for errors in ({}, {"estimation_error_db": -10})
    )
    assert exact.infeasible_share.mean == 0
    assert noisy.infeasible_share.mean > 0.5


@pytest.mark.slow
def test_the_last_user_of_a_wideband_network_with_two_cells_is_the_target_with_all_its_antennas():
    class TwoRows(SensingWithBeam):
        extra_receivers = 2

    keys = {"user_antennas": 2, "streams": 1, "serving": "nearest", "subcarriers": 2, "irs_shape": [1, 2]}
    scenario = Scenario.load("two_aps", delay_spread_ns=30, **keys)
    result = small(scenario, objective={"name": TwoRows, "least": 1e-15}, simulations=4, steps=2)
    plain = small(Scenario.load(scenario, weights=[1] * (scenario.users - 1) + [0]), simulations=4, steps=2)
    assert result.initial_sum_rate.mean == pytest.approx(plain.initial_sum_rate.mean, rel=0.02)
    with pytest.raises(ValueError, match="antennas of the scenario's last users"):
        small(scenario, objective=SENSING)


@pytest.mark.slow
def test_a_sweep_over_the_threshold_gives_a_table_and_resumes(command, tmp_path):
    objective = ("objective=custom", "objective._target_=constrained.Sensing")
    sizes = ("simulations=4", "steps=4", "evaluation_draws=4")
    swept = command("zosga", "-m", *objective, "+objective.least=1e-11,3e-11", *sizes, "hydra.sweep.dir=sweep")
    assert swept.code == 0, swept.err
    report = command("zosga-report", "sweep")
    assert "counts with a rate of 0" in report.out
    low, high = read_csv(next(tmp_path.glob("sweep/**/results.csv")))
    assert float(low["sum_rate"]) > float(high["sum_rate"])
    resumed = command("zosga", f"resume={next(tmp_path.glob('sweep/*/summary.json')).parent}", "steps=6")
    assert resumed.code == 0, resumed.err


@pytest.mark.slow
def test_an_optimiser_on_a_testbed_returns_a_feasible_precoder():
    optimiser = AdaptiveZoSGA(np.zeros(8), 10.0, NOISE, objective=SENSING | {"least": 9.0})
    h = LINKS[0][0] + (LINKS[1][0] * np.exp(1j * optimiser.ask())[:, None]) @ LINKS[2][0]
    solution = optimiser.tell(h)
    assert (abs(h[0, -1] @ solution.precoder) ** 2).sum() == pytest.approx(9, rel=1e-3)
    assert optimiser.result().any()


@pytest.mark.slow
def test_an_infeasible_realization_never_looks_cheaper_than_a_feasible_one():
    @dataclasses.dataclass(frozen=True)
    class Frozen(LeastPower):
        pass

    easy, impossible = (
        small(recorded(), objective={"name": Frozen, "floors": x}, method="no_irs", **SHORT) for x in (0.5, 30)
    )
    assert (easy.infeasible_share.mean, impossible.infeasible_share.mean) == (0, 1)
    assert impossible.sum_rate.mean < easy.sum_rate.mean < 0


@pytest.mark.parametrize("method", ["no_irs", "instantaneous"])
@pytest.mark.slow
def test_a_nan_in_the_derivative_that_only_the_search_meets_stops_the_run(method):
    class Late(Plain):
        def score(self, h, w, noise):
            room = w.abs().square().sum((-2, -1))[..., None] / 10 - 0.999  # the trial has full power
            return super().score(h, w, noise) + 0 * torch.where(room > 0, room.sqrt(), 0)

    with pytest.raises(ValueError, match=r"non-finite.* Late and its derivative"):
        small(recorded(), objective=Late, method=method, **SHORT)


@pytest.mark.slow
def test_a_threshold_far_out_of_reach_is_still_replayed():
    result = small("one_irs", objective=SENSING | {"least": 1e-6}, simulations=4, steps=3)
    assert result.infeasible_share.mean == 1


@pytest.mark.slow
def test_cuda_source_scores_a_simulations_several_settings_in_one_loop(emulated_gpu, monkeypatch):
    monkeypatch.setattr(Sensing, "search_limits", Limits(iterations=2))

    def run():
        sizes = {"simulations": 2, "steps": 2, "evaluation_draws": 1, "precision": "double"}
        return small(recorded(), objective=SENSING | {"least": 2.0}, **sizes)

    expected = run()
    emulated_gpu()
    found = run()
    assert found.sum_rate.mean == pytest.approx(expected.sum_rate.mean, rel=1e-6)
    assert found.initial_sum_rate.mean == pytest.approx(expected.initial_sum_rate.mean, rel=1e-6)
    assert 0 < found.initial_sum_rate.mean != found.sum_rate.mean
