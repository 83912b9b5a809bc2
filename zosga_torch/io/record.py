"""What a run writes to its folder as it goes: its status, checkpoints, TensorBoard events and results."""

import contextlib
import math
import platform
import sys
import time
from typing import Any

import numpy as np
import torch

from zosga_torch.checks import InputError, KernelUnavailableError
from zosga_torch.io.folder import Checkpoint, RunFolder
from zosga_torch.io.resuming import StoredRun, scheduler_job
from zosga_torch.plugins import Tree
from zosga_torch.scenario.keys import override_key
from zosga_torch.scenario.parsing import changed_keys
from zosga_torch.scenario.settings import GROUPS, NUMBER_OR_MORE
from zosga_torch.simulation.learning import Learning
from zosga_torch.simulation.output import RunOutput, utility_of
from zosga_torch.typed import flatten
from zosga_torch.version import __version__

FINAL_RATES = ("sum_rate", "initial_sum_rate", "gain", "rounded_sum_rate")


def describe_error(error: BaseException) -> str:
    """Return one line on why a run failed, with the remedy if there is one."""
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write {error.filename or 'to the run folder'}: {error.strerror}; mend that, then resume the run"
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return "out of memory; resume the run with a smaller chunk=N"
    return str(error) if isinstance(error, InputError | KernelUnavailableError) else f"{type(error).__name__}: {error}"


def _column(key: str, value: Any) -> tuple[str, Any]:
    """Return a setting's column and cell in TensorBoard's HParams table.

    Text gets a column of its own: among numbers, it would make a filter that drops every number.
    """
    if isinstance(value, bool) or (isinstance(value, int | float) and math.isfinite(value)):
        return key, value
    may_be_number = isinstance(value, float) or key.rpartition(".")[2] in NUMBER_OR_MORE
    return f"{key} (text)" if may_be_number else key, str(value)


class RunRecord:
    """Writes a run's folder. It is a context: however the run ends within it, the folder says so."""

    def __init__(self, folder: RunFolder, learning: Learning, overrides: list[str], stored: StoredRun | None) -> None:
        self.folder = folder
        self._learning = learning
        earlier = stored.summary if stored else {}
        self._origin = {"overrides": earlier.get("overrides", overrides), "scheduler_job": scheduler_job()}
        self._last_finished = earlier.get("last_finished")
        if earlier.get("status") == "finished":
            self._last_finished = {key: earlier[key] for key in ("steps_done", *FINAL_RATES)}
        self._has_checkpoint = bool(stored and stored.checkpoint)
        self._saved_steps = learning.done
        self._saved_at = time.perf_counter()

    def _write_summary(self, status: str, **fields: Any) -> Tree:
        learning = self._learning
        versions = {"zosga_torch": __version__, "torch": str(torch.__version__), "numpy": np.__version__}
        summary = {
            "status": status,
            "backend": learning.plan.compute.backend,
            "steps_per_second": learning.simulations * learning.done / learning.seconds if learning.seconds else None,
            **fields,
            "steps_done": learning.settings.steps if status == "finished" else self._saved_steps,
            "steps_simulated": self._saved_steps,
            "learning_seconds": learning.seconds,
            "device": str(learning.plan.compute.device),
            "threads": torch.get_num_threads(),
            **self._origin,
            "data": learning.digest,
            "config": learning.config,
            "fingerprint": learning.fingerprint,
            "versions": versions | {"python": platform.python_version()},
        }
        if self._last_finished and status != "finished":
            summary["last_finished"] = self._last_finished
        self.folder.write_summary(summary)
        return summary

    def _hparams(self) -> Tree:
        flat = flatten(self._learning.config)
        keys = [*map(override_key, self._origin["overrides"] or []), *changed_keys(flat)]
        # TensorBoard never reads a row again, so `steps`, which a resume changes, is a result instead.
        keys = [key for key in keys if key != "steps"]
        values = {key: flat.get(key) for key in keys} | {group: flat[f"{group}.name"] for group in GROUPS}
        return dict(_column(key, value) for key, value in values.items() if value is not None)

    def __enter__(self) -> "RunRecord":
        from zosga_torch.io.events import EventLog  # TensorBoard is slow to load

        learning = self._learning
        curve = "utility" if utility_of(learning.config) else "sum_rate"
        label = utility_of(learning.config) or learning.label
        self._events = EventLog(self.folder.path, learning.done, self._hparams(), curve, label, learning.unit)
        try:
            self._write_summary("running")
            if not self._has_checkpoint:
                self.save()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with contextlib.suppress(OSError):
            self._events.close()
        if isinstance(error, Exception):
            with contextlib.suppress(OSError):  # a full disk must not hide the first error
                self._write_summary("failed", error=describe_error(error))
        elif error is not None:
            with contextlib.suppress(OSError):
                self._write_summary("interrupted")
            print(
                f"Stopped after step {self._saved_steps}. Continue with: {self.folder.resume_command}", file=sys.stderr
            )

    def log(self, points: list[np.ndarray]) -> None:
        self._events.add_points(points)

    @property
    def is_due(self) -> bool:
        """Whether it is time for a checkpoint."""
        learning = self._learning
        since_last = time.perf_counter() - self._saved_at
        return learning.done == learning.goal or since_last >= learning.settings.checkpoint_seconds

    def save(self) -> None:
        self._events.flush()  # a resume logs only the steps after the checkpoint
        self.folder.write_checkpoint(Checkpoint(*self._learning.checkpoint()))
        self._saved_steps = self._learning.done
        self._saved_at = time.perf_counter()
        self._write_summary("running")

    def finish(self, output: RunOutput) -> Tree:
        """Write the results and the last events, and return the summary."""
        steps = self._learning.settings.steps
        self.folder.write_results(output.arrays)
        frozen_end = (output.curve.mean[-1], output.curve.ci95[-1]) if self._learning.done < steps else None
        self._events.finish(steps, output.rates, frozen_end)
        self._events.flush()
        return self._write_summary("finished", **output.rates)
