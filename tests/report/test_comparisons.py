"""Figures that compare fairly: at equal cost, over single realizations, and with the panels that the user chooses."""

import csv
import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from conftest import chunk_of, small
from matplotlib.colors import to_hex

from zosga_torch import Method, Scenario, load_run, plot, wmmse
from zosga_torch.channel.streams import Purpose
from zosga_torch.methods.catalogue import METHODS, measurements_per_step
from zosga_torch.report import api as writing
from zosga_torch.report.runs import Runs
from zosga_torch.simulation import evaluation

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("ignore:.*(hardly|not) moved")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Es(Method):
    def settings(self):
        return torch.cat([self.theta[None], self.theta + 0.1 * self.normal(4)])

    def update(self, channels, d):
        self.theta = self.theta + 0.01 * self.normal(4)[0]


class Cma(Es):
    pass


class Restless(Es):
    def settings(self):
        return super().settings()[: 2 if self.steps == 17 else 5]


@functools.cache
def run(method="zosga", steps=40, power=5, error=None, directions=None, shape=(2, 3), surface="unit"):
    method = {"name": method, "directions": directions} if directions else method
    scenario = {"power_dbm": power, "irs_shape": list(shape)}
    return small(scenario, method=method, steps=steps, estimation_error_db=error, surface=surface)


def labelled(axes):
    return {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}


@pytest.mark.parametrize("what", ["curves", "gain_curves"])
def test_curves_against_measurements_count_each_steps_probes(what):
    results = [run(), run(directions=8), run("response_fit"), run(Es), run("random", steps=1)]
    (by_steps,) = plot(results, what)
    (axes,) = plot(results, what, against="measurements")
    ends = {label: line.get_xdata()[-1] for label, line in labelled(axes).items()}
    assert ends == {
        "Adaptive response fit": 40 * 3,
        "ZoSGA, 1 probe direction": 40 * 3,
        "ZoSGA, 8 probe directions": 40 * 17,
        "Es": 40 * 5,
        "Random phases": 40 * 17,
    }
    assert axes.get_xlabel() == "Channel measurements"
    for label, line in labelled(axes).items():
        np.testing.assert_array_equal(line.get_ydata(), labelled(by_steps)[label].get_ydata())


@pytest.mark.parametrize("name", METHODS)
def test_the_catalogue_knows_what_each_method_asks_for(name):
    for option in ([], ["method.directions=3"]) if name.startswith("zosga") else ([],):
        chunk = chunk_of(f"method={name}", "scenario.irs_shape=[1,2]", "wmmse.iterations=1", *option)
        chunk.trial_step()
        settings = {"name": name} | ({"directions": 3 if option else 1} if name.startswith("zosga") else {})
        assert chunk.parts.measurement_counts == {measurements_per_step(settings)}


def test_a_method_whose_count_varies_is_not_drawn_against_it():
    with pytest.raises(ValueError, match="measurements in a step of Restless vary"):
        plot([run(), run(Restless)], against="measurements")


