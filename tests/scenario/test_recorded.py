"""scenario=recorded: its files, its samples and its errors."""

import functools

import numpy as np
import pytest
import torch
from conftest import SMALL, hasty, read_csv, read_run, small
from matlab_files import save_mat73
from matplotlib.figure import Figure
from reference import channels
from scipy import stats
from scipy.io import savemat

from zosga_torch import Scenario, load_run, simulate, wmmse
from zosga_torch.scenario.link_reader import LinkReader
from zosga_torch.scenario.recorded import links_in_memory

RECORDED = ["scenario=recorded", "scenario.power_dbm=30", "scenario.noise_dbm=30", "precision=double"]
LINKS = {"H_d": channels(10, 4, 6), "H_r": channels(10, 4, 3, seed=1), "G": channels(3, 6, seed=2)}


def test_recorded_links_are_learned_up_to_their_optimum(zosga):
    reflected, incoming = channels(1, 5), channels(5, 1, seed=1)
    np.savez("links.npz", H_r=reflected[None].repeat(10, 0), G=incoming)
    summary = zosga(*RECORDED, "scenario.file=links.npz", "method=zosga_adaptive", "steps=600").summary
    assert summary["sum_rate"]["mean"] == pytest.approx(
        np.log2(1 + (abs(reflected) @ abs(incoming)).item() ** 2), abs=0.02
    )


def test_learning_and_evaluation_see_different_samples(zosga):
    runs = []
    for changed in (slice(0), slice(8, None), slice(8)):
        direct = LINKS["H_d"].copy()
        direct[changed] *= 2
        np.savez("links.npz", **LINKS | {"H_d": direct})
        runs.append(zosga(*RECORDED, "scenario.file=links.npz").results)
    for name, same, different in (("theta", runs[1], runs[2]), ("initial_sum_rate", runs[2], runs[1])):
        np.testing.assert_array_equal(same[name], runs[0][name])
        assert (different[name] != runs[0][name]).all()


@pytest.mark.slow
def test_recorded_links_from_matlab_and_from_separate_files(zosga, command):
    np.savez("links.npz", **LINKS)
    expected = zosga(*RECORDED, "scenario.file=links.npz")
    save_mat73("links.mat", {"hd": LINKS["H_d"].conj().T, "H_r": LINKS["H_r"].transpose(1, 2, 0)})
    np.save("g.npy", LINKS["G"])
    named = ["direct.variable=hd", "direct.axes=mkb", "direct.conjugate=true", "irs_user.axes=knb", "ap_irs.file=g.npy"]
    run = zosga(*RECORDED, "scenario.file=links.mat", *[f"scenario.{setting}" for setting in named])
    np.testing.assert_array_equal(run.results["theta"], expected.results["theta"])
    np.save("g.npy", 2 * LINKS["G"])
    assert "has changed" in command("zosga", f"resume={run.folder}", "steps=40").err


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"direct": LINKS["H_d"], "H_r": LINKS["H_r"], "G": LINKS["G"]}, "scenario.direct.variable"),
        (LINKS | {"G": LINKS["G"].T}, "do not fit"),
        (LINKS | {"H_d": LINKS["H_d"][:7]}, "do not fit"),
        ({"H_r": channels(10, 3), "G": channels(10, 3, 6)}, "scenario.irs_user.axes=kn"),
        ({"H_r": LINKS["H_r"][:2], "G": LINKS["G"]}, "scenario.held_out=0 to use all"),
    ],
)
@pytest.mark.sampled(3)
def test_doubtful_recordings_are_refused(links, message, command):
    np.savez("links.npz", **links)
    assert message in command("zosga", *RECORDED, "scenario.file=links.npz").err


def test_recorded_links_are_known_by_their_content(zosga, command):
    for name, scale in (("a", 1), ("moved", 1), ("other", 2)):
        np.savez(name, **LINKS | {"G": scale * LINKS["G"]})
    first = zosga(*RECORDED, "scenario.file=a.npz", "shards=2", "steps=2")
    assert command("zosga", f"resume={first.folder}", "+scenario.file=moved.npz", "steps=30").code == 0
    for name, code in (("a", 0), ("other", 1)):
        second = zosga(*RECORDED, f"scenario.file={name}.npz", "shards=2", "shard=1")
        assert command("zosga-report", first.folder, second.folder, "--figures").code == code


def recorded(**settings):
    return Scenario.load("recorded", noise_dbm=5, **settings)


