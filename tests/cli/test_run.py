"""The zosga command: one run, its files and its refusals."""

import argparse
import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import SMALL, compose, plan_of, read_run
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from zosga_torch.methods.catalogue import frozen_from
from zosga_torch.methods.zosga import DecayingStep
from zosga_torch.scenario import settings
from zosga_torch.scenario.composing import builtin_folder
from zosga_torch.scenario.scenario import build_source
from zosga_torch.simulation.devices import make_plan

CHOICES = [
    f"{'+' * (path.parent.name in ('experiment', 'curve'))}{path.parent.name}={path.stem}"
    for path in sorted(builtin_folder().glob("*/*.yaml"))
    if path.stem != "custom"
] + [f"{group}={name}" for group, catalogue in settings.CHOICES.items() for name in catalogue]


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.sampled(9)
def test_every_config_composes_and_passes_the_checks(choice):
    config = compose(choice, "backend=torch", *["method=response_fit"] * ("discrete" in choice))
    if choice == "scenario=recorded":
        assert config.scenario["held_out"] == 0.2
    else:
        chunks = make_plan(config, build_source(config.scenario), None).chunking.ranges
        assert sum(map(len, chunks)) == config.simulations


@pytest.mark.renders
def test_a_run_stores_and_prints_what_it_found(command, tmp_path, device):
    ended = command("zosga", *SMALL, f"device={device}", "scenario.weights=[1,2,0,1]")
    (folder,) = tmp_path.glob("outputs/*/*")
    _, summary, results = read_run(folder)
    assert (summary["format"], summary["status"], summary["backend"], results["format"]) == (4, "finished", "fused", 4)
    assert summary["steps_per_second"] == pytest.approx(19 * 30 / summary["learning_seconds"])
    assert (summary["config"]["scenario"]["ap_irs"]["rician_db"], summary["versions"]["torch"]) == (
        5,
        torch.__version__,
    )
    assert results["curve"].shape == results["curve_sem"].shape == (30,)
    np.testing.assert_allclose(results["coefficients"], np.exp(1j * results["theta"]), atol=1e-6)
    np.testing.assert_allclose(results["user_rates"] @ [1, 2, 0, 1], results["sum_rate"])
    low, high = stats.ttest_rel(results["sum_rate"], results["initial_sum_rate"]).confidence_interval()
    assert summary["gain"] == pytest.approx({"mean": (low + high) / 2, "ci95": (high - low) / 2})
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert f"{summary['gain']['mean']:.3f}" in ended.out
    assert str(folder) in ended.out
    assert "30/30" in ended.err


def test_the_events_read_back(zosga):
    run = zosga("method=zosga", "scenario.power_dbm=7")
    events = EventAccumulator(str(run.folder)).Reload()

    def values(tag):
        return np.array([event.value for event in events.Scalars(tag)])

    steps = np.array([event.step for event in events.Scalars("learning/sum_rate")])
    assert steps.tolist() == [1, 10, 20, 30]
    np.testing.assert_allclose(values("learning/sum_rate"), run.results["curve"][steps - 1], rtol=1e-6)
    half_width = stats.t.ppf(0.975, 18) * run.results["curve_sem"][steps - 1]
    np.testing.assert_allclose(
        values("learning/sum_rate_ci95_upper") - values("learning/sum_rate_ci95_lower"), 2 * half_width, rtol=1e-4
    )
    np.testing.assert_allclose(
        sum(values(f"user_rate/{k}") for k in (1, 2, 3, 4)), values("learning/sum_rate"), rtol=1e-5
    )
    np.testing.assert_allclose(values("method/step_size"), 0.4 * 0.9972 ** (steps - 1), rtol=1e-6)
    assert (values("method/gradient_norm") > 0).all()
    assert values("learning-result/gain") == pytest.approx([run.summary["gain"]["mean"]])
    start = EventAccumulator(str(zosga("scenario.power_dbm=7", "method=random").folder)).Reload()
    assert [event.value for event in start.Scalars("learning/gain")] == pytest.approx([0] * 4, abs=1e-6)
    start_rates = [event.value for event in start.Scalars("learning/sum_rate")]
    np.testing.assert_allclose(values("learning/gain"), values("learning/sum_rate") - start_rates, atol=1e-5)
    (content,) = events.PluginTagToContent("hparams").values()
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert (hparams["method"].string_value, hparams["scenario.power_dbm"].number_value) == ("zosga", 7)


def test_a_short_run_has_many_points_and_a_baselines_gain_reaches_the_end(zosga):
    run = zosga("method=no_irs", "steps=500", "log_every=100")
    events = EventAccumulator(str(run.folder)).Reload()
    gains = events.Scalars("learning/gain")
    assert [event.step for event in gains] == [1, *range(10, 201, 10), 500]
    assert gains[-1].value == pytest.approx(run.summary["gain"]["mean"])
    assert [event.value for event in events.Scalars("curves/gain")] == [event.value for event in gains]
    (stored,) = events.Tensors("custom_scalars__config__")
    charts = layout_pb2.Layout.FromString(stored.tensor_proto.string_val[0]).category[0].chart
    bands = [(one.value, one.lower, one.upper) for chart in charts for one in chart.margin.series]
    for value, lower, upper in bands:
        assert events.Scalars(lower)[-1].value < events.Scalars(value)[-1].value < events.Scalars(upper)[-1].value
    assert [value for value, _, _ in bands] == ["learning/gain", "learning/sum_rate"]


@pytest.mark.parametrize("method", ["random", "no_irs", "instantaneous", "tts_ssco", "zosga"])
def test_a_report_knows_when_a_method_freezes(method):
    plan = plan_of(f"method={method}")
    assert frozen_from(plan.settings.method) == plan.parts(range(1)).method.learning_steps


