"""What goes straight into a paper: the IEEE style, the labels, the outage rate, and the files for LaTeX."""

import functools
import io
import shutil
import subprocess
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import read_csv, small
from matplotlib.text import Text
from reference import channels

from zosga_torch import Result, Scenario, plot, wmmse
from zosga_torch.channel.streams import Purpose
from zosga_torch.report.api import write_report
from zosga_torch.report.runs import Runs
from zosga_torch.simulation.statistics import outage_rate

plt.switch_backend("agg")
METHODS = ("zosga", "zosga_adaptive", "response_fit", "first_order", "random", "no_irs")
ONE_USER = {"irs_user": {"correlation": 0}, "irs_shape": [1, 2]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@functools.cache
def run(method, power=5):
    return small({"power_dbm": power}, method=method)


def at(x, **settings):
    return small(
        Scenario.load("one_irs", **ONE_USER | {"user_positions_m": [[x, 2, 0]]} | settings), steps=2, backend="torch"
    )


@pytest.mark.parametrize(("what", "inches"), [("gain", 3.5), ("curves", 7.16)])
@pytest.mark.sampled(2)
def test_the_ieee_style_fits_its_column_and_reads_in_grey(what, inches):
    before, panels = dict(plt.rcParams), plot([run(m, p) for m in METHODS for p in (0, 5)], what, style="ieee")
    figure, lines = panels[0].figure, panels[0].lines
    figure.savefig(io.BytesIO(), format="png")
    assert (figure.get_figwidth(), dict(plt.rcParams)) == (inches, before)
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert {(text.get_fontsize(), text.get_fontname()) for text in texts} == {(8, "STIXGeneral")}
    assert len({line._unscaled_dash_pattern[1] and tuple(line._unscaled_dash_pattern[1]) for line in lines}) == 6
    assert len({line.get_marker() for line in lines} - {""}) == 6
    legend = figure.legends[0].get_window_extent()
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in panels)
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1


def test_a_long_legend_never_takes_half_the_figure():
    output = run("zosga")._output
    copies = [Result(replace(output, config=output.config | {"seed": 10**18 + i})) for i in range(30)]
    figure = plot(copies, style="ieee")[0].figure
    figure.draw_without_rendering()
    assert figure.legends[0].get_window_extent().height < figure.bbox.height / 2


def test_without_a_style_the_users_rcparams_hold():
    own = {"figure.figsize": (4, 3), "lines.linewidth": 3, "legend.fontsize": 13, "axes.grid": False}
    with plt.rc_context(own):
        (axes,) = plot(run("zosga"))
    assert (axes.figure.get_figwidth(), axes.lines[0].get_linewidth()) == (4, 3)
    assert axes.figure.legends[0].get_texts()[0].get_fontsize() == 13
    assert not axes.xaxis.get_gridlines()[0].get_visible()


def test_labels_use_the_fields_words():
    results = [at(20), at(30)]
    assert plot(results, "sum_rate")[0].get_xlabel() == "x-coordinate of the user (m)"
    assert [axes.get_title() for axes in plot(results)] == ["User at (20, 2, 0) m", "User at (30, 2, 0) m"]
    kinds = [small(method="response_fit", surface=name, steps=1) for name in ("unit", "discrete")]
    assert [line.get_label() for line in plot(kinds)[0].lines] == [
        "Adaptive response fit, continuous phases",
        "Adaptive response fit, discrete phases",
    ]


def test_rayleigh_fading_is_a_point_at_the_end_of_the_rician_factors():
    results = [at(40, rician_db=factor) for factor in (-np.inf, 0, 10)]
    (axes,) = plot(results, "sum_rate")
    ((x, y),) = [line.get_data() for line in axes.lines]
    assert list(y) == [result.sum_rate.mean for result in results]
    assert dict(zip(axes.get_xticks(), axes.get_xticklabels(), strict=True))[x[0]].get_text() == "Rayleigh"


def test_the_outage_curve_is_of_single_realizations():
    result, channel = run("zosga"), Scenario.load("one_irs").channel(19)
    draws = [channel.realize(Purpose.EVALUATION, draw).effective(result.coefficients[None])[0] for draw in range(4)]
    rates = np.sort([wmmse(h, 10**-2.5, 1e-11).sum_rate for h in draws], None)
    np.testing.assert_allclose(plot(result, "outage_cdf")[0].lines[0].get_xdata()[1:], rates, rtol=1e-5)
    assert result._rates["outage_rate"]["mean"] == pytest.approx(np.quantile(rates, 0.05), rel=1e-5)
    assert "mean over 4 realizations" in plot(result, "sum_rate_cdf")[0].get_xlabel()


def test_the_outage_rates_interval_covers_the_true_one():
    random = np.random.default_rng(0)
    found = [outage_rate(random.normal(size=(100, 1)) * 0.6 + random.normal(size=(100, 50)) * 0.8) for _ in range(300)]
    assert 0.9 < np.mean([abs(each["mean"] + 1.645) < each["ci95"] for each in found]) < 0.99


