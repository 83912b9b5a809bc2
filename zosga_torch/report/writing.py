"""The files of a report."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from zosga_torch.checks import InputError
from zosga_torch.plotting import save
from zosga_torch.report.api import AGAINST_A_NUMBER, draw
from zosga_torch.report.panels import Canvas
from zosga_torch.report.pictures import draw_phases, has_a_setting, surface_shapes
from zosga_torch.report.swept import swept_keys
from zosga_torch.report.tables import write_csv
from zosga_torch.simulation.output import RunOutput

FORMATS = (".png", ".pdf")


def _best_of_each_layout(results: Sequence[RunOutput]) -> list[RunOutput]:
    by_gain = sorted(filter(has_a_setting, results), key=lambda result: result.rates["gain"]["mean"])
    return list({repr(surface_shapes(result)): result for result in by_gain}.values())


def _files_of(results: Sequence[RunOutput], what: str) -> Iterator[tuple[str, str | None]]:
    """Each one's name, and its swept key."""
    if what not in AGAINST_A_NUMBER:
        yield what, None
        return
    # Without a fair objective or pilots, these would repeat the sum rate.
    is_idle = {
        "utility": not any(r.utility for r in results),
        "net_sum_rate": not any(what in r.rates for r in results),
    }
    for key in [] if is_idle.get(what) else swept_keys(results):
        yield what.replace("sum_", "") + "_vs_" + re.sub(r"\W", "_", key.removeprefix("scenario.")), key


def write_report(results: Sequence[RunOutput], folder: Path, figures: Sequence[str]) -> tuple[list[Path], list[str]]:
    """The files, and why a figure is not among them."""
    folder.mkdir(parents=True, exist_ok=True)
    written, left_out = [folder / "results.csv"], []
    write_csv(results, written[0])
    for what in figures:
        for name, key in _files_of(results, what):
            try:
                if what == "phases":
                    panels = draw_phases(_best_of_each_layout(results), Canvas(), among=results)
                else:
                    panels = draw(results, what, Canvas(), key)
            except InputError as reason:
                left_out.append(f"Left out {name}: {reason}")
                continue
            figure = panels[0].figure
            assert isinstance(figure, Figure)
            save(figure, paths := [folder / f"{name}{suffix}" for suffix in FORMATS])
            written += paths
    return written, left_out
