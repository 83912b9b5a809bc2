"""Draws the published figures from our sweeps, with the published points, and tabulates the gains.

The table's rows that no sweep ends at come from shorter runs, which it makes in the study's folder `table`.
published.csv holds the curves of Hashmi, Pougkakiotis and Kalogerias, read from the vector paths of the
figures at github.com/hassaanhashmi/zosga.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from timing import print_header, print_row

from zosga_torch import Result, simulate
from zosga_torch.io.merging import find_runs, load_results
from zosga_torch.report import plotting
from zosga_torch.report.styles import FILES
from zosga_torch.result import Estimate, output_of

CURVES = {
    "zosga_unit": ("ZoSGA, unit amplitude", 0),
    "zosga_adjustable": ("ZoSGA, adjustable amplitude", 1),
    "zosga_varactor": ("ZoSGA, varactors", 0),
    "zosga_both": ("ZoSGA, both IRSs", 0),
    "zosga_irs1": ("ZoSGA, IRS 1", 1),
    "zosga_irs2": ("ZoSGA, IRS 2", 2),
    "tts_ssco": ("TTS-SSCO", 0),
    "random": ("Random phases", 0),
}
"""Each one's label, and which variant of its method it is."""
TITLES = {"3a": "3(a)", "3b": "3(b)", "3c": "3(c)", "4": "Journal 4", "6b": "Journal 6(b)"}
EARLY_STEPS = {"3a": (1000, 2000, 10_000), "4": (1000, 10_000), "6b": (1000, 5000, 10_000)}
PACE_STEPS, TABLE_FACTORS = (1000, 2000, 5000, 10_000), (-6, 4, 14)
VARACTOR_STEPS, PUBLISHED_VARACTOR_GAIN = 60_000, 0.287
INFERRED_STEP_SIZE = 0.2

Published = dict[str, dict[int, float]]


def read_published(figure: str) -> Published:
    curves: Published = defaultdict(dict)
    with open(Path(__file__).with_name("published.csv"), newline="") as file:
        for row in csv.DictReader(file):
            if row["figure"] == figure:
                curves[row["curve"]][int(row["x"])] = float(row["sum_rate"])
    return curves


def by_curve(folder: Path) -> dict[str, list[Result]]:
    outputs, problems = load_results(find_runs([folder]))
    if problems:
        raise SystemExit("\n".join(problems))
    curves = defaultdict(list)
    for output in outputs:
        name, tune = output.settings["method.name"], output.settings["method.tune"]
        if name == "zosga":
            name += "_" + (output.settings["surface.name"] if not tune else "both" if len(tune) > 1 else tune[0])
        curves[name].append(Result(output))
    return {name: curves[name] for name in CURVES if name in curves}


def gain_of(like: Result, folder: Path, **changes: Any) -> Estimate:
    """Of a run like a sweep's, which is kept for the next call."""
    if (folder / "summary.json").exists():
        return simulate(resume=folder, progress=False).gain
    settings = {key: like.settings[key] for key in ("simulations", "seed", "start")} | {
        "surface": like.settings["surface.name"],
        "wmmse": {"init": like.settings["wmmse.init"]},
    }
    method = {key: like.settings[f"method.{key}"] for key in ("name", "tune", "step_size")} | changes.pop("method", {})
    scenario = {"name": like.settings["scenario.name"], "irs_shape": like.settings["scenario.irs_shape"]}
    return simulate(scenario, method=method, folder=folder, progress=False, **settings | changes).gain


def print_gain(figure: str, label: str, at: str, theirs: float, ours: Estimate) -> None:
    print_row(figure, label, at, f"{theirs:.3f}", f"{ours.mean:.3f} ± {ours.ci95:.3f}", f"{ours.mean - theirs:+.3f}")


def draw(axes: Axes, name: str, series: plotting.Series, published: Published) -> None:
    style = plotting.line_style("zosga" if name.startswith("zosga") else name, *CURVES[name])
    plotting.draw_line(axes, series, style)
    if points := [(x, rate) for x, rate in published[name].items() if x <= 1.01 * max(series.x)]:
        marker = "os^"[CURVES[name][1]]
        axes.plot(*zip(*points, strict=True), marker, fillstyle="none", markersize=6, color=style["color"])


