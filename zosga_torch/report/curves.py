"""Figures of learning curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import KNOW_THE_MODEL
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.output import RunOutput
from zosga_torch.report.panels import Canvas, Line, small_multiples
from zosga_torch.report.plotting import (
    MOST_POINTS,
    STEP_LABEL,
    Series,
    draw_line,
    gain_label,
    on_which_samples,
    utility_label,
    window_means,
)
from zosga_torch.report.statistics import sense_of_results, total_ci95

GAIN_WINDOWS = 50
MEASUREMENTS_LABEL = "Channel measurements"


def differ_in_measurements(results: Sequence[RunOutput]) -> bool:
    """Tell whether the methods that learn from probes take known, and different, numbers of them in a step."""
    learners = [result for result in results if result.learns]
    counts = {each.measurements_per_step for each in learners if each.settings["method.name"] not in KNOW_THE_MODEL}
    return len(counts) > 1 and None not in counts


class CurveAxis:
    """The horizontal axis of learning curves: `against` is "steps" or "measurements"."""

    def __init__(self, results: Sequence[RunOutput], against: str | None) -> None:
        self._counts_measurements = against == "measurements"
        self.label = MEASUREMENTS_LABEL if self._counts_measurements else STEP_LABEL
        self._end = max((self._last(result) for result in results if result.learns), default=0)

    def _per_step(self, result: RunOutput) -> int:
        count = result.measurements_per_step if self._counts_measurements else 1
        if count is None:
            raise InputError(
                f"the measurements in a step of {result.settings['method.name']} vary, or an earlier release did not "
                "store them; plot against 'steps'"
            )
        return count

    def _last(self, result: RunOutput) -> int:
        return self._per_step(result) * result.settings["steps"]

    def end_of(self, result: RunOutput) -> int:
        """Return where a result's curve ends. A baseline's goes as far as the longest that learns."""
        return self._last(result) if result.learns or not self._end else self._end

    def series(self, result: RunOutput, windows: int) -> Series:
        """Return a result's curve, as means over windows of steps."""
        if self.end_of(result) == self._last(result) or result.learns:
            x, mean, ci95 = window_means(result.shown_curve, windows)
            return Series(x * self._per_step(result), mean, ci95)
        # A short baseline's own steps are single realizations, so it shows its final score.
        level = result.curve_level
        x = np.linspace(1, self._end, windows)
        return Series(x, np.full(windows, level["mean"]), np.full(windows, total_ci95(level)))


def draw_curves(results: Sequence[RunOutput], canvas: Canvas, against: str | None = None) -> list[Axes]:
    """Draw the learning curves: the sum rate, or the objective's utility, along the steps or the measurements."""
    windows = GAIN_WINDOWS if canvas.style.page_width else MOST_POINTS
    axis = CurveAxis(results, against)

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            draw_line(axes, axis.series(result, windows), line.style)

    panels = small_multiples(results, varying_keys(results), canvas, draw, levels_apart=True)
    return canvas.finish(panels, axis.label, utility_label(results) + on_which_samples(results))


def draw_gain_curves(results: Sequence[RunOutput], canvas: Canvas, against: str | None = None) -> list[Axes]:
    """Draw the gain over the start along the steps or the measurements, with the final gain's interval at the end.

    The curves have no band: a step's interval is that of the rate, and says nothing of a gain.
    """
    if any(result.is_trajectory for result in results):
        raise InputError("along a trajectory, the start has no one rate; plot 'curves' beside method=random instead")
    if any(result.curve_start is None for result in results):
        raise InputError("an earlier release stored recorded links without their start's rate; plot 'curves' instead")
    axis = CurveAxis(results, against)

    def draw(axes: Axes, line: Line) -> None:
        for result in line.results:
            x, mean, _ = axis.series(result, GAIN_WINDOWS)
            draw_line(axes, Series(x, sense_of_results(result.arrays) * (mean - result.curve_start)), line.style)
            if not result.digest:  # its final gain is of other samples than its curve
                gain = result.rates["gain"]
                axes.errorbar(axis.end_of(result), gain["mean"], total_ci95(gain), color=line.style["color"], capsize=3)

    panels = small_multiples(results, varying_keys(results), canvas, draw)
    return canvas.finish(panels, axis.label, gain_label(results) + on_which_samples(results))
