"""TensorBoard events. They are written at once, without a thread, so a full disk is an error here."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG, create_summary_metadata
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from zosga_torch.atomic import atomic_write

FILE_PATTERN = "events.out.tfevents.*.zosga"


def _scalars(wall_time: float, step: int, values: Mapping[str, float]) -> Event:
    entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if not math.isnan(value)]
    return Event(wall_time=wall_time, step=step, summary=Summary(value=entries))


def _rate_with_interval(mean: float, ci95: float, name: str) -> dict[str, float]:
    return {
        f"curves/{name}": mean,  # the dashboard opens on this group, which has no bounds among its cards
        f"learning/{name}": mean,
        f"learning/{name}_ci95_lower": mean - ci95,
        f"learning/{name}_ci95_upper": mean + ci95,
    }


def _point_event(curve: str, point: np.ndarray) -> Event:
    wall_time, step, mean, ci95, step_size, gradient_norm, *user_rates, gain, gain_ci95 = point.tolist()
    values = _rate_with_interval(mean, ci95, curve) | {
        "method/step_size": step_size,
        "method/gradient_norm": gradient_norm,
    }
    values |= _rate_with_interval(gain, gain_ci95, "gain")
    return _scalars(wall_time, int(step), values | {f"user_rate/{k}": rate for k, rate in enumerate(user_rates, 1)})


def _bands(curve: str) -> Summary:
    """For the tab Custom Scalars: each curve within its interval."""

    def chart(name: str) -> layout_pb2.Chart:
        value, lower, upper = (f"learning/{name}{suffix}" for suffix in ("", "_ci95_lower", "_ci95_upper"))
        series = layout_pb2.MarginChartContent.Series(value=value, lower=lower, upper=upper)
        title = f"{name.replace('_', ' ')} (bit/s/Hz), with its 95% interval"
        return layout_pb2.Chart(title=title, margin=layout_pb2.MarginChartContent(series=[series]))

    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="learning", chart=[chart("gain"), chart(curve)])])
    tensor = make_tensor_proto(layout.SerializeToString())
    return Summary(value=[Summary.Value(tag=CONFIG_SUMMARY_TAG, metadata=create_summary_metadata(), tensor=tensor)])


def _write(file: Any, events: Iterable[Event]) -> None:
    writer = RecordWriter(file)
    for event in events:
        writer.write(event.SerializeToString())


class EventLog:
    def __init__(self, folder: Path, points: Iterable[np.ndarray], hparams: Mapping[str, Any], curve: str) -> None:
        """Starts over from the checkpoint's `points`, so that no step appears twice. `curve` names what they show."""
        self._curve, self._point_event = curve, functools.partial(_point_event, curve)
        now, earlier = time.time(), sorted(folder.glob(FILE_PATTERN))
        # A running TensorBoard follows a new file if its name sorts last, but not a rewritten one.
        self._path = folder / FILE_PATTERN.replace("*", f"{now:.6f}.{os.getpid()}")
        if earlier and earlier[-1].name >= self._path.name:  # another machine's clock was ahead
            self._path = earlier[-1].with_name(f"{earlier[-1].name}.zosga")
        # TensorBoard averages the runs that share an id. With an empty one, it takes each run's own path.
        session = hparams_pb(dict(hparams), trial_id="", start_time_secs=now)
        version = Event(wall_time=now, file_version="brain.Event:2")
        # TensorBoard's Python loader forgets what it has read at a start, except at the first that it meets.
        starts = [Event(wall_time=now, step=0, session_log=SessionLog(status=SessionLog.START))] * (2 if earlier else 0)
        with atomic_write(self._path) as file:
            heads = [Event(wall_time=now, summary=summary) for summary in (session, _bands(curve))]
            _write(file, [version, *starts, *heads, *map(self._point_event, points)])
        for path in earlier:  # emptied and not deleted: that loader would wait for a lost file for ever
            # Windows refuses for as long as a TensorBoard follows the file. The next resume tries again.
            with contextlib.suppress(PermissionError), atomic_write(path) as file:
                _write(file, [version])

    def _append(self, *events: Event) -> None:
        with open(self._path, "ab") as file:
            _write(file, events)

    def add(self, points: Iterable[np.ndarray]) -> None:
        self._append(*map(self._point_event, points))

    def finish(self, step: int, rates: Mapping[str, Any], frozen_end: tuple[float, float] | None) -> None:
        """`frozen_end` is a frozen method's last point and interval, which carry its line to the others' end."""
        # With this name the dashboard opens on the curves, and the HParams table on the gain: they sort differently.
        values = {"learning-result/steps": float(step)}
        names = [
            "gain",
            "sum_rate",
            "initial_sum_rate",
            *sorted({"net_sum_rate", "outage_rate", "radiated_power"} & rates.keys()),
        ]
        for name in names + ["utility", "initial_utility", "jain_index"] * (self._curve == "utility"):
            values[f"learning-result/{name}"] = rates[name]["mean"]
            values[f"learning-result/{name}_recording_ci95"] = rates[name].get("recording_ci95") or math.nan
        if frozen_end:
            values |= _rate_with_interval(*frozen_end, self._curve)
            values |= {f"user_rate/{k}": rate for k, rate in enumerate(rates["user_rates"], 1)}
        if frozen_end or self._curve == "utility":  # a scheduler has no gain before it is scored
            values |= _rate_with_interval(rates["gain"]["mean"], rates["gain"]["ci95"] or math.nan, "gain")
        self._append(_scalars(time.time(), step, values))
