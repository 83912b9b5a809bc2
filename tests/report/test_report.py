"""zosga-report: its table, its CSV and its figures."""

import pytest
from conftest import SMALL, read_csv, read_run, small

from zosga_torch import Scenario, load_run
from zosga_torch.report.runs import Runs
from zosga_torch.report.tables import table


@pytest.mark.slow
def test_the_report_works_out_what_varies(command, tmp_path):
    sweep = ["+experiment=fig3b", "+curve=random,zosga_adjustable", "scenario.rician_db=10,-6", "hydra.sweep.dir=sweep"]
    assert command("zosga", *sweep, *SMALL).code == 0
    assert command("zosga-report", "sweep", "--output", "out").code == 0
    rows = read_csv(tmp_path / "out/results.csv")
    assert list(rows[0])[:5] == ["method", "surface", "scenario.rician_db", "simulations", "steps"]
    for row in rows:
        summary = read_run(tmp_path / row["folders"]).summary
        assert (float(row["gain"]), float(row["gain_ci95"])) == tuple(summary["gain"].values())
        assert summary["config"]["scenario"]["irs_user"] == {
            "exponent": 3,
            "rician_db": float(row["scenario.rician_db"]),
            "correlation": 0,
            "reference_gain_db": None,
            "taps": {"delays_ns": None, "powers_db": None},
        }
    names = ["curves", "gain_curves", "rate_vs_rician_db", "gain_vs_rician_db", "sum_rate_cdf", "user_rate_cdf"]
    names += ["outage_cdf", "user_outage_cdf", "map", "phases"]
    figures = {f"{name}.{kind}" for name in names for kind in ("png", "pdf")}
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "results.csv",
        "curves.csv",
        "results.tex",
        *figures,
    }


@pytest.mark.renders
@pytest.mark.slow
def test_users_text_stays_text(command, zosga, tmp_path):
    run = zosga("scenario.name='=1+$\\x$ é'")
    assert command("zosga-report", run.folder).code == 0
    assert read_csv(run.folder / "report/results.csv")[0]["scenario"] == "'=1+$\\x$ é"


def test_the_report_shows_every_setting_that_differs(command, zosga):
    runs = [
        zosga("steps=2"),
        zosga("steps=2", "method=first_order", "scenario=two_irs", "scenario.power_dbm=20", "seed=1"),
    ]
    header = command("zosga-report", *[run.folder for run in runs], "--figures").out.splitlines()[0].split()
    assert header[:5] == ["scenario", "method", "seed", "scenario.power_dbm", "simulations"]


def columns(*results):
    return table(Runs([result._output for result in results])).splitlines()[0].split()[:-6]


def test_whatever_departs_from_its_own_defaults_is_shown():
    moved, plain = small(Scenario.load("one_irs", ap_position_m=[40, 0, 0]), steps=1), small("two_irs", steps=1)
    assert columns(moved, plain) == ["scenario", "scenario.ap_position_m"]
    slow, adaptive = small(method={"name": "zosga", "step_size": 0.01, "decay": 1}, steps=1), small(steps=1)
    assert columns(slow, adaptive) == ["method", "method.decay", "method.step_size"]
    assert columns(plain, small(method="zosga", steps=1)) == ["scenario", "method"]
    assert "All have scenario.ap_position_m=[40,0,0] evaluation_draws=4" in table(Runs([moved._output]))


def test_shards_of_one_simulation_merge_whatever_way_a_number_was_typed(command, zosga):
    runs = [
        zosga("simulations=2", "shards=2", f"shard={i}", f"scenario.noise_dbm={n}") for i, n in enumerate([-70, -70.0])
    ]
    assert [repr(run.summary["config"]["scenario"]["noise_dbm"]) for run in runs] == ["-70", "-70.0"]
    merged, whole = load_run("."), small(Scenario.load("one_irs", noise_dbm=-70), simulations=2)
    assert merged.gain == whole.gain
    assert merged._output.curve.sem == pytest.approx(whole._output.curve.sem, rel=1e-9)


def test_keys_that_move_together_are_all_shown():
    links = [{link: {"exponent": exponent} for link in ("ap_irs", "ap_user")} for exponent in (2, 3)]
    results = [small(Scenario.load("one_irs", **change), steps=1) for change in links]
    assert columns(*results) == ["scenario.ap_irs.exponent", "scenario.ap_user.exponent"]


@pytest.mark.slow
def test_a_job_that_a_sweep_repeats_counts_once(command, tmp_path):
    sweep = ["method=zosga,random", "method.step_size=0.1,0.2", "shards=2", "shard=0,1", "hydra.sweep.dir=sweep"]
    assert command("zosga", "-m", *sweep, *SMALL, "steps=1").code == 0
    assert command("zosga-report", "sweep", "--figures").code == 0
    assert [row["method"] for row in read_csv(tmp_path / "sweep/report/results.csv")] == ["zosga", "zosga", "random"]
