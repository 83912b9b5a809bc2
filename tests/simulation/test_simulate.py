"""simulate, its Result, and load_run."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import hydra
import numpy as np
import pytest
import torch
from conftest import read_run, small
from matplotlib.figure import Figure
from scipy import stats

from zosga_torch import ElementModel, Method, Scenario, load_run, simulate, wmmse


def test_it_gives_the_commands_numbers_and_writes_nothing(zosga, tmp_path, capsys):
    method = {"name": "zosga_adaptive", "tune": ["irs2"], "directions": np.int64(2)}
    result = small({"name": "two_irs", "power_dbm": 9}, method=method, surface="adjustable", wmmse={"iterations": 5})
    assert (list(tmp_path.iterdir()), *capsys.readouterr()) == ([], "", "")
    overrides = ["scenario=two_irs", "scenario.power_dbm=9", "method=zosga_adaptive", "method.tune=[irs2]"]
    run = zosga(*overrides, "method.directions=2", "surface=adjustable", "wmmse.iterations=5")
    for other in (result, load_run(run.folder)):
        for name in ("curve", "theta", "coefficients", "user_rates"):
            np.testing.assert_array_equal(getattr(other, name), run.results[name])
        for name in ("gain", "sum_rate", "initial_sum_rate"):
            assert {"mean": getattr(other, name).mean, "ci95": getattr(other, name).ci95} == run.summary[name]
        assert other.rounded_sum_rate[2].mean == run.summary["rounded_sum_rate"]["2"]["mean"]
        assert other.settings == result.settings
    assert result.gain.ci95 == pytest.approx(stats.t.ppf(0.975, 18) * stats.sem(result.gain.values))
    assert f"gain              {result.gain.mean:.3f} +/- {result.gain.ci95:.3f}" in repr(result)


def test_a_folder_is_an_ordinary_run(command, tmp_path):
    result = small(steps=10, folder="a/run", method="zosga", **{"scenario.power_dbm": 9, "method.decay": 0.9})
    assert result.folder == tmp_path / "a/run"
    with pytest.raises(ValueError, match="already holds a run"):
        small(folder="a/run")
    with pytest.raises(ValueError, match=r"method\.decay is 0\.9 in the stored run"):
        simulate(resume="a/run", method={"decay": 1})
    assert command("zosga", "resume=a/run", "steps=20").code == 0
    extended = simulate("one_irs", resume="a/run", method="zosga", steps=30)
    assert torch.equal(
        extended.theta, small(Scenario.load("one_irs", power_dbm=9), method={"name": "zosga", "decay": 0.9}).theta
    )


class Lossy(ElementModel):
    def __init__(self, loss=0.5):
        self.loss = loss

    def coefficients(self, theta):
        return (1 - self.loss) * torch.exp(1j * theta)


class Drift(Method):
    interrupts_at = None

    def __init__(self, *given, speed=0.01, **common):
        super().__init__(*given, **common)
        self.speed = speed

    def update(self, channels, d):
        if self.steps == self.interrupts_at:
            signal.raise_signal(signal.SIGINT)
        self.theta = self.project(self.theta + self.speed)


@pytest.mark.parametrize("surface", [{"name": Lossy, "loss": 0.25}, Lossy(0.25)])
def test_the_users_classes_plug_in(surface):
    result, start = small(method={"name": Drift, "speed": 0.02}, surface=surface), small(method="random").theta
    torch.testing.assert_close(result.coefficients, 0.75 * torch.exp(1j * (start + 0.6)))
    assert result.evaluate("one_irs").gain == result.gain


def test_an_interrupt_saves_whole_steps_and_reaches_the_caller(tmp_path, monkeypatch):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Drift, "interrupts_at", 13)
    try:
        for folder in (None, tmp_path):
            with pytest.raises(KeyboardInterrupt):
                small(method=Drift, folder=folder)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["steps_done"]) == ("interrupted", 14)
    with pytest.raises(ValueError, match="unfinished"):
        load_run(tmp_path)
    monkeypatch.undo()
    assert torch.equal(simulate(resume=tmp_path).theta, small(method=Drift).theta)


def test_it_works_in_threads_and_inside_a_hydra_app(tmp_path):
    (tmp_path / "app.yaml").write_text(
        "size: 3\nrun:\n  scenario: {name: two_irs, irs_shape: [2, '${size}']}\n  seed: 1\n"
    )
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"), ThreadPoolExecutor(2) as pool:
        config = hydra.compose("app")
        results = list(pool.map(lambda name: small(**config.run, folder=tmp_path / name), "ab"))
        assert hydra.compose("app", ["size=4"]).size == 4
    expected = small(Scenario.load("two_irs", irs_shape=[2, 3]), seed=1)
    assert all(torch.equal(result.theta, expected.theta) for result in results)
    np.testing.assert_array_equal(read_run(tmp_path / "b").results["theta"], expected.theta)


def test_a_result_is_scored_elsewhere():
    result, louder = small(shards=2, shard=1, chunk=4), Scenario.load("one_irs", power_dbm=20, weights=[1, 2, 3, 4])
    assert result.evaluate("one_irs", chunk=3).gain == result.gain
    elsewhere, channel = result.evaluate(louder, evaluation_draws=2), louder.channel(19)
    links = [channel.realize(3, draw).for_caller(19) for draw in range(2)]  # the purpose of evaluation
    c = torch.cat([torch.ones(9, 40), result.coefficients])
    rates = [wmmse(one.effective(c), louder.power, louder.noise, weights=louder.weights).sum_rate for one in links]
    torch.testing.assert_close(elsewhere.sum_rate.values.float(), sum(rates)[9:] / 2, rtol=1e-4, atol=0)
    assert elsewhere.initial_sum_rate == small(louder, shards=2, shard=1, evaluation_draws=2, steps=1).initial_sum_rate
    with pytest.raises(ValueError, match="sets 40 elements"):
        result.evaluate("two_irs")
    with pytest.raises(ValueError, match="steps is not a setting of an evaluation"):
        result.evaluate("one_irs", steps=5)


def test_plot_draws_the_curve_and_the_start():
    result = small()
    curve, start = result.plot(Figure().add_subplot()).lines
    np.testing.assert_allclose(curve.get_xydata(), np.c_[1:31, result.curve])
    assert start.get_ydata()[0] == result.initial_sum_rate.mean


@pytest.mark.parametrize(
    ("settings", "override"),
    [
        ({"simulatons": 5}, "+simulatons=5"),
        ({"steps": -5}, "steps=-5"),
        ({"steps": "many"}, "steps=many"),
        ({"method": {"smothing": 1}}, "+method.smothing=1"),
        ({"method": {"smoothing": 1e-12}}, "method.smoothing=1e-12"),
        ({"wmmse": {"update": "newton"}}, "wmmse.update=newton"),
        ({"device": torch.device("cuda:99")}, "device=cuda:99"),
        ({"scenario": {"antennas": 0}}, "scenario.antennas=0"),
    ],
)
@pytest.mark.sampled(3)
def test_a_wrong_setting_gets_the_commands_message(settings, override, command, tmp_path):
    with pytest.raises(ValueError, match=r"\w") as refusal:
        simulate(**settings, folder="run")
    assert command("zosga", override).err == f"error: {refusal.value}"
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "zosgaa"}, "method must be one of .*zosga, "),
        ({"method": dict}, "complete subclass of zosga_torch.Method"),
        ({"method": Drift(np.zeros(4), 1.0)}, "a class and not an instance"),
        ({"surface": {"name": Lossy, "los": 1}}, "does not take its settings"),
        ({"power_dbm": 10}, r"Scenario.load\(NAME, power_dbm"),
    ],
)
def test_a_wrong_choice_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        small(**settings)


def test_another_element_model_takes_only_settings_that_it_has():
    result = small(method="response_fit")
    rounded = result.evaluate({"name": "one_irs"}, surface={"name": "discrete", "bits": 2}).sum_rate
    assert rounded.mean == pytest.approx(result.rounded_sum_rate[2].mean, rel=1e-6)
    with pytest.raises(ValueError, match="other parameters"):
        result.evaluate("one_irs", surface="varactor")


def test_noisy_rates_are_weighted_and_every_setting_meets_the_same_errors():
    def frozen(weights):
        return small(Scenario.load("one_irs", weights=weights), method="random", estimation_error_db=-10)

    torch.testing.assert_close(frozen(3).curve, 3 * frozen(1).curve, rtol=1e-4, atol=0)
    assert not frozen(1).gain.values.any()


def test_the_users_rates_are_those_of_the_learned_setting():
    scenario = Scenario.load("one_irs", weights=[1, 2, 0, 3])
    result = small(scenario)
    torch.testing.assert_close(result.user_rates @ scenario.weights, result.sum_rate.values)
