"""The names of the figures, and their styles. Matplotlib is loaded only when one is applied."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

AGAINST_A_NUMBER = ("sum_rate", "gain", "utility", "net_sum_rate")
DISTRIBUTIONS = {"sum_rate_cdf": "sum_rate", "outage_cdf": "realization_sum_rate", "user_rate_cdf": "user_rates"}
CURVES = ("curves", "gain_curves")
CURVE_AXES = ("steps", "measurements")
FIGURES = (*CURVES, *AGAINST_A_NUMBER, *DISTRIBUTIONS, "user_outage_cdf", "rate_vs_frequency", "map", "phases")


class Style(NamedTuple):
    """The rcParams of a figure, and its width in print. The default changes nothing, and so follows the user's own."""

    parameters: dict[Any, Any] = {}  # noqa: RUF012
    page_width: float | None = None
    """The width in inches of a figure with several panels. Only a style for print has one, and must read in grey."""

    def applied(self) -> AbstractContextManager[None]:
        import matplotlib

        return matplotlib.rc_context(self.parameters)


FILES = Style(
    {
        "figure.figsize": (5.6, 3.9),
        "lines.linewidth": 1.4,
        "lines.markersize": 4.5,
        "axes.grid": True,
        "grid.alpha": 0.3,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 9,
        "legend.fontsize": 9,
        "legend.frameon": False,
    }
)
"""The style of the figures that a run and a report write."""
SIZES = ("font.size", "axes.titlesize", "axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize")
IEEE = Style(
    dict.fromkeys([*SIZES, "figure.labelsize"], 8)
    | dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width", "grid.linewidth"], 0.5)
    | {
        "figure.figsize": (3.5, 2.4),
        "font.family": ["STIXGeneral", "serif"],  # like Times, and part of Matplotlib
        "mathtext.fontset": "stix",
        "lines.linewidth": 1.0,
        "lines.markersize": 4,
        "lines.markeredgewidth": 0.8,
        "axes.grid": True,
        "grid.color": "0.85",
        "xtick.direction": "in",
        "ytick.direction": "in",
        "legend.frameon": False,
        "legend.labelspacing": 0.25,
        "legend.columnspacing": 1.2,
    },
    page_width=7.16,
)
STYLES = {"ieee": IEEE}