def learning_figure(axes: Axes, figure: str, study: Path) -> None:
    published, title = read_published(figure), TITLES[figure]
    for name, (result,) in by_curve(study / f"fig{figure}").items():
        draw(axes, name, plotting.window_means(output_of(result).shown_curve), published)
        last, label = result.settings["steps"], CURVES[name][0]
        early = [step for step in EARLY_STEPS.get(figure, ()) if step < last and name.startswith("zosga")]
        for step in [step for step in (*early, last) if step in published[name]]:
            if name == "random":
                print_gain(title, label, "the level itself", published[name][step], result.sum_rate)
            else:
                ours = (
                    result.gain
                    if step == last
                    else gain_of(result, study / f"table/{figure}_{name}_{step}", steps=step)
                )
                print_gain(title, label, f"{step:,} steps", published[name][step] - published["random"][step], ours)
    axes.set_xlabel(plotting.STEP_LABEL)


def rician_figure(axes: Axes, figure: str, study: Path) -> None:
    published = read_published(figure)
    for name, results in by_curve(study / f"fig{figure}").items():
        runs = dict(sorted((int(result.settings["scenario.rician_db"]), result) for result in results))
        rates = [run.sum_rate for run in runs.values()]
        draw(axes, name, plotting.Series(list(runs), [r.mean for r in rates], [r.ci95 for r in rates]), published)
        if published[name] and name != "random":
            theirs = {x: published[name][x] - published["random"][x] for x in runs}
            furthest = max(runs, key=lambda x: abs(runs[x].gain.mean - theirs[x]))
            for x in [x for x in runs if x in TABLE_FACTORS or x == furthest]:
                at = f"{x} dB" + ", the largest difference" * (x == furthest)
                print_gain("3(b)", CURVES[name][0], at, theirs[x], runs[x].gain)
    axes.set_xlabel("Rician factor of the IRS links (dB)")


def varactor(study: Path) -> None:
    (like,) = by_curve(study / "fig3a")["zosga_unit"]
    if like.settings["steps"] == VARACTOR_STEPS:
        ours = gain_of(like, study / "table/varactor", steps=VARACTOR_STEPS, surface="varactor")
        print_gain("Journal", "ZoSGA, varactor", f"{VARACTOR_STEPS:,} steps", PUBLISHED_VARACTOR_GAIN, ours)


def pace(study: Path) -> None:
    published, sizes = read_published("3c"), (0.4, INFERRED_STEP_SIZE)
    print_header("Curve of 3(c)", "Steps", "Published", *[f"η₀ = {size}" for size in sizes])
    for name, (like,) in by_curve(study / "fig3c").items():
        for step in [step for step in PACE_STEPS if name != "random" and step <= like.settings["steps"]]:
            gains = [
                gain_of(like, study / f"table/{name}_{step}_{size}", steps=step, method={"step_size": size})
                for size in sizes
            ]
            theirs = published[name][step] - published["random"][step]
            print_row(CURVES[name][0], f"{step:,}", f"{theirs:.3f}", *[f"{g.mean:.3f} ± {g.ci95:.3f}" for g in gains])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, help="the folder with the sweeps, such as fig3a")
    study = parser.parse_args().study
    present = [figure for figure in TITLES if (study / f"fig{figure}").is_dir()]
    print_header("Figure", "Curve", "At", "Published", "Measured", "Difference")
    for figure in present:
        axes = (canvas := plotting.new_figure()).add_subplot(ylabel="Sum rate (bit/s/Hz)")
        (rician_figure if figure == "3b" else learning_figure)(axes, figure, study)
        axes.plot([], [], "o", fillstyle="none", color="0.3", label="Published points")
        plotting.add_legend(canvas)
        plotting.save(canvas, [study / f"fig{figure}{suffix}" for suffix in (".png", ".pdf")])
    if "3a" in present:
        varactor(study)
    if "3c" in present:
        pace(study)
    print(f"\nThe figures are in {study}.")


if __name__ == "__main__":
    with FILES.applied():
        main()
