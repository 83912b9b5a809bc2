"""One run, from a request to its result: new or resumed, in a folder or only in memory."""

import contextlib
import sys
import warnings
from pathlib import Path

from zosga_torch.config.compute import as_current_device
from zosga_torch.config.keys import LostObjectError, stored_form
from zosga_torch.config.parsing import literal, parse
from zosga_torch.config.schema import GROUPS, RunSettings
from zosga_torch.io.folder import RESULTS, RunFolder
from zosga_torch.io.migrate import FORMAT, lost_algorithm
from zosga_torch.objectives.checking import require_no_wmmse_settings
from zosga_torch.plugins import Tree
from zosga_torch.progress import progress_bar
from zosga_torch.replay.replay import working_seconds
from zosga_torch.replay.side_effects import generators_kept
from zosga_torch.report.output import RunOutput, utility_of
from zosga_torch.scenario.scenario import build_source, source_of
from zosga_torch.simulation.devices import TriedPlan, make_plan
from zosga_torch.simulation.interrupts import DeferredSignals
from zosga_torch.simulation.learning import Learning
from zosga_torch.simulation.plan import start_of
from zosga_torch.simulation.record import RunRecord, describe_error
from zosga_torch.simulation.request import Request
from zosga_torch.simulation.result import Result
from zosga_torch.simulation.resuming import (
    StoredRun,
    continued_settings,
    continued_source,
    continued_start,
    read_stored,
    requeued,
    require_resumable,
)
from zosga_torch.simulation.trials import (
    fingerprint_of,
    require_complete_state,
    require_same_classes,
    warn_of_mixed_simulations,
)
from zosga_torch.tracking import ordinary_torch


@ordinary_torch()
def execute(request: Request) -> tuple[Result, Tree]:
    """Carry out a request. Return its result, and its summary if the run has a folder."""
    if request.tree.get("resume") is not None:
        return _resume(request)
    with as_current_device(request.tree.get("device"), request.auto_device):
        if request.folder is not None:
            return _start_in(RunFolder(request.folder), request)
        settings = _settings_of(request)
        learning = prepare(request, settings)
        return Result(_learn(learning, None, request.shows_progress), settings), {}


def prepare(request: Request, settings: RunSettings, stored: StoredRun | None = None) -> Learning:
    """Return the loop of a run, ready for its next step. Every check, and all compiling, comes before any work."""
    plan, chunking, _ = _plan(request, settings, stored)
    warn_of_mixed_simulations(plan)
    learning = Learning(plan, chunking, has_folder=bool(stored or request.folder))
    if stored and stored.checkpoint:
        header, arrays = stored.checkpoint
        require_same_classes(plan, learning.fingerprint, header.get("fingerprint"), chunking.ranges, arrays["curve"])
        if 0 < header["steps_done"] < learning.goal:
            require_complete_state(plan, header["steps_done"])
        learning.restore(stored.checkpoint)
        if header["format"] < FORMAT:
            _warn_of_successor(learning)
    if request.shows_progress:
        print(
            f"{settings.method['name']} on {settings.scenario['name']} ({plan.source}, "
            f"{plan.source.elements} {settings.surface['name']} elements): {learning.simulations} simulations x "
            f"{settings.steps} steps on {plan.compute.device}, {plan.compute.backend} backend",
            file=sys.stderr,
            flush=True,
        )
    return learning


def _learn(learning: Learning, record: RunRecord | None, shows_progress: bool) -> RunOutput:
    """Take the remaining steps, and score the result. With a `record`, a signal waits for a checkpoint."""
    bar = progress_bar(learning.goal, "step", shows_progress, waits=False, initial=learning.done)
    label = utility_of(learning.config) or learning.label
    signals = DeferredSignals()
    before = working_seconds()
    with signals if record else contextlib.nullcontext(), bar:
        while learning.done < learning.goal:
            points = learning.advance(should_stop=signals.is_pending)
            bar.set_postfix_str(f"{label} {learning.latest_sum_rate:.3f}", refresh=False)
            bar.update(learning.done - bar.n)
            if record and points:
                record.log(points)
            now = working_seconds()
            learning.seconds += now - before
            before = now
            if record and (record.is_due or signals.is_pending()):
                record.save()
                signals.deliver()
    folders = (record.folder.path,) if record else ()
    return RunOutput(learning.config, learning.results(), learning.digest, folders)


