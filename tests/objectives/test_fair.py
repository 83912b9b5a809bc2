"""Fair objectives, and the price of pilots."""

import numpy as np
import pytest
import torch
from conftest import SMALL, read_csv, small
from reference import channels
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from zosga_torch import Scenario, ZoSGA, d_matrix, plot, wmmse

UNEVEN = {
    "name": "one_irs",
    "power_dbm": 15,
    "user_positions_m": [[48.5, 2.6, 0], [47.4, 1.5, 0], [60, 10, 0], [70, -5, 0]],
}


def parallel(gains, **settings):
    """Users who do not hear each other, with a power and a noise of 1."""
    direct = np.diag(np.sqrt(gains))
    return Scenario.from_links(direct, np.zeros((len(gains), 1)), np.zeros((1, len(gains))), noise_dbm=5, **settings)


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_the_scheduler_finds_the_best_split_of_the_power(objective):
    scenario, share = parallel([100.0, 5, 7], weights=[1, 3, 0]), np.linspace(0, 1, 100_001)
    rates = np.log2(1 + 100 * share), np.log2(1 + 5 * (1 - share))
    best = (np.minimum(*rates) if objective == "max_min" else rates[0] ** 0.25 * rates[1] ** 0.75).max()
    result = small(scenario, objective=objective, method="random", steps=1, simulations=1, wmmse={"iterations": 200})
    assert result.utility.mean == result.initial_utility.mean == pytest.approx(best, rel=2e-3)
    assert result.sum_rate.mean == pytest.approx(result.user_rates[0].numpy() @ [1, 3, 0])


@pytest.mark.parametrize(
    ("objective", "sums", "utilities"),
    [("proportional_fair", (8.65, 9.25), (2.09, 2.21)), ("max_min", (7.99, 8.31), (1.98, 2.06))],
)
def test_it_gives_the_values_of_an_independent_implementation(objective, sums, utilities):
    result = small(
        UNEVEN,
        objective=objective,
        method="first_order",
        simulations=64,
        steps=1500,
        evaluation_draws=300,
        log_every=500,
    )
    assert (result.initial_sum_rate.mean, result.sum_rate.mean) == pytest.approx(sums, abs=0.08)
    assert (result.initial_utility.mean, result.utility.mean) == pytest.approx(utilities, abs=0.03)
    assert result.gain.mean == pytest.approx(result.utility.mean - result.initial_utility.mean)
    assert result.curve[-1] == pytest.approx(result.utility.mean, abs=0.05)


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_ask_and_tell_follow_the_schedulers_formula_and_keep_its_state(objective):
    class Noting(ZoSGA):
        def update(self, channels, d):
            self.d = d

    alphas, means, multipliers = np.array([1, 2, 0, 0.5]), np.zeros(4), np.zeros(4)
    counts, state = alphas > 0, None
    for t in range(8):
        optimiser, h = Noting(np.zeros(5), 9.0, weights=alphas, objective=objective), channels(3, 4, 6, seed=t)
        if state:
            optimiser.load_state_dict(state)
        optimiser.ask()
        solution, state = optimiser.tell(h), optimiser.state_dict()
        weights = (
            np.exp(multipliers) * counts
            if objective == "max_min"
            else alphas / (means + 1e-6 * means[counts].mean() if t else 1)
        )
        expected = wmmse(h[0], 9.0, weights=weights / weights.mean())
        np.testing.assert_allclose(solution.rates, expected.rates, atol=1e-6)
        np.testing.assert_allclose(
            optimiser.d, d_matrix(h[0], expected.precoder, weights=weights / weights.mean()), atol=1e-6
        )
        assert solution.sum_rate == pytest.approx(expected.rates @ alphas)
        means += (expected.rates - means) * min(1, 4 / (t + 1))
        multipliers -= 0.5 / (1 + t / 20) * (expected.rates - expected.rates[counts].mean()) / means[counts].mean()


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_a_user_whom_no_signal_reaches_is_named(objective):
    with pytest.warns(UserWarning, match="user 2 is all but out of reach in 19 simulation"):
        result = small(parallel([9.0, 0, 9]), objective=objective)
    assert result.utility.mean == pytest.approx(0, abs=1e-9)
    torch.testing.assert_close(result.user_rates[0], torch.tensor([5.5, 1, 5.5]).double().log2(), atol=0.02, rtol=0)


