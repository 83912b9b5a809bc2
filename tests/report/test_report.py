"""zosga-report: its table, its CSV and its figures."""

from conftest import SMALL, read_csv, read_run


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
