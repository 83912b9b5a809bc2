"""A run's TensorBoard events."""

import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import SummaryWriter

from zosga_torch.objectives.catalogue import gain_unit_of

EVENT_FILES = "events.out.tfevents.*"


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


def _chart(name: str, quantity: str, unit: str) -> dict[str, Any]:
    """Return a chart for the tab Custom Scalars, which draws a curve within its interval."""
    title = f"{quantity} ({unit}), with its 95% interval" if unit else f"{quantity}, with its 95% interval"
    return {title: ["Margin", [f"learning/{name}{bound}" for bound in ("", "_ci95_lower", "_ci95_upper")]]}


class EventLog(SummaryWriter):
    """The events of one run, from the step after `done`. What an earlier start logged beyond that is dropped.

    `curve` names what the points show: "sum_rate" or "utility". `label` and `unit` are the objective's.
    """

    def __init__(self, folder: Path, done: int, hparams: Mapping[str, Any], curve: str, label: str, unit: str) -> None:
        earlier = set(folder.glob(EVENT_FILES))
        super().__init__(str(folder), purge_step=done + 1, flush_secs=1)
        if max(folder.glob(EVENT_FILES)) in earlier:  # TensorBoard reads by name, and names have only whole seconds
            self.close()
            time.sleep(1)
            super().__init__(str(folder), purge_step=done + 1, flush_secs=1)
        self._curve = curve
        # TensorBoard's Python loader drops steps at every start but the first that it meets.
        self._get_file_writer().add_event(Event(session_log=SessionLog(status=SessionLog.START)), done + 1)
        # TensorBoard averages the runs that share an id. With an empty one, it takes each run's own path.
        self._get_file_writer().add_summary(hparams_pb(dict(hparams), trial_id=""))
        self.add_custom_scalars({"learning": _chart("gain", "gain", gain_unit_of(unit)) | _chart(curve, label, unit)})

    def _add(self, step: int, values: Mapping[str, float]) -> None:
        """Log all scalars of a step that are not NaN. One event for all is quicker than `add_scalar`."""
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if not math.isnan(value)]
        self._get_file_writer().add_summary(Summary(value=entries), step)

    def add_points(self, points: Iterable[np.ndarray]) -> None:
        """Log points of the learning curve."""
        for point in points:
            step, mean, ci95, step_size, gradient_norm, *user_rates, gain, gain_ci95 = point.tolist()
            curves = _rate_with_interval(mean, ci95, self._curve) | _rate_with_interval(gain, gain_ci95, "gain")
            of_method = {"method/step_size": step_size, "method/gradient_norm": gradient_norm}
            self._add(int(step), curves | of_method | _user_rates(user_rates))

    def finish(self, step: int, rates: Mapping[str, Any], frozen_end: tuple[float, float] | None) -> None:
        """Log the run's final scores.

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
        self._add(step, values)
