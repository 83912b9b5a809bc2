"""`steps_per_sample` plays recorded links in their order."""

import numpy as np
import pytest
import torch
from conftest import read_csv, small
from problems import links_of, plain_channel

from zosga_torch import Scenario, load_run, plot, simulate, wmmse

LINKS = links_of(5, users=2, antennas=3, elements=4)
LEVELS = {"power_dbm": 35, "noise_dbm": 30}
RATES = wmmse(plain_channel(LINKS, np.ones(4)), 10**0.5).sum_rate


@pytest.mark.parametrize(("steps", "visited"), [(211, 4), (140, 2), (400, 5)])
@pytest.mark.slow
def test_the_curve_follows_the_samples_and_the_score_is_at_the_last_place(steps, visited, backend):
    walk = Scenario.from_links(*LINKS, steps_per_sample=70, **LEVELS)
    result = small(walk, method="random", start=0, steps=steps, simulations=2, backend=backend, log_every=100)
    expected = RATES[np.minimum(np.arange(steps) // 70, 4)]
    np.testing.assert_allclose(result.curve, expected, rtol=1e-4)
    assert result.sum_rate.mean == pytest.approx(RATES[visited - 1], rel=1e-4)
    assert result.trajectory_mean.mean == pytest.approx(expected.mean(), rel=1e-4)
    assert f"through {visited} of 5 recorded samples" in str(result)
    assert np.ptp(plot(result)[0].lines[0].get_ydata()) == pytest.approx(np.ptp(expected), rel=1e-3)


def test_memory_follows_a_walk():
    _, irs_user, ap_irs = links_of(1, users=1, antennas=1, elements=8)
    turning = irs_user * np.exp(1j * np.outer(np.linspace(0, 2, 100), np.arange(8) - 3.5))[:, None]
    walk = Scenario.from_links(None, turning, ap_irs, steps_per_sample=20, **LEVELS)
    methods = [{"name": "response_fit", "memory": memory} for memory in (None, 32)]
    stale, following = (small(walk, method=method, steps=2000, simulations=4, log_every=100) for method in methods)
    best = np.log2(1 + 10**0.5 * (abs(irs_user[0, 0]) @ abs(ap_irs[0, :, 0])) ** 2)
    assert following.sum_rate.mean > 0.97 * best > 1.2 * stale.sum_rate.mean
    assert following.trajectory_mean.mean > 0.95 * best > 1.1 * stale.trajectory_mean.mean


@pytest.mark.slow
def test_shards_and_a_resume_give_the_whole_and_the_report_has_its_mean(tmp_path, command):
    Scenario.from_links(*LINKS, **LEVELS).save(tmp_path / "walk.npz")
    walk = Scenario.load("recorded", file=str(tmp_path / "walk.npz"), steps_per_sample=4, pilot_power_dbm=50, **LEVELS)
    settings = {"method": "zosga_adaptive", "simulations": 6, "precision": "double"}
    whole = small(walk, steps=18, **settings)
    for shard in range(2):
        small(walk, steps=7, shards=2, shard=shard, chunk=2, folder=tmp_path / f"runs/{shard}", **settings)
        simulate(resume=tmp_path / f"runs/{shard}", steps=18, progress=False)
    merged = load_run(tmp_path / "runs")
    torch.testing.assert_close(merged.trajectory_mean.values, whole.trajectory_mean.values)
    torch.testing.assert_close(merged.user_rates, whole.user_rates)
    ended = command("zosga-report", "runs")
    assert ended.code == 0, ended.err
    (row,) = read_csv(tmp_path / "runs/report/results.csv")
    assert float(row["trajectory_mean"]) == pytest.approx(float(whole.curve.mean()), rel=1e-5)


def test_held_out_samples_have_no_place_on_a_walk():
    with pytest.raises(ValueError, match="held_out would be ignored"):
        Scenario.from_links(*LINKS, steps_per_sample=1, held_out=0.5)
