"""The figure of `zosga-fit`."""

from pathlib import Path
from typing import Any

import numpy as np

from zosga_torch.report import plotting

MOST_MARKERS = 2000
"""More points go into a PDF as a picture."""


def draw_fit(measured_db: np.ndarray, fitted_db: np.ndarray, held_out_db: np.ndarray, path: Path) -> None:
    """Draw the model's powers against the measured ones. A perfect model lies on the diagonal."""
    figure = plotting.new_figure((4.5, 4.5))
    axes = figure.add_subplot()
    common: dict[str, Any] = {"markersize": 3, "alpha": 0.6, "rasterized": len(measured_db) > MOST_MARKERS}
    axes.plot(measured_db, held_out_db, "x", color="#D55E00", label="Held out", **common)
    axes.plot(measured_db, fitted_db, "o", color="#0072B2", label="Fitted to all rows", **common)
    ends = [measured_db.min(), measured_db.max()]
    axes.plot(ends, ends, color="0.3", linewidth=0.8)
    axes.set(xlabel="Measured power (dB)", ylabel="The model's power (dB)")
    axes.legend(loc="upper left")
    plotting.save(figure, [path])