def _warn_of_successor(learning: Learning) -> None:
    downlink = learning.parts.downlink
    has_streams_or_budgets = downlink.user_antennas > 1 or bool(downlink.transmitters) or downlink.serving is not None
    lost = lost_algorithm(learning.config, has_streams_or_budgets)
    if lost:
        warnings.warn(f"this run began with an earlier {lost}, and goes on with today's", stacklevel=3)


def _settings_of(request: Request) -> RunSettings:
    return parse(request.tree, has_parsed_scenario=request.scenario is not None)


def _plan(request: Request, settings: RunSettings, stored: StoredRun | None) -> TriedPlan:
    if request.scenario:
        source = source_of(request.scenario)
    else:
        source = continued_source(settings, stored) if stored else build_source(literal(request.tree["scenario"]))
    start = continued_start(settings, stored) or start_of(settings, source)
    with generators_kept():
        fitted = make_plan(settings, source, start, request.auto_device)
        plan = fitted.plan
        if not stored and "objective" in plan.users_groups:
            require_no_wmmse_settings(plan.sample.objective, plan.sample.downlink)
        return fitted


def _start_in(folder: RunFolder, request: Request) -> tuple[Result, Tree]:
    with folder.created(), folder.locked():
        is_taken = folder.holds_a_run
        try:
            settings = _settings_of(request)
            return _run_in(folder, request, settings, requeued(folder, settings) if is_taken else None)
        except Exception as error:
            if request.records_refusal and not folder.holds_a_run:  # it failed before it could record that itself
                with contextlib.suppress(OSError):
                    failure = {"status": "failed", "error": describe_error(error), "overrides": request.overrides}
                    folder.write_summary(failure | {"config": stored_form(request.tree)})
            raise


def _resume(request: Request) -> tuple[Result, Tree]:
    folder = RunFolder(Path(str(request.tree["resume"])).expanduser().absolute())
    require_resumable(folder)
    with folder.locked():
        stored = read_stored(folder)
        settings = continued_settings(stored, request.named)
        with as_current_device(settings.device, request.auto_device):
            return _run_in(folder, request, settings, stored)


def _run_in(
    folder: RunFolder, request: Request, settings: RunSettings, stored: StoredRun | None
) -> tuple[Result, Tree]:
    if stored and stored.has_finished and stored.config["steps"] == settings.steps and folder.has(RESULTS):
        return _finished_result(folder, request, settings, stored), stored.summary
    learning = prepare(request, settings, stored)
    with RunRecord(folder, learning, request.overrides, stored) as record:
        output = _learn(learning, record, request.shows_progress)
        return Result(output, settings), record.finish(output)


def _finished_result(folder: RunFolder, request: Request, settings: RunSettings, stored: StoredRun) -> Result:
    """Return a finished run as it is, unless the caller names another class than the one it ran with."""
    output = RunOutput(stored.config, folder.read_results(), stored.summary.get("data") or "", (folder.path,))
    if any(f"{group}._target_" in request.named for group in GROUPS):
        try:
            plan, chunking, _ = _plan(request, settings, stored)
        except LostObjectError as error:
            warnings.warn(f"the stored result is not checked against your classes: {error}", stacklevel=2)
        else:
            theirs = stored.summary.get("fingerprint")
            require_same_classes(plan, fingerprint_of(plan), theirs, chunking.ranges, output.arrays["curve"])
    if request.shows_progress:
        print(f"This run has finished its {settings.steps} steps; steps=MORE extends it.", file=sys.stderr)
    return Result(output, settings)