@pytest.mark.parametrize(
    ("other", "label"), [({"directions": 8}, "Channel measurements"), ({"method": "first_order"}, "Step")]
)
def test_the_report_counts_measurements_where_probing_methods_differ(other, label, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(writing, "save", lambda figure, *_: figures.append(figure))
    results = [run(), run("random"), run(**other)]
    writing.write_report(Runs([result._output for result in results]), tmp_path, ["curves"])
    assert figures[0].axes[0].get_xlabel().startswith(label)
    rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert [row["measurements_per_step"] for row in rows] == ["3", "1", "17" if "directions" in other else "1"]


def test_single_realizations_are_stored_for_each_user_and_give_the_outage(tmp_path):
    scenario = Scenario.load("one_irs", weights=[1, 2, 0, 0.5], noise_dbm=[-80, -75, -80, -83])
    small(scenario, precision="double", evaluation_draws=20, folder=tmp_path, chunk=7)
    result = load_run(tmp_path)
    channel = scenario.channel(19, precision="double")
    h = torch.stack(
        [channel.realize(Purpose.EVALUATION, draw).for_caller(19).effective(result.coefficients) for draw in range(20)]
    )
    noise = 10 ** (np.array([-80, -75, -80, -83]) / 10)
    expected = wmmse(h, 10**0.5, noise, weights=[1, 2, 0, 0.5])

    assert result.outage_rate.mean == pytest.approx(expected.sum_rate.quantile(0.05).item(), rel=1e-5)
    torch.testing.assert_close(
        result.outage_rate.values.double(), expected.sum_rate.quantile(0.05, 0), rtol=1e-5, atol=0
    )
    (axes,) = plot(result, "user_outage_cdf")
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    rates, shares = axes.lines[0].get_data()
    counted = expected.rates[..., [0, 1, 3]]
    for threshold in (0.01, 0.1, 1):
        drawn = shares[rates <= threshold][-1]
        assert drawn == pytest.approx((counted <= threshold).double().mean().item(), abs=0.002)
        assert drawn > 0.05


def test_the_users_rates_that_are_kept_are_bounded(monkeypatch):
    monkeypatch.setattr(evaluation, "KEPT_USER_RATES", 19 * 4 * 3 + 5)
    assert small()._arrays["realization_user_rates"].shape == (19, 3, 4)


def test_against_takes_the_tables_own_column():
    (axes,) = plot([run(shape=(2, 3)), run(shape=(2, 5))], "gain", against="elements")
    assert axes.lines[0].get_xdata().tolist() == [6, 10]


def test_a_baselines_one_step_is_not_a_sweep_of_steps():
    results = [run(power=power) for power in (0, 5)] + [run("random", steps=1, power=power) for power in (0, 5)]
    (axes,) = plot(results, "sum_rate")
    assert {label: line.get_xdata().tolist() for label, line in labelled(axes).items()} == {
        "ZoSGA": [0, 5],
        "Random phases": [0, 5],
    }
    level = labelled(plot(results, "curves")[1])["Random phases"]
    assert set(level.get_ydata()) == {results[-1].sum_rate.mean}

    (axes,) = plot([run(steps=20), run(steps=40), results[-1]], "sum_rate")
    assert labelled(axes)["Random phases"].get_xdata().tolist() == [20, 40]


def test_the_user_chooses_what_makes_panels_and_what_makes_lines():
    methods = ("zosga", "response_fit")
    results = [run(method, power=power, error=error) for method in methods for power in (0, 5) for error in (None, -20)]

    def shown(what="curves", **choice):
        panels = plot(results, what, **choice)
        return [axes.get_title() for axes in panels], len(labelled(panels[0]))

    assert shown("gain", against="power_dbm") == (["Perfect CSI", "Channel estimation error −20 dB"], 2)
    assert shown("gain", against="power_dbm", lines="estimation_error_db") == ([""], 4)
    assert shown(lines=["estimation_error_db"]) == (["Transmit power 0 dBm", "Transmit power 5 dBm"], 4)
    assert shown(panels=["method"]) == (["Adaptive response fit", "ZoSGA"], 4)
    assert shown(panels=[]) == ([""], 8)
    with pytest.raises(ValueError, match=r"panels must name settings that vary .*scenario.power_dbm.*'seed'"):
        shown(panels="seed")
    with pytest.raises(ValueError, match="not both"):
        shown(panels="power_dbm", lines="scenario.power_dbm")


@pytest.mark.parametrize("style", [None, "ieee"])
def test_users_methods_get_their_own_looks_and_plain_names(style):
    (axes,) = plot([run(Es), run(Cma), run(Restless), run("response_fit")], style=style)
    lines = labelled(axes)
    assert set(lines) == {"Es", "Cma", "Restless", "Adaptive response fit"}
    assert len({to_hex(line.get_color()) for line in lines.values()}) == 4
    if style:
        assert len({repr(line._unscaled_dash_pattern) for line in lines.values()}) == 4


def test_the_kinds_of_surface_under_one_method_get_the_colours():
    (axes,) = plot([run("first_order", surface=surface) for surface in ("unit", "adjustable", "varactor", "active")])
    assert len({to_hex(line.get_color()) for line in labelled(axes).values()}) == 4
