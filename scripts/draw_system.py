"""Draws docs/figures/system.png, the picture of the model."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from zosga_torch.report.plotting import save

BLUE, GREEN, ORANGE = "#0072B2", "#009E73", "#D55E00"

figure = Figure(figsize=(7, 3.7), layout="constrained")
axes = figure.add_subplot(xlim=(0, 14), ylim=(-0.9, 6.5), aspect="equal")
axes.axis("off")
axes.plot([1.6] * 6, np.linspace(1, 3, 6), ">", color="black", markersize=8)
axes.plot([1.4, 1.4], [0.8, 3.2], color="black")
axes.plot(*np.meshgrid(np.linspace(5.4, 8.6, 10), np.linspace(4.3, 5.35, 4)), "s", color=GREEN, markersize=8)
axes.plot([12, 12.9, 12.2, 13.1], [2.8, 2.3, 1.6, 1.1], "o", color=BLUE, markersize=10)
for start, end, colour in (
    ((2.1, 2.8), (5.1, 4.5), GREEN),
    ((8.9, 4.5), (11.6, 3), GREEN),
    ((2.1, 1.8), (11.6, 1.8), BLUE),
):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 1.5})
for x, y, text, colour in (
    (1.7, -0.1, "Access point, $M$ antennas\n$W$: new at every realization", "black"),
    (7, 6.1, "Surface (IRS), $N$ elements\n$c(\\theta)$: learned, then static", "black"),
    (12.5, 0.2, "$K$ users", "black"),
    (2.9, 4.1, "$G$  [N, M]", GREEN),
    (11.2, 4.2, "$H_r$  [K, N]", GREEN),
    (7, 2.2, "$H_d$  [K, M]", BLUE),
    (7.4, 0.6, "$H = H_d + H_r\\,\\mathrm{diag}(c)\\,G$\n$y = H\\,W\\,x + n$", ORANGE),
):
    axes.text(x, y, text, color=colour, ha="center", va="center")
save(figure, [Path(__file__).resolve().parents[1] / "docs/figures/system.png"])
