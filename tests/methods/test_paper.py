"""Short runs against the published curves, with the margin that their own intervals need."""

import pytest

RUN = ["simulations=256", "steps=1000", "evaluation_draws=50", "log_every=500"]


@pytest.mark.parametrize(("surface", "published"), [("unit", 0.261), ("adjustable", 0.235), ("varactor", 0.182)])
@pytest.mark.sampled(2)
def test_zosga_reaches_the_published_gain_after_1000_steps(zosga, surface, published):
    summary = zosga(*RUN, "method=zosga", "wmmse.init=matched", f"surface={surface}").summary
    assert summary["initial_sum_rate"]["mean"] == pytest.approx(3.42, abs=0.03)
    assert summary["gain"]["mean"] == pytest.approx(published, abs=0.015 + summary["gain"]["ci95"])
    rounded = [summary["rounded_sum_rate"][bits]["mean"] for bits in "123"]
    assert sorted(rates := [summary["initial_sum_rate"]["mean"], *rounded, summary["sum_rate"]["mean"]]) == rates


def test_the_adaptive_method_beats_the_papers_rule(zosga):
    assert zosga(*RUN, "simulations=128", "method=zosga_adaptive").summary["gain"]["mean"] > 0.261 + 0.05


def test_first_order_ascends_far_faster(zosga):
    assert zosga(*RUN, "simulations=64", "steps=300", "method=first_order").summary["gain"]["mean"] > 0.33


def test_noisy_estimates_need_a_wide_probe_and_are_scored_on_the_true_channel(zosga):
    short = [*RUN, "simulations=64", "steps=400"]
    noisy = [*short, "estimation_error_db=-20"]
    exact, wide, narrow = zosga(*short), zosga(*noisy), zosga(*noisy, "method.smoothing=0.01")
    assert wide.summary["gain"]["mean"] > 0.7 * exact.summary["gain"]["mean"]
    assert narrow.summary["gain"]["mean"] < 0.3 * exact.summary["gain"]["mean"]
    assert wide.summary["initial_sum_rate"]["mean"] < exact.summary["initial_sum_rate"]["mean"]
    assert wide.results["curve"][0] < exact.results["curve"][0]


def test_a_negligible_estimation_error_changes_nothing(zosga):
    exact, noisy = (zosga("method.smoothing=0.1", f"estimation_error_db={level}").results for level in ("null", -150))
    for name in ("curve", "sum_rate"):
        assert noisy[name] == pytest.approx(exact[name], abs=1e-4)