def test_reports_and_tensorboard_name_the_utility(command, tmp_path):
    sweep = ["objective=max_min", "scenario.power_dbm=0,5", "scenario.coherence_symbols=8", "hydra.sweep.dir=s"]
    assert "least user rate" in command("zosga", "-m", *SMALL, *sweep).out
    assert "The utility of max_min is the least user rate" in command("zosga-report", "s", "--figures").out
    row, rates = read_csv("s/report/results.csv")[0], np.load(tmp_path / "s/0_power_dbm_0/results.npz")["user_rates"]
    jain = (rates.sum(1) ** 2 / (4 * (rates**2).sum(1))).mean()
    expected = {
        "utility": rates.min(1).mean(),
        "jain_index": jain,
        "user_4_rate": rates[:, 3].mean(),
        "net_sum_rate": rates.sum(1).mean() / 2,
    }
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    (path,) = tmp_path.glob("s/0*/events.*")
    logged = {v.tag: v.simple_value for event in LegacyEventFileLoader(str(path)).Load() for v in event.summary.value}
    assert logged["learning-result/jain_index"] == pytest.approx(jain)
    assert logged["learning/utility"] < logged["user_rate/1"] * 2
    assert "learning/sum_rate" not in logged
    assert logged["learning/gain"] == logged["learning-result/gain"]
    assert plot("s", "utility")[0].get_ylabel() == "Least user rate (bit/s/Hz)"
    assert plot("s", "gain")[0].get_ylabel().startswith("Gain in least user rate")


@pytest.mark.parametrize(
    ("method", "symbols", "share"),
    [
        ("zosga", 100, 0.92),
        ("no_irs", 100, 0.92),
        ({"name": "instantaneous", "tune": ["irs1"]}, 100, 0.6),
        ("instantaneous", 70, 0),
    ],
)
@pytest.mark.sampled(5)
def test_pilots_cost_a_symbol_for_each_row_of_each_measured_channel(method, symbols, share):
    scenario = Scenario.load("two_irs", irs_shape=[2, 2], user_antennas=2, coherence_symbols=symbols)
    result = small(scenario, method=method, steps=1, evaluation_draws=1, simulations=2, wmmse={"iterations": 1})
    torch.testing.assert_close(result.net_sum_rate.values, share * result.sum_rate.values)
    assert result.net_sum_rate.ci95 == pytest.approx(share * result.sum_rate.ci95)


def test_a_scheduler_shares_time_on_a_single_recorded_realization():
    links = channels(3, 2), 0.1 * channels(3, 4, seed=1), channels(4, 2, seed=2)
    once, repeated = (
        small(
            Scenario.from_links(np.repeat(links[0][None], count, 0), *links[1:], held_out=0, noise_dbm=-30),
            objective="max_min",
            method="random",
            simulations=2,
            evaluation_draws=200,
            wmmse={"init": "best"},
        )
        for count in (1, 200)
    )
    assert once.utility.mean > 2
    assert once.utility.mean == pytest.approx(repeated.utility.mean, rel=1e-6)


def test_jains_index_leaves_out_a_user_of_weight_zero():
    result = small({"weights": [1, 0, 2, 1]}, objective="proportional_fair")
    rates = result.user_rates[:, [0, 2, 3]]
    jain = rates.sum(1) ** 2 / (3 * rates.square().sum(1))
    assert result._rates["jain_index"]["mean"] == pytest.approx(float(jain.mean()))


@pytest.mark.parametrize("users", [4, pytest.param(10, marks=pytest.mark.slow)])
def test_max_min_is_within_a_per_cent_at_its_default_number_of_draws(users):
    drop = {"count": users, "centre_m": [50, 0, 0], "radius_m": 20}
    scenario = {"user_drop": drop, "irs_shape": [2, 2]}
    default, long = (
        small(scenario, objective="max_min", method="random", steps=1, simulations=16, evaluation_draws=draws)
        for draws in (None, 15_000)
    )
    assert default.utility.mean == pytest.approx(long.utility.mean, rel=0.01)