def test_a_baseline_is_a_level_and_a_recorded_surface_has_its_shape():
    frozen = small(method="random", steps=300)
    np.testing.assert_allclose(plot(frozen)[0].lines[0].get_ydata(), frozen.sum_rate.mean)
    recorded = small(Scenario.from_links(None, channels(1, 6), channels(6, 1), irs_shape=[2, 3], noise_dbm=5), steps=1)
    picture = plot(recorded, "phases")[0].images[0].get_array()
    np.testing.assert_allclose(picture, np.degrees(recorded.theta[0].numpy()).reshape(2, 3), atol=1e-3)


@pytest.fixture
def report(tmp_path):
    results = [at(20, name=r"[a_b] 100% \input{x}"), at(30.5, name="plain", irs_shape=[2, 2])]
    results.append(small(Scenario.load("one_irs", **ONE_USER, user_positions_m=[[40, 2, 0]], name="plain"), steps=2500))
    write_report(Runs([result._output for result in results]), tmp_path, [])
    return results


def test_the_csv_files_have_numbers_where_a_figure_has_them(report, tmp_path):
    rows, curves = read_csv(tmp_path / "results.csv"), read_csv(tmp_path / "curves.csv")
    assert [(row["x_of_user_m"], row["elements"]) for row in rows] == [("20", "2"), ("30.5", "4"), ("40", "2")]
    for name in ("results.csv", "curves.csv"):
        assert len({line.count(",") for line in (tmp_path / name).read_text().splitlines()}) == 1
    assert [row["step"] for row in curves[:3] + curves[-1:]] == ["2", "3", "6", "2500"]
    assert float(curves[0][rows[0]["curve"]]) == pytest.approx(float(report[0].curve.mean()), rel=1e-5)
    assert float(curves[2][rows[2]["curve"]]) == pytest.approx(float(report[2].curve[3:6].mean()), rel=1e-5)
    assert curves[1][rows[0]["curve"]] == "nan"


def test_the_latex_table_keeps_a_users_text_as_text(report, tmp_path):
    first = (tmp_path / "results.tex").read_text().splitlines()[5].split(" & ")
    assert first[0] == r"{[}a\_b] 100\% \textbackslash{}input\{x\}"
    assert rf"${report[0].sum_rate.mean:.3f} \pm {report[0].sum_rate.ci95:.3f}$" in first


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs and pgfplots")
def test_latex_and_pgfplots_take_the_files_as_they_are(report, tmp_path):
    write_report(
        Runs([result._output for result in report[1:]]), tmp_path / "plain", []
    )  # pgfplots takes % for a comment
    curve = read_csv(tmp_path / "results.csv")[0]["curve"]
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,pgfplots}\begin{document}\input{results}"
        r"\pgfplotstableread[col sep=comma]{curves.csv}\curves\begin{tikzpicture}\begin{axis}"
        rf"\addplot table[x=step, y={curve}] \curves;"
        r"\addplot table[col sep=comma, x=x_of_user_m, y=gain] {plain/results.csv};"
        r"\end{axis}\end{tikzpicture}\end{document}"
    )
    ended = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, text=True, input=""
    )
    assert ended.returncode == 0, ended.stdout[-1500:]


def test_the_radiated_power_and_its_interval_are_in_milliwatts(tmp_path):
    result = small(surface={"name": "active", "gain_db": 40}, steps=1, wmmse={"init": "best"})
    write_report(Runs([result._output]), tmp_path, [])
    watts = result.radiated_power
    assert watts.ci95 * 1000 > 0.002
    assert rf"${watts.mean * 1000:.3f} \pm {watts.ci95 * 1000:.3f}$" in (tmp_path / "results.tex").read_text()


@pytest.mark.parametrize(
    "runs",
    [
        [
            {"scenario": {"user_sides": np.roll(["back", *["front"] * 3], i).tolist()}, "surface": "star"}
            for i in (0, 3)
        ],
        [{"start": [x] * 39 + [0]} for x in (0.1, 0.2)],
    ],
)
def test_different_runs_have_different_labels(runs, tmp_path):
    write_report(Runs([small(**settings, steps=1)._output for settings in runs]), tmp_path, [])
    rows = [line for line in (tmp_path / "results.tex").read_text().splitlines() if r"\pm" in line and "&" in line]
    assert len({row.partition("$")[0] for row in rows}) == 2


def test_no_cell_holds_a_comma(tmp_path):
    write_report(Runs([at(20, name=name)._output for name in ("h1,h2", "h3")]), tmp_path, [])
    assert len({line.count(",") for line in (tmp_path / "results.csv").read_text().splitlines()}) == 1


@pytest.mark.parametrize(
    ("kind", "type_3", "true_type"), [("pdf", b"/Type3", b"/FontFile2"), ("eps", b"to Type 3", b"FontType 42")]
)
def test_the_users_own_savefig_embeds_true_type(kind, type_3, true_type):
    plot(run("zosga"), style="ieee")[0].figure.savefig(file := io.BytesIO(), format=kind)
    assert (type_3 in file.getvalue(), true_type in file.getvalue()) == (False, True)
