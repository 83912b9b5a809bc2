"""What the figures show, read back from their axes."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import hasty, small
from reference import channels
from scipy import stats

from zosga_torch import Scenario, plot, wmmse
from zosga_torch.report import api as writing
from zosga_torch.report.labels import phrase
from zosga_torch.report.runs import Runs

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@functools.cache
def run(method="zosga", power=5, noise=-80):
    return small(Scenario.load("one_irs", power_dbm=power, noise_dbm=noise), method=method, steps=200)


def band(axes):
    """Its lower and upper edge at each x."""
    x, y = axes.collections[0].get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)])


def legend(axes):
    return [text.get_text() for text in axes.figure.legends[0].get_texts()]


@pytest.mark.parametrize("what", ["sum_rate", "gain"])
def test_final_rates_stand_within_their_95_percent_intervals(what):
    (axes,) = plot([run(power=10), run(power=0)], what)
    rates = [getattr(run(power=power), what).values.numpy() for power in (0, 10)]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, rates[0].mean()], [10, rates[1].mean()]])
    np.testing.assert_allclose(band(axes), [stats.ttest_1samp(values, 0).confidence_interval() for values in rates])
    assert axes.get_xlabel() == "Transmit power (dBm)"


def test_a_curves_band_is_the_95_percent_interval_of_its_steps():
    result, channel = small(method="random", steps=3), Scenario.load("one_irs").channel(19)
    rates = [wmmse(channel.draw(step).effective(result.coefficients), 10**-2.5, 1e-11).sum_rate for step in range(3)]
    expected = [stats.ttest_1samp(values, 0).confidence_interval() for values in rates]
    np.testing.assert_allclose(band(plot(result)[0]), expected, rtol=1e-5)


def test_scenarios_make_the_panels_and_methods_keep_their_colours():
    results = [run(m, power, noise) for m in ("zosga", "random") for power in (10, 0) for noise in (-80, -90)]
    panels = plot(results, "gain_curves")
    assert [axes.get_title().replace("\n", " ") for axes in panels] == [
        f"Noise power −{noise} dBm, transmit power {power} dBm" for noise in (90, 80) for power in (0, 10)
    ]
    assert legend(panels[0]) == ["ZoSGA", "Random phases"]
    expected = run("zosga", 0, -80).curve.reshape(50, 4).mean(1) - run("zosga", 0, -80).initial_sum_rate.mean
    np.testing.assert_allclose(panels[2].lines[0].get_ydata(), expected, atol=1e-12)
    colours = [{line.get_label(): line.get_color() for line in axes.lines}["Random phases"] for axes in panels]
    assert set(colours) == {plot(results[4])[0].lines[0].get_color()} == {results[4].plot().lines[0].get_color()}
    assert colours[0] != panels[0].lines[0].get_color()
    assert [axes.get_title() for axes in plot(results, "gain", against="noise_dbm")] == [
        f"Transmit power {power} dBm" for power in (0, 10)
    ]
    with pytest.raises(ValueError, match=r"scenario\.noise_dbm, scenario\.power_dbm"):
        plot(results, "gain")


@pytest.mark.parametrize(
    ("changes", "x", "label"),
    [
        ([{"irs_shape": [2, 3]}, {"irs_shape": [1, 2]}], [2, 6], "Elements per IRS"),
        ([{"user_drop": {"count": count}} for count in (2, 4)], [2, 4], "Users"),
        ([{"surfaces": {"irs1": {"position_m": [50, y, 3]}}} for y in (0, -7)], [-7, 0], "y-coordinate of IRS 1 (m)"),
        ([{"power_dbm": p, "noise_dbm": p - 80} for p in (0, 3)], [0, 3], "Transmit power (dBm),\nwith noise power"),
    ],
)
def test_any_swept_number_can_be_the_horizontal_axis(changes, x, label):
    results = [hasty(Scenario.load("one_irs", **change), steps=1, backend="torch") for change in changes]
    (axes,) = plot(results, "gain", against="power_dbm" if "power_dbm" in changes[0] else None)
    assert (list(axes.lines[0].get_xdata()), axes.get_xlabel()) == (x, label)


def test_a_method_without_the_swept_option_is_a_level():
    results = [*[small(method={"name": "zosga", "step_size": size}) for size in (0.1, 0.2)], small(method="random")]
    (axes,) = plot(results, "sum_rate")
    assert legend(axes) == ["ZoSGA", "Random phases"]
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[x, results[2].sum_rate.mean] for x in (0.1, 0.2)])
    assert legend(plot(results)[0]) == ["ZoSGA, step size 0.1", "ZoSGA, step size 0.2", "Random phases"]


def test_distributions_are_those_of_the_simulations_and_of_their_users():
    for what, values in (("sum_rate_cdf", run().sum_rate.values), ("user_rate_cdf", run().user_rates.flatten())):
        x, share = plot(run(), what)[0].lines[0].get_data()
        np.testing.assert_allclose(share[1:], [(values <= rate).double().mean() for rate in x[1:]])
        assert (share[0], share[-1]) == (0, 1)


def test_the_map_and_the_phases_follow_the_scenario():
    scenario = Scenario.load("two_irs", irs_shape=[2, 3], user_drop={"count": 4, "radius_m": 1.5})
    (axes,) = plot(scenario, "map")
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[0, 0]], [[50, 0], [50, -5]]]
    assert (list(axes.patches[0].center), axes.patches[0].radius) == ([48, 2], 1.5)
    result, own = small(scenario), plt.subplots(2)[1]
    assert plot(result, "phases", simulation=3, axes=own) == list(own)
    pictures = [axes.images[0].get_array() for axes in own]
    np.testing.assert_allclose(pictures, np.degrees(result.theta[3].numpy()).reshape(2, 2, 3), atol=1e-3)


def test_what_cannot_be_drawn_is_named():
    recorded = small(Scenario.from_links(channels(9, 4, 6), channels(9, 4, 5), channels(5, 6), noise_dbm=5))
    for arguments, message in [
        ((recorded, "map"), "no positions"),
        ((run("no_irs"), "phases"), "no static setting"),
        ((run(), "gain"), "differ in no number"),
        ((run(), "cdf"), "sum_rate_cdf"),
        (([], "curves"), "no results"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(*arguments)


def test_settings_read_as_a_person_would_write_them():
    assert phrase("scenario.irs_shape", [4, 10]) == "4 × 10 elements"
    assert phrase("scenario.user_drop.count", 1) == "1 user"
    assert phrase("steps", 20000) == "20,000 steps"
    assert phrase("scenario.ap_irs.rician_db", -3) == "AP–IRS Rician factor −3 dB"
    assert phrase("method.tune", ["irs2"]) == "tuning IRS 2"


def test_a_null_setting_is_a_level_and_long_lists_show_what_differs():
    results = [small(estimation_error_db=error, steps=1) for error in (None, -20, -10)]
    (axes,) = plot(results, "sum_rate")
    assert legend(axes) == ["Adaptive ZoSGA", "Adaptive ZoSGA, perfect CSI"]
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[x, results[0].sum_rate.mean] for x in (-20, -10)])
    users = [[[48.5, 2.25, 0]] * 3 + [[x, 2, 0]] for x in (45, 47)]
    panels = plot([small(Scenario.load("one_irs", user_positions_m=u, weights=2), steps=1) for u in users])
    assert [axes.get_title() for axes in panels] == [f"User 4 at ({x}, 2, 0) m" for x in (45, 47)]
    assert panels[0].get_ylabel().replace("\n", " ") == "Weighted sum rate (bit/s/Hz)"


def test_a_figure_of_recorded_links_shows_both_errors():
    links = channels(40, 4, 6), channels(40, 4, 5, seed=1), channels(5, 6)
    results = [small(Scenario.from_links(*links, noise_dbm=5, power_dbm=power)) for power in (0, 5)]
    expected = [2 * np.hypot(result.sum_rate.ci95, result.sum_rate.recording_ci95) for result in results]
    np.testing.assert_allclose(np.diff(band(plot(results, "sum_rate")[0]))[:, 0], expected)


def test_a_gain_curve_ends_in_the_final_gains_interval():
    (bar,) = plot(run(), "gain_curves")[0].collections[0].get_segments()
    np.testing.assert_allclose(bar, [[200, run().gain.mean + sign * run().gain.ci95] for sign in (-1, 1)])


def test_a_report_pictures_the_run_with_the_highest_gain(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(writing, "save", lambda figure, *_: figures.append(figure))
    writing.write_report(Runs([run(method)._output for method in ("random", "zosga", "no_irs")]), tmp_path, ["phases"])
    assert figures[0].axes[0].get_title() == "ZoSGA"