def test_backends_and_precisions_meet_the_same_channels(zosga, device):
    base = ["scenario=two_irs", "surface=adjustable", "scenario.irs_shape=[3,3]", "steps=10", f"device={device}"]
    fused = zosga(*base, "precision=double").results
    for change, tolerance in ((["backend=torch", "precision=double"], 1e-9), ([], 1e-3)):
        other = zosga(*base, *change).results
        for name in ("curve", "coefficients", "sum_rate"):
            np.testing.assert_allclose(other[name], fused[name], atol=tolerance)


def test_methods_are_paired_and_a_frozen_one_skips_its_steps(zosga):
    learned, frozen = zosga(), zosga("method=random", "steps=100000")
    assert frozen.results["curve"][0] == learned.results["curve"][0]
    np.testing.assert_array_equal(frozen.results["sum_rate"], learned.results["initial_sum_rate"])
    assert (frozen.summary["gain"]["mean"], frozen.summary["steps_simulated"]) == (0, 200)
    np.testing.assert_allclose(frozen.results["curve"][200:], frozen.summary["sum_rate"]["mean"])
    assert zosga("seed=1").results["curve"][0] != learned.results["curve"][0]


def test_only_the_tuned_surface_moves(zosga):
    results = zosga("scenario=two_irs", "surface=adjustable", "method.tune=[irs2]").results
    moved = (results["theta"] != results["initial_theta"]).any(0).reshape(2, 2, 40)
    assert moved[:, 1].all()
    assert not moved[:, 0].any()


def test_a_single_simulation_has_no_interval(zosga):
    assert zosga("simulations=1", "steps=1").summary["gain"]["ci95"] is None


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("simulations=0", "simulations"),
        ("steps=-5", "steps"),
        ("steps=many", "steps"),
        ("seed=-1", "seed"),
        ("shard=1", "shard"),
        ("scenario.antennas=0", "scenario.antennas"),
        ("scenario.antennas=2.5", "scenario.antennas"),
        ("scenario.irs_shape=[true,4]", "scenario.irs_shape[0] must be a valid integer"),
        ("scenario.irs_shape=[4,0]", "scenario.irs_shape"),
        ("scenario.irs_shape=40", "scenario.irs_shape must be a list"),
        ("scenario.power_dbm=nan", "scenario.power_dbm"),
        ("scenario.noise_dbm=[-80,-80]", "scenario.noise_dbm"),
        ("scenario.ap_irs.correlation=1.5", "scenario.ap_irs.correlation"),
        ("scenario.irs_user.correlation=[0,0,0,-0.1]", "scenario.irs_user.correlation"),
        ("scenario.user_positions_m.2=[50,0,3]", "scenario.user_positions_m[2] stands on scenario.surfaces.irs1"),
        ("simulatons=5", "simulatons"),
        ("+scenario.antenas=5", "did you mean antennas"),
        ("+method.smothing=1", "method.smothing"),
        ("method=zosgaa", "method/zosgaa"),
        ("method.smoothing=1e-12", "method.smoothing"),
        ("method.step_size=0", "method.step_size"),
        ("method.tune=[irs2]", "method.tune"),
        ("wmmse.update=newton", "wmmse.update"),
        ("device=cuda:99", "device=cuda:99"),
        ("precision=half", "precision"),
        ("backend=fast", "backend"),
        ("simulations=2000000000", "simulations=2000000000"),
        ("scenario.irs_shape=[100000,100000]", "scenario.irs_shape"),
        ("scenario=recorded", "scenario.file"),
        ("surface=custom", "surface._target_"),
        ("resume=nowhere", "holds no run"),
        ("--experimental-rerun=config.pickle", "unpickle"),
    ],
)
@pytest.mark.sampled(9)
def test_a_bad_setting_stops_the_run_before_any_work(command, tmp_path, setting, named):
    ended = command("zosga", setting)
    assert ended.code == 1
    assert named in ended.err
    assert len(ended.err) < 400
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_non_finite_value_is_an_error_and_is_never_stored(command, tmp_path, monkeypatch, backend):
    step_size_at = DecayingStep.size_at
    monkeypatch.setattr(DecayingStep, "size_at", lambda self, t: np.inf if t == 13 else step_size_at(self, t))
    ended = command("zosga", *SMALL, "method=zosga", "hydra.run.dir=run", "checkpoint_seconds=0", f"backend={backend}")
    assert ended.code == 1
    assert "non-finite value arose in simulation 0 by step 15" in ended.err
    assert json.loads((tmp_path / "run/summary.json").read_text())["status"] == "failed"
    assert not (tmp_path / "run/results.npz").exists()
    assert np.load(tmp_path / "run/checkpoint.npz")["curve"].shape == (10,)


@pytest.mark.parametrize("module", ["run", "report", "precode"])
@pytest.mark.sampled(5)
def test_help_answers_without_loading_torch(module):
    report = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules or 'scipy' in sys.modules))"
    code = f"{report}; from zosga_torch.cli.{module} import main; main()"
    output = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True).stdout
    assert "sage: zosga" in output
    assert output.endswith("False\n")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has another error for this")
def test_a_reader_that_has_gone_is_no_error_of_the_folder():
    command = [sys.executable, "-u", "-m", "zosga_torch", "--help"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_hydra_passes_the_check_of_help_texts_that_python_3_14_makes(zosga, monkeypatch):
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument
    if not hasattr(parser, "_check_help"):
        monkeypatch.setattr(parser, "_check_help", lambda _, action: "%" in (action.help or ""), raising=False)
        monkeypatch.setattr(parser, "add_argument", lambda self, *a, **k: self._check_help(add(self, *a, **k)))
    assert zosga("steps=2").summary["steps_done"] == 2
