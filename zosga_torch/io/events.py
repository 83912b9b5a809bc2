"""TensorBoard events. They are written at once, without a thread, so a full disk is an error here."""

import contextlib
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
from zosga_torch.objectives.catalogue import gain_unit_of

FILE_PATTERN = "events.out.tfevents.*.zosga"


def _scalars(wall_time: float, step: int, values: Mapping[str, float]) -> Event:
    """Return one event with all the scalars of a step, except those that are NaN."""
    entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if not math.isnan(value)]
    return Event(wall_time=wall_time, step=step, summary=Summary(value=entries))


def _rate_with_interval(mean: float, ci95: float | None, name: str) -> dict[str, float]:
    """Return the scalars of the curve `name`, by tag: its mean and the bounds of its 95% interval."""
    if ci95 is None or math.isnan(ci95):  # one simulation has no interval, and TensorBoard would drop its line
        ci95 = 0.0
    return {
        f"curves/{name}": mean,  # the dashboard opens on this group, which has no bounds among its cards
        f"learning/{name}": mean,
        f"learning/{name}_ci95_lower": mean - ci95,
        f"learning/{name}_ci95_upper": mean + ci95,
    }


def _user_rates(rates: Iterable[float]) -> dict[str, float]:
    return {f"user_rate/{user}": rate for user, rate in enumerate(rates, 1)}


def _point_event(curve: str, point: np.ndarray) -> Event:
    """Return the event of one logged point of the learning curve."""
    wall_time, step, mean, ci95, step_size, gradient_norm, *user_rates, gain, gain_ci95 = point.tolist()
    values = _rate_with_interval(mean, ci95, curve)
    values["method/step_size"] = step_size
    values["method/gradient_norm"] = gradient_norm
    values |= _rate_with_interval(gain, gain_ci95, "gain")
    values |= _user_rates(user_rates)
    return _scalars(wall_time, int(step), values)


def _chart_layout(curve: str, label: str, unit: str) -> Summary:
    """Return the layout of the tab Custom Scalars, which draws each curve within its interval."""

    def chart(name: str, quantity: str, unit: str) -> layout_pb2.Chart:
        tag = f"learning/{name}"
        series = layout_pb2.MarginChartContent.Series(value=tag, lower=f"{tag}_ci95_lower", upper=f"{tag}_ci95_upper")
        title = f"{quantity} ({unit}), with its 95% interval" if unit else f"{quantity}, with its 95% interval"
        return layout_pb2.Chart(title=title, margin=layout_pb2.MarginChartContent(series=[series]))

    charts = [chart("gain", "gain", gain_unit_of(unit)), chart(curve, label, unit)]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="learning", chart=charts)])
    tensor = make_tensor_proto(layout.SerializeToString())
    return Summary(value=[Summary.Value(tag=CONFIG_SUMMARY_TAG, metadata=create_summary_metadata(), tensor=tensor)])


def _write(file: Any, events: Iterable[Event]) -> None:
    writer = RecordWriter(file)
    for event in events:
        writer.write(event.SerializeToString())


class EventLog:
    """The TensorBoard event file of one run.

    Each start writes a new file from the checkpoint's `points`, so that no step appears twice after a resume.
    `curve` names what the points show: "sum_rate" or "utility". `label` and `unit` are the objective's.
    """

    def __init__(
        self, folder: Path, points: Iterable[np.ndarray], hparams: Mapping[str, Any], curve: str, label: str, unit: str
    ) -> None:
        self._curve = curve
        now = time.time()
        earlier_files = sorted(folder.glob(FILE_PATTERN))
        # A running TensorBoard follows a new file if its name sorts last, but not a rewritten one.
        self._path = folder / FILE_PATTERN.replace("*", f"{now:.6f}.{os.getpid()}")
        if earlier_files and earlier_files[-1].name >= self._path.name:  # another machine's clock was ahead
            self._path = earlier_files[-1].with_name(f"{earlier_files[-1].name}.zosga")

        version = Event(wall_time=now, file_version="brain.Event:2")
        events = [version]
        if earlier_files:
            # TensorBoard's Python loader forgets what it has read at a start, except at the first that it meets.
            start = Event(wall_time=now, step=0, session_log=SessionLog(status=SessionLog.START))
            events += [start, start]
        # TensorBoard averages the runs that share an id. With an empty one, it takes each run's own path.
        session = hparams_pb(dict(hparams), trial_id="", start_time_secs=now)
        events.append(Event(wall_time=now, summary=session))
        events.append(Event(wall_time=now, summary=_chart_layout(curve, label, unit)))
        events += [_point_event(curve, point) for point in points]
        with atomic_write(self._path) as file:
            _write(file, events)

        for path in earlier_files:  # emptied and not deleted: that loader would wait for a lost file for ever
            # Windows refuses for as long as a TensorBoard follows the file. The next resume tries again.
            with contextlib.suppress(PermissionError), atomic_write(path) as file:
                _write(file, [version])

    def _append(self, events: list[Event]) -> None:
        with open(self._path, "ab") as file:
            _write(file, events)

    def add(self, points: Iterable[np.ndarray]) -> None:
        """Append logged points of the learning curve."""
        self._append([_point_event(self._curve, point) for point in points])

    def finish(self, step: int, rates: Mapping[str, Any], frozen_end: tuple[float, float] | None) -> None:
        """Append the run's final scores.

        `frozen_end` is the last mean and interval of a method that stopped learning early. They extend its curve to
        `step`, where the other methods' curves end.
        """
        names = ["gain", "sum_rate", "initial_sum_rate"]
        optional = ("net_sum_rate", "outage_rate", "radiated_power", "infeasible_share", "trajectory_mean")
        names += [name for name in optional if name in rates]
        if self._curve == "utility":
            names += ["utility", "initial_utility", "jain_index"]
        # With this prefix the dashboard opens on the curves, and the HParams table on the gain: they sort differently.
        values = {"learning-result/steps": float(step)}
        for name in names:
            values[f"learning-result/{name}"] = rates[name]["mean"]
            if rates[name].get("recording_ci95") is not None:
                values[f"learning-result/{name}_recording_ci95"] = rates[name]["recording_ci95"]
        if frozen_end:
            values |= _rate_with_interval(*frozen_end, self._curve)
            values |= _user_rates(rates["user_rates"])
        if frozen_end or self._curve == "utility":  # a scheduler has no gain before it is scored
            values |= _rate_with_interval(rates["gain"]["mean"], rates["gain"]["ci95"], "gain")
        self._append([_scalars(time.time(), step, values)])
