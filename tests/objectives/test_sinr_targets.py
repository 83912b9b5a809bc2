"""`objective=min_power` and `objective=max_min_sinr` in a run, and the words in which it reports them."""

import numpy as np
import pytest
import torch
from conftest import plan_of, read_csv, small
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from zosga_torch import Scenario, load_run, max_min_sinr, min_power, plot, simulate
from zosga_torch.channel.streams import Purpose

NOISE_DBM = [-80, -83, -78, -81]
NOISE = 10 ** (np.array(NOISE_DBM) / 10 - 3)
TARGETS_DB = [10, 3, 0, 7]
TARGETS = 10 ** (np.array(TARGETS_DB) / 10)


@pytest.mark.parametrize(
    ("method", "dbm", "least_rate"),
    [("random", 19.12, 0.722), ("zosga_adaptive", 18.61, 0.797), ("instantaneous", 15.19, 1.057)],
)
@pytest.mark.sampled(5)
def test_the_methods_reach_the_values_of_an_independent_implementation(method, dbm, least_rate):
    sizes = {"simulations": 32, "steps": 300 if method == "zosga_adaptive" else 1, "evaluation_draws": 20}
    power = simulate(method=method, objective="min_power", progress=False, **sizes)
    assert power.utility.mean == pytest.approx(dbm, abs=0.02)
    assert power.gain.mean == pytest.approx(19.12 - dbm, abs=0.03)
    assert power.infeasible_share.mean == 0
    np.testing.assert_allclose(power.user_rates, np.log2(11), rtol=1e-4)
    rate = simulate(method=method, objective="max_min_sinr", progress=False, **sizes)
    assert rate.utility.mean == pytest.approx(least_rate, abs=0.003)


@pytest.mark.parametrize("subcarriers", [1, 3])
@pytest.mark.parametrize("name", ["min_power", "max_min_sinr"])
def test_the_value_is_the_public_solvers_and_d_is_its_slope(name, subcarriers, backend):
    keys = [f"objective={name}", "precision=double", f"scenario.noise_dbm={NOISE_DBM}", "scenario.weights=[1,2,3,1]"]
    keys += [f"objective.sinr_db={TARGETS_DB}"] * (name == "min_power")
    keys += ["scenario.subcarriers=3", "scenario.delay_spread_ns=100"] * (subcarriers > 1)
    parts = plan_of(*keys, backend=backend).parts(range(3))
    h = parts.network.effective(parts.network.realize(Purpose.LEARNING, 0), parts.network.start_coefficients[None])[0]

    def value(h):
        if name == "min_power":
            return -10 * min_power(h, TARGETS, NOISE).power.view(3, -1).mean(1).log10() - 30
        return max_min_sinr(h, 10**-2.5, NOISE, weights=[1, 2, 3, 1]).rates.amin(-1).view(3, -1).mean(1)

    solution = parts.objective.solve(h, parts.downlink)
    torch.testing.assert_close(solution.sum_rate, value(h))
    step = 1e-4 * h.roll(1, -1)
    slope = 2 * (solution.d.conj() * step).real.view(3, -1).sum(1)
    torch.testing.assert_close(slope, (value(h + step) - value(h - step)) / 2, rtol=1e-3, atol=0)


def test_a_run_counts_its_infeasible_realizations_and_warns():
    gains = np.array([1.0, 2.0, 0.01, 0.5])
    links = (gains[:, None, None] + 0j, np.zeros((4, 1, 2), complex), np.ones((4, 2, 1), complex))
    scenario = Scenario.from_links(*links, noise_dbm=0, held_out=0)
    objective = {"name": "min_power", "sinr_db": 10, "max_power_dbm": 20}
    with pytest.warns(UserWarning, match="25% of the realizations are infeasible"):
        result = small(scenario, method="random", objective=objective, steps=1, simulations=2)
    assert result.infeasible_share.mean == 0.25
    assert result.utility.mean == pytest.approx(np.mean(10 - 20 * np.log10(gains)), abs=1e-4)
    assert "25% of the realizations" in str(result)


@pytest.mark.slow
def test_every_output_of_least_power_speaks_of_dbm_and_db(command, tmp_path):
    sweep = ["-m", "objective=min_power", "method=zosga_adaptive", "objective.sinr_db=5,10", "hydra.sweep.dir=sweep"]
    ended = command("zosga", *sweep, "simulations=16", "steps=60", "evaluation_draws=8", "log_every=20")
    assert ended.code == 0, ended.err
    assert "transmit power in dBm, and the gain is the saving in dB" in command("zosga-report", "sweep").out
    folder = tmp_path / "sweep/1_objective.sinr_db_10"
    result = load_run(folder)
    assert 15 < result.utility.mean < result.initial_utility.mean < 22
    assert str(result.utility).endswith(" dBm")
    assert str(result.gain).endswith(" dB")
    assert 15 < result.curve.min() <= result.curve.max() < 25

    row = read_csv(next(tmp_path.rglob("results.csv")))[1]
    assert (row["utility_unit"], row["gain_unit"]) == ("dBm", "dB")
    assert float(row["gain"]) == pytest.approx(float(row["initial_utility"]) - float(row["utility"]), abs=1e-4)
    assert float(row["sum_rate"]) == pytest.approx(4 * np.log2(11), abs=1e-3)
    table = next(tmp_path.rglob("*results*.tex")).read_text()
    assert "Transmit power (dBm)" in table
    assert "Gain (dB)" in table
    assert plot(result)[0].get_ylabel() == "Transmit power (dBm)"

    events = EventAccumulator(str(folder)).Reload()
    assert "learning/sum_rate" not in events.Tags()["scalars"]
    assert 15 < events.Scalars("learning/utility")[-1].value < 25
    assert events.Scalars("learning/gain")[-1].value > 0


@pytest.mark.parametrize(
    ("keys", "objective", "message"),
    [
        ({"estimation_error_db": -10}, {}, "misses the targets"),
        ({}, {"sinr_db": [1, 2]}, "2 values for 4 users"),
        ({}, {"sinr_db": "high"}, "sinr_db"),
        ({}, {"max_power_dbm": float("nan")}, "max_power_dbm"),
    ],
)
def test_what_least_power_cannot_serve_is_refused(keys, objective, message):
    with pytest.raises(ValueError, match=message):
        small(objective={"name": "min_power"} | objective, **keys)


def test_a_channel_that_reaches_nobody_needs_an_enormous_power_and_not_none():
    blocked = Scenario.load("one_irs", ap_user={"blocked": True})
    with pytest.warns(UserWarning, match="100% of the realizations are infeasible"):
        assert small(blocked, method="no_irs", objective="min_power", steps=1).utility.mean == pytest.approx(200)
