"""TensorBoard events. They are written at once, without a thread, so a full disk is an error here."""

import math
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from zosga_torch.atomic import atomic_write

FILE_PATTERN = "events.out.tfevents.*.zosga"


def _scalars(wall_time: float, step: int, values: Mapping[str, float]) -> Event:
    entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if not math.isnan(value)]
    return Event(wall_time=wall_time, step=step, summary=Summary(value=entries))


def _rate_with_interval(mean: float, ci95: float) -> dict[str, float]:
    return {
        "learning/sum_rate": mean,
        "learning/sum_rate_ci95_lower": mean - ci95,
        "learning/sum_rate_ci95_upper": mean + ci95,
    }


def _point_event(point: np.ndarray) -> Event:
    wall_time, step, mean, ci95, step_size, gradient_norm, *user_rates = point.tolist()
    values = _rate_with_interval(mean, ci95) | {"method/step_size": step_size, "method/gradient_norm": gradient_norm}
    return _scalars(wall_time, int(step), values | {f"user_rate/{k}": rate for k, rate in enumerate(user_rates, 1)})


def _write(file: Any, events: Iterable[Event]) -> None:
    writer = RecordWriter(file)
    for event in events:
        writer.write(event.SerializeToString())


class EventLog:
    def __init__(self, folder: Path, points: Iterable[np.ndarray], hparams: Mapping[str, Any]) -> None:
        """Starts over from the checkpoint's `points`, so that no step appears twice after a resume."""
        now, earlier = time.time(), list(folder.glob(FILE_PATTERN))
        # A running TensorBoard follows a new file if its name sorts last, but not a rewritten one.
        self._path = folder / FILE_PATTERN.replace("*", f"{now:.6f}.{os.getpid()}")
        plain = {
            key: value if isinstance(value, bool | int | float | str) else str(value) for key, value in hparams.items()
        }
        session = hparams_pb(plain, trial_id=str(Path(*folder.absolute().parts[-2:])), start_time_secs=now)
        opening = [Event(wall_time=now, file_version="brain.Event:2"), Event(wall_time=now, summary=session)]
        with atomic_write(self._path) as file:
            _write(file, [*opening, *map(_point_event, points)])
            for path in earlier:
                path.unlink()

    def _append(self, *events: Event) -> None:
        with open(self._path, "ab") as file:
            _write(file, events)

    def add(self, points: Iterable[np.ndarray]) -> None:
        self._append(*map(_point_event, points))

    def finish(self, step: int, rates: Mapping[str, Any], is_frozen: bool) -> None:
        # With this name the dashboard opens on the curves, and the HParams table on the gain: they sort differently.
        values = {f"learning-result/{name}": rates[name]["mean"] for name in ("gain", "sum_rate", "initial_sum_rate")}
        if is_frozen:  # carries the line to the end of the others
            values |= _rate_with_interval(rates["sum_rate"]["mean"], rates["sum_rate"]["ci95"] or math.nan)
        self._append(_scalars(time.time(), step, values))
