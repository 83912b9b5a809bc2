"""Draws the paper's three figures from our sweeps, with the published points, and tabulates the gains.

published.csv holds the curves of Hashmi, Pougkakiotis and Kalogerias, read from the vector paths of the
figures at github.com/hassaanhashmi/zosga.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from zosga_torch.report.comparison import axis_label
from zosga_torch.report.merging import find_runs, load_results
from zosga_torch.simulation import plotting as figures
from zosga_torch.simulation.output import RunOutput

LABELS = {
    "zosga_unit": "ZoSGA, unit amplitude",
    "zosga_adjustable": "ZoSGA, adjustable amplitude",
    "zosga_both": "ZoSGA, both IRSs",
    "zosga_irs1": "ZoSGA, IRS 1",
    "zosga_irs2": "ZoSGA, IRS 2",
    "tts_ssco": "TTS-SSCO",
    "random": "Random",
}
TABLE_STEPS = {"3a": (1000, 2000, 10_000, 60_000), "3c": (100_000,)}
TABLE_FACTORS = (-6, 4, 14)
HALF_WINDOW = 100

Published = dict[str, dict[int, float]]


def read_published(figure: str) -> Published:
    curves: Published = defaultdict(dict)
    with open(Path(__file__).with_name("published.csv"), newline="") as file:
        for row in csv.DictReader(file):
            if row["figure"] == figure:
                curves[row["curve"]][int(row["x"])] = float(row["sum_rate"])
    return curves


def by_curve(folder: Path) -> dict[str, list[RunOutput]]:
    results, problems = load_results(find_runs([folder]))
    if problems:
        raise SystemExit("\n".join(problems))
    curves = defaultdict(list)
    for result in results:
        name, tune = result.settings["method.name"], result.settings["method.tune"]
        if name == "zosga":
            name += "_" + (result.settings["amplitude.name"] if not tune else "both" if len(tune) > 1 else tune[0])
        curves[name].append(result)
    return {name: curves[name] for name in LABELS if name in curves}


def gain_at(result: RunOutput, step: int) -> float:
    """At the end, on fresh realizations. Before it, the curve's mean around that step."""
    if step == result.settings["steps"]:
        return result.rates["gain"]["mean"]
    return result.curve.mean[step - HALF_WINDOW : step + HALF_WINDOW].mean() - result.rates["initial_sum_rate"]["mean"]


def overlay(axes: Axes, names: list[str], published: Published, last: float = np.inf) -> None:
    for index, name in enumerate(names):
        if points := [(x, rate) for x, rate in published[name].items() if x <= last]:
            axes.plot(
                *zip(*points, strict=True), "o", fillstyle="none", markersize=6, color=figures.style(index)["color"]
            )
    axes.plot([], [], "o", fillstyle="none", color="0.3", label=" Published")


def row(figure: str, name: str, at: str, theirs: float, ours: float) -> str:
    return f"| {figure[0]}({figure[1]}) | {LABELS[name]} | {at} | {theirs:.3f} | {ours:.3f} | {ours - theirs:+.3f} |"


def learning_figure(figure: str, folder: Path) -> tuple[Axes, list[str]]:
    curves, published, rows = by_curve(folder), read_published(figure), []
    axes = figures.draw_curves([figures.Curve(LABELS[name], result.curve) for name, (result,) in curves.items()])
    for name, (result,) in curves.items():
        last = result.settings["steps"]
        for step in [step for step in TABLE_STEPS[figure] if step <= last]:
            if name == "random" and step == last:
                rows.append(
                    row(figure, name, "the level itself", published[name][step], result.rates["sum_rate"]["mean"])
                )
            elif name.startswith("zosga") or (name == "tts_ssco" and step == last):
                theirs = published[name][step] - published["random"][step]
                rows.append(row(figure, name, f"{step:,} steps", theirs, gain_at(result, step)))
    overlay(axes, list(curves), published, last)
    return axes, rows


def rician_figure(folder: Path) -> tuple[Axes, list[str]]:
    curves, published, series, rows = by_curve(folder), read_published("3b"), [], []
    for name, results in curves.items():
        rates = {int(result.settings["scenario.rician_db"]): result.rates for result in results}
        factors = sorted(rates)
        bands = [[rates[factor]["sum_rate"][part] for factor in factors] for part in ("mean", "ci95")]
        series.append(figures.Series(LABELS[name], factors, *bands))
        if published[name] and name != "random":
            gains = {x: (published[name][x] - published["random"][x], rates[x]["gain"]["mean"]) for x in factors}
            furthest = max(gains, key=lambda x: abs(gains[x][1] - gains[x][0]))
            shown = [x for x in factors if x in TABLE_FACTORS or (x == furthest and name != "tts_ssco")]
            rows += [row("3b", name, f"{x} dB" + ", the furthest" * (x == furthest), *gains[x]) for x in shown]
    axes = figures.draw(series, axis_label("scenario.rician_db"))
    overlay(axes, list(curves), published)
    return axes, rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="the folder with the sweeps fig3a, fig3b and fig3c")
    study = parser.parse_args().study
    lines = ["| Figure | Curve | At | Published | Measured | Difference |", "| --- | --- | --- | --- | --- | --- |"]
    for figure in ("3a", "3b", "3c"):
        folder = study / f"fig{figure}"
        if folder.is_dir():
            axes, rows = rician_figure(folder) if figure == "3b" else learning_figure(figure, folder)
            figures.save(axes, [folder.with_suffix(".png"), folder.with_suffix(".pdf")])
            lines += rows
    print("\n".join([*lines, f"\nThe figures are in {study}."]))


if __name__ == "__main__":
    main()