def test_the_direct_link_is_found_in_any_of_the_files_or_asked_about(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("all.npz", **LINKS)
    np.savez("copy.npz", **LINKS)
    np.savez("other.npz", direct=LINKS["H_d"], H_r=LINKS["H_r"], G=LINKS["G"])
    apart = recorded(irs_user={"file": "all.npz"}, ap_irs={"file": "all.npz"})
    assert torch.equal(apart.channel(3).draw(0).direct, recorded(file="all.npz").channel(3).draw(0).direct)
    with pytest.raises(ValueError, match="both have H_d"):
        recorded(irs_user={"file": "all.npz"}, ap_irs={"file": "copy.npz"})
    with pytest.raises(ValueError, match="has no H_d, but it has direct"):
        recorded(irs_user={"file": "other.npz"}, ap_irs={"file": "other.npz"})
    savemat("struct.mat", {"H_r": LINKS["H_r"][0], "G": LINKS["G"], "s": {"H_d": LINKS["H_d"][0]}})
    with pytest.raises(ValueError, match=r"but it has s.H_d.*scenario.direct.variable=NAME"):
        recorded(file="struct.mat")
    assert recorded(file="struct.mat", direct={"variable": "s.H_d"}).channel(1).draw(0).direct.all()


def test_normalized_links_need_their_levels(tmp_path, command):
    np.savez("links.npz", **LINKS)
    for levels in ({}, {"power_dbm": 20}):
        with pytest.raises(ValueError, match=r"give scenario.power_dbm and scenario.noise_dbm"):
            Scenario.from_links(*LINKS.values(), **levels)
    assert "as normalized ones do" in command("zosga", "scenario=recorded", "scenario.file=links.npz").err
    assert Scenario.from_links(*LINKS.values(), noise_dbm=-80).noise[0] == pytest.approx(1e-11)
    assert Scenario.from_links(*[1e-3 * link for link in LINKS.values()]).power == pytest.approx(10**-2.5)


def test_two_batch_axes_must_be_named(tmp_path):
    np.savez(tmp_path / "flat.npz", **LINKS)
    np.savez(tmp_path / "two.npz", **{k: x.reshape(5, 2, *x.shape[1:]) if x.ndim == 3 else x for k, x in LINKS.items()})
    with pytest.raises(ValueError, match=r"name its axes, such as scenario.irs_user.axes=bbkn"):
        recorded(file=tmp_path / "two.npz")
    nested = recorded(file=tmp_path / "two.npz", irs_user={"axes": "bbkn"}, direct={"axes": "bbkm"})
    torch.testing.assert_close(nested.channel(9).draw(0), recorded(file=tmp_path / "flat.npz").channel(9).draw(0))


def test_a_stored_run_keeps_the_links_that_the_first_release_read(tmp_path, monkeypatch):
    np.savez(tmp_path / "all.npz", **LINKS | {"H_r": LINKS["H_r"].reshape(5, 2, 4, 3)})
    files = {key: {"file": tmp_path / "all.npz"} for key in ("irs_user", "ap_irs")}
    with monkeypatch.context() as first_release:  # it guessed the axes, and looked for H_d only in scenario.file
        links = links_in_memory(None, irs_user=LINKS["H_r"], ap_irs=LINKS["G"])
        first_release.setattr(LinkReader, "links", lambda reader: links)
        small(recorded(**files), steps=10, folder=tmp_path / "run")
    with pytest.warns(UserWarning, match="as they were first read"):
        resumed = simulate(resume=tmp_path / "run", steps=30)
    assert torch.equal(resumed.theta, small(Scenario.from_links(None, LINKS["H_r"], LINKS["G"], noise_dbm=5)).theta)


def test_batch_axes_that_differ_are_not_paired(tmp_path):
    np.savez(tmp_path / "links.npz", H_d=channels(10, 5, 4, 6), H_r=channels(5, 10, 4, 3), G=LINKS["G"])
    with pytest.raises(ValueError, match=r"batch axes differ \(irs_user \[5, 10\], direct \[10, 5\]\)"):
        recorded(file=tmp_path / "links.npz", direct={"axes": "bbkm"}, irs_user={"axes": "bbkn"})


@pytest.mark.parametrize("row", ["first", "last", None])
def test_cascaded_links_give_the_rates_of_the_three(row, tmp_path, backend):
    cascaded, direct = LINKS["H_r"][..., None] * LINKS["G"], LINKS["H_d"][:, :, None]
    rows = {"first": [direct, cascaded], "last": [cascaded, direct], None: [cascaded]}[row]
    np.savez(tmp_path / "c.npz", C=np.concatenate(rows, 2).conj().transpose(3, 2, 1, 0), H_d=LINKS["H_d"])
    scenario = recorded(
        file=tmp_path / "c.npz", cascaded={"variable": "C", "axes": "mnkb", "conjugate": True, "direct": row}
    )
    three = Scenario.from_links(*LINKS.values(), noise_dbm=5)
    settings = {"precision": "double", "method": "first_order", "steps": 4, "evaluation_draws": 2, "backend": backend}
    torch.testing.assert_close(hasty(scenario, **settings).gain.values, hasty(three, **settings).gain.values)
    ours, theirs = (one.channel(5).draw(1).effective(channels(2, 5, 3)) for one in (scenario, three))
    torch.testing.assert_close(ours, theirs, rtol=1e-5, atol=1e-5)


def numbered(samples, **settings):
    """One user and one antenna, whose rate on sample n is n + 1 whatever the surface does."""
    direct = np.sqrt(2.0 ** np.arange(1, samples + 1) - 1)[:, None, None]
    return Scenario.from_links(direct, np.zeros((1, 3)), np.zeros((3, 1)), noise_dbm=5, **settings)


def test_draws_cover_their_samples_evenly():
    rates = wmmse(numbered(10).channel(8000).draw(0).direct, 1.0).sum_rate.round().long()
    assert stats.chisquare(rates.bincount(minlength=9)[1:]).pvalue > 1e-3
    assert rates.max() == 8


def test_a_frozen_curve_stays_on_the_learning_samples(tmp_path):
    result = small(numbered(10), method="random", steps=300, simulations=200, evaluation_draws=20)
    assert result.sum_rate.mean == pytest.approx(9.5, abs=0.05)
    assert [result.curve[:200].mean(), result.curve[200:].mean()] == pytest.approx([4.5, 4.5], abs=0.15)
    axes = result.plot(Figure().add_subplot())
    assert "learning samples" in axes.get_ylabel()
    assert axes.lines[1].get_ydata()[0] == pytest.approx(4.5, abs=0.15)


def test_the_recordings_own_error_is_reported_wherever_the_rates_are(command, tmp_path):
    for shard in (0, 1):
        small(numbered(20, held_out=0.25), simulations=100, shards=2, shard=shard, chunk=20, folder=f"s/{shard}")
    result, expected = load_run("s"), stats.t.ppf(0.975, 4) * stats.sem([16, 17, 18, 19, 20])
    assert (result.sum_rate.recording_ci95, result.gain.recording_ci95) == pytest.approx((expected, 0), abs=1e-4)
    assert read_run(tmp_path / "s/0").summary["sum_rate"]["recording_ci95"] == pytest.approx(expected, abs=1e-4)
    for text in (repr(result), command("zosga-report", "s", "--figures").out):
        assert f"(recording +/- {expected:.3f})" in text
        assert "learned on 15 recorded samples, which the curve shows, and scored on 5 held out" in text
    assert float(read_csv("s/report/results.csv")[0]["sum_rate_recording_ci95"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("samples", "settings"), [(1, []), (10, ["scenario.held_out=0"])])
def test_learning_and_scoring_on_the_same_samples_is_said(samples, settings, command):
    np.savez("links.npz", H_d=numbered(samples)._source.model.samples.direct, H_r=np.zeros((1, 3)), G=np.zeros((3, 1)))
    ended = command(
        "zosga", *SMALL, *RECORDED, "scenario.file=links.npz", *settings, "simulations=500", "hydra.run.dir=run"
    )
    assert f"learned and scored on the same {samples} recorded sample(s)" in ended.out
    assert load_run("run").sum_rate.mean == pytest.approx((samples + 1) / 2, abs=0.2)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.sampled(2)
def test_each_scored_sample_counts_once_or_else_evenly(seed, backend, tmp_path):
    direct = np.sqrt(2.0**10 - 1) * (np.arange(10) == 3)[:, None, None]
    scenario = Scenario.from_links(direct, np.zeros((1, 3)), np.zeros((3, 1)), noise_dbm=5, held_out=0, weights=3)
    run = functools.partial(hasty, scenario, seed=seed, steps=1, backend=backend, simulations=5)
    result = run(evaluation_draws=25)
    assert result.sum_rate.values.tolist() == pytest.approx([3] * 5)
    assert result.sum_rate.recording_ci95 == pytest.approx(stats.t.ppf(0.975, 9) * stats.sem([30] + [0] * 9))
    for settings, visits in (
        ({"evaluation_draws": 4, "chunk": 2}, 2),
        ({"evaluation_draws": 25, "estimation_error_db": -90}, 10),
    ):
        result = run(**settings, folder=tmp_path / str(visits))
        assert read_run(result.folder).results["sample_draws"].tolist() == [visits] * 10
        assert result.sum_rate.mean == pytest.approx(3, rel=1e-4)


def test_a_link_may_hold_magnitudes_and_then_phases(zosga, tmp_path):
    np.savez(tmp_path / "polar.npz", G=np.concatenate([abs(LINKS["G"]), np.angle(LINKS["G"], deg=True)], -1))
    np.savez(tmp_path / "plain.npz", **LINKS)
    common = "scenario=recorded", f"scenario.file={tmp_path / 'plain.npz'}", "scenario.noise_dbm=5", "precision=double"
    polar = f"file={tmp_path / 'polar.npz'}", "axes=n(pm)", "parts=magnitude_degrees"
    run = zosga(*common, *[f"scenario.ap_irs.{each}" for each in polar])
    np.testing.assert_allclose(run.results["sum_rate"], zosga(*common).results["sum_rate"])
