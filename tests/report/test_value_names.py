"""An objective's `label` and `unit`, wherever its value is shown."""

import pytest
from conftest import read_csv, small
from extensions import MatchedFilter
from matplotlib import pyplot

from zosga_torch import load_run, plot, simulate
from zosga_torch.report.api import write_report
from zosga_torch.report.runs import Runs
from zosga_torch.report.tables import latex_table, table


class Efficiency(MatchedFilter):
    label = "Energy efficiency (in $, 50%)"
    unit = "bit/J"


@pytest.fixture(scope="module")
def results():
    return [small({"power_dbm": dbm}, objective=Efficiency, steps=2, backend="torch") for dbm in (0, 5)]


def test_a_result_keeps_and_prints_them(tmp_path, capsys):
    for shard in (0, 1):
        sizes = {"simulations": 4, "steps": 2, "evaluation_draws": 2, "shards": 2, "shard": shard, "chunk": 1}
        simulate(objective=Efficiency, folder=tmp_path / str(shard), backend="torch", **sizes)
    assert "step/s, energy efficiency (in $, 50%)" in capsys.readouterr().err
    whole = load_run(tmp_path)
    assert "final energy efficiency (in $, 50%)" in repr(whole)
    assert "bit/s/Hz" not in repr(whole)
    assert repr(whole.gain).endswith(" bit/J")
    assert repr(whole.evaluate("one_irs", objective="sum_rate").gain).endswith(" bit/s/Hz")
    (events,) = (tmp_path / "0").glob("events.*")
    assert b"energy efficiency (in $, 50%) (bit/J)" in events.read_bytes()


def test_tables_show_them(results, tmp_path):
    outputs = Runs(result._output for result in results)
    assert "initial_energy_efficiency" in table(outputs)
    assert "bit/s/Hz" not in table(outputs)
    assert r"Energy efficiency (in \$, 50\%) (bit/J)" in latex_table(outputs)
    mixed = Runs([outputs[1], small(steps=2, backend="torch")._output])
    assert "With Efficiency, the values are the energy efficiency (in $, 50%), in bit/J." in table(mixed)
    assert "With sum_rate, the values are the sum rate, in bit/s/Hz." in table(mixed)
    assert "& bit/J &" in latex_table(mixed)
    assert "& bit/s/Hz &" in latex_table(mixed)
    write_report(mixed, tmp_path, [])
    assert [row["unit"] for row in read_csv(tmp_path / "results.csv")] == ["bit/J", "bit/s/Hz"]


@pytest.mark.parametrize("what", ["curves", "gain", "sum_rate", "sum_rate_cdf", "outage_cdf", "user_rate_cdf"])
def test_figures_show_them(results, what):
    axes = plot(results, what)[0]
    labels = " ".join(f"{axes.get_xlabel()} {axes.get_ylabel()}".split())
    pyplot.close(axes.figure)
    assert r"nergy efficiency (in \$, 50%)" in labels
    assert "(bit/J)" in labels
    assert "bit/s/Hz" not in labels
