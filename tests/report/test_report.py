"""zosga-report: its table, its CSV and its figures."""

import numpy as np
import pytest
from conftest import SMALL, read_csv, read_run, small
from scipy import stats

from zosga_torch import Scenario, load_run, wmmse
from zosga_torch.report import figures
from zosga_torch.report.tables import table


def test_the_report_works_out_what_varies(command, tmp_path):
    sweep = ["+experiment=fig3b", "+curve=random,zosga_adjustable", "scenario.rician_db=10,-6", "hydra.sweep.dir=sweep"]
    assert command("zosga", *sweep, *SMALL).code == 0
    assert command("zosga-report", "sweep", "--output", "out").code == 0
    rows = read_csv(tmp_path / "out/results.csv")
    assert list(rows[0])[:5] == ["method", "amplitude", "scenario.rician_db", "simulations", "steps"]
    for row in rows:
        summary = read_run(tmp_path / row["folders"]).summary
        assert (float(row["gain"]), float(row["gain_ci95"])) == tuple(summary["gain"].values())
        assert summary["config"]["scenario"]["irs_user"] == {
            "exponent": 3,
            "rician_db": float(row["scenario.rician_db"]),
            "correlation": 0,
        }
    figures = {f"{name}.{kind}" for name in ("curves", "rate_vs_rician_db") for kind in ("png", "pdf")}
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"results.csv", *figures}


def test_users_text_stays_text(command, zosga, tmp_path):
    run = zosga("scenario.name='=1+$\\x$ é'")
    assert command("zosga-report", run.folder).code == 0
    assert read_csv(run.folder / "report/results.csv")[0]["scenario"] == "'=1+$\\x$ é"


def test_the_report_shows_every_setting_that_differs(command, zosga):
    runs = [
        zosga("steps=2"),
        zosga("steps=2", "method=first_order", "scenario=two_irs", "scenario.power_dbm=20", "seed=1"),
    ]
    header = command("zosga-report", *[run.folder for run in runs]).out.splitlines()[0].split()
    assert header[:5] == ["scenario", "method", "seed", "scenario.power_dbm", "simulations"]


def columns(*results):
    return table([result._output for result in results]).splitlines()[0].split()[:-5]


def test_whatever_departs_from_its_own_defaults_is_shown():
    moved, plain = small(Scenario.load("one_irs", ap_position_m=[40, 0, 0]), steps=1), small("two_irs", steps=1)
    assert columns(moved, plain) == ["scenario", "scenario.ap_position_m"]
    slow, adaptive = small(method={"step_size": 0.01, "decay": 1}, steps=1), small(method="zosga_adaptive", steps=1)
    assert columns(slow, adaptive) == ["method", "method.decay", "method.step_size"]
    assert columns(plain, adaptive) == ["scenario", "method"]
    legend = figures.draw_learning_curves([slow._output, adaptive._output]).get_legend_handles_labels()[1]
    assert "0.01" in legend[0]
    assert "All have scenario.ap_position_m=[40,0,0] evaluation_draws=4" in table([moved._output])


def band(axes):
    """Its lower and upper edge at each x."""
    x, y = axes.collections[0].get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)])


def test_a_figure_shows_the_final_rates_within_their_95_percent_intervals():
    results = [small(Scenario.load("one_irs", power_dbm=power), steps=200) for power in (10, 0)]
    axes = figures.draw_final_rates([result._output for result in results], "scenario.power_dbm")
    rates = [result.sum_rate.values.numpy() for result in results[::-1]]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, rates[0].mean()], [10, rates[1].mean()]])
    np.testing.assert_allclose(band(axes), [stats.ttest_1samp(values, 0).confidence_interval() for values in rates])


def test_a_curves_band_is_the_95_percent_interval_of_its_steps():
    result, channel = small(method="random", steps=3), Scenario.load("one_irs").channel(19)
    rates = [wmmse(channel.draw(step).effective(result.coefficients), 10**-2.5, 1e-11).sum_rate for step in range(3)]
    expected = [stats.ttest_1samp(values, 0).confidence_interval() for values in rates]
    np.testing.assert_allclose(band(figures.draw_learning_curves([result._output])), expected, rtol=1e-5)


def test_shards_of_one_simulation_merge_whatever_way_a_number_was_typed(command, zosga):
    runs = [
        zosga("simulations=2", "shards=2", f"shard={i}", f"scenario.noise_dbm={n}") for i, n in enumerate([-70, -70.0])
    ]
    summary = runs[1].folder / "summary.json"  # as the first release stored it
    summary.write_text(summary.read_text().replace('"noise_dbm": -70', '"noise_dbm": -70.0'))
    merged, whole = load_run("."), small(Scenario.load("one_irs", noise_dbm=-70), simulations=2)
    assert merged.gain == whole.gain
    assert merged._output.curve.sem == pytest.approx(whole._output.curve.sem, rel=1e-9)
