"""One run, from a request to its result: new or resumed, in a folder or only in memory."""

import contextlib
import sys
import warnings
from pathlib import Path

from zosga_torch.settings.keys import Tree, stored_form
from zosga_torch.settings.parsing import parse
from zosga_torch.settings.plugins import LostObjectError
from zosga_torch.settings.scenario import source_of
from zosga_torch.settings.schema import GROUPS, RunSettings
from zosga_torch.simulation.blueprint import Blueprint, start_of
from zosga_torch.simulation.chunking import fit_chunks, plan
from zosga_torch.simulation.fingerprint import fingerprint_of, require_same_classes
from zosga_torch.simulation.fused import working_seconds
from zosga_torch.simulation.interrupts import DeferredSignals
from zosga_torch.simulation.learning import Learning
from zosga_torch.simulation.output import RunOutput, utility_of
from zosga_torch.simulation.progress import Progress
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
from zosga_torch.storage.folder import RESULTS, RunFolder
from zosga_torch.tracking import ordinary_torch


def _plan(request: Request, settings: RunSettings, stored: StoredRun | None) -> Blueprint:
    source = source_of(request.scenario) if request.scenario else continued_source(settings, stored)
    return plan(settings, source, continued_start(settings, stored) or start_of(settings, source), request.auto_device)


def prepare(request: Request, settings: RunSettings, stored: StoredRun | None = None) -> Learning:
    """Every check, and all compiling, comes before any work."""
    blueprint, is_watched = _plan(request, settings, stored), bool(stored or request.folder)
    learning, (_, device, backend) = (
        Learning(blueprint, chunking := fit_chunks(blueprint), is_watched),
        blueprint.compute,
    )
    if stored and stored.checkpoint:
        header, arrays = stored.checkpoint
        require_same_classes(
            blueprint, learning.fingerprint, header.get("fingerprint"), chunking.ranges, arrays["curve"]
        )
        learning.restore(stored.checkpoint)
    if request.shows_progress:
        print(
            f"{settings.method['name']} on {settings.scenario['name']} ({blueprint.source}, "
            f"{blueprint.source.elements} {settings.amplitude['name']} elements): {learning.simulations} simulations x "
            f"{settings.steps} steps on {device}, {backend} backend",
            file=sys.stderr,
            flush=True,
        )
    return learning


def _vouch_for(output: RunOutput, request: Request, settings: RunSettings, stored: StoredRun) -> None:
    """A finished run is returned as it is, unless the caller names a class that may not be the one it ran with."""
    if not any(f"{group}._target_" in request.named for group in GROUPS):
        return
    try:
        blueprint = _plan(request, settings, stored)
    except LostObjectError as error:
        warnings.warn(f"the stored result is not checked against your classes: {error}", stacklevel=2)
        return
    ours, theirs = fingerprint_of(blueprint), stored.summary.get("fingerprint")
    require_same_classes(blueprint, ours, theirs, fit_chunks(blueprint).ranges, output.arrays["curve"])


def _learn(learning: Learning, record: RunRecord | None, shows_progress: bool) -> RunOutput:
    progress, signals = (
        Progress(learning.done, learning.goal, shows_progress, utility_of(learning.config) or "sum rate"),
        DeferredSignals(),
    )
    clock = working_seconds()
    with signals if record else contextlib.nullcontext(), contextlib.closing(progress):
        while learning.done < learning.goal:
            points = learning.advance(signals.is_pending)
            if learning.points:
                progress.show(learning.done, learning.latest_sum_rate)
            if record and points:
                record.log(points)
            now = working_seconds()
            learning.seconds, clock = learning.seconds + now - clock, now
            if record and (record.is_due or signals.is_pending()):
                record.save()
                signals.deliver()
    folders = (record.folder.path,) if record else ()
    return RunOutput(learning.config, learning.results(), learning.digest, folders)


def _run_in(
    folder: RunFolder, request: Request, settings: RunSettings, stored: StoredRun | None
) -> tuple[Result, Tree]:
    earlier = stored.summary if stored else {}
    if (
        stored
        and earlier.get("status") == "finished"
        and stored.config["steps"] == settings.steps
        and folder.has(RESULTS)
    ):
        output = RunOutput(stored.config, folder.read_results(), earlier.get("data") or "", (folder.path,))
        _vouch_for(output, request, settings, stored)
        if request.shows_progress:
            print(f"This run has finished its {settings.steps} steps; steps=MORE extends it.", file=sys.stderr)
        return Result(output, settings), earlier
    learning = prepare(request, settings, stored)
    with RunRecord(RunFolder(folder.path, learning.blueprint.format), learning, request.overrides, stored) as record:
        output = _learn(learning, record, request.shows_progress)
        return Result(output, settings), record.finish(output)


def _start(folder: RunFolder, request: Request) -> tuple[Result, Tree]:
    is_taken = folder.holds_a_run
    try:
        settings = parse(request.tree)
        return _run_in(folder, request, settings, requeued(folder, settings) if is_taken else None)
    except Exception as error:
        if request.records_refusal and not folder.holds_a_run:  # it failed before it could record that itself
            with contextlib.suppress(OSError):
                failure = {"status": "failed", "error": describe_error(error), "overrides": request.overrides}
                folder.write_summary(failure | {"config": stored_form(request.tree)})
        raise


@ordinary_torch()
def execute(request: Request) -> tuple[Result, Tree]:
    """The result, and the summary if the run has a folder."""
    if request.tree.get("resume") is not None:
        folder = RunFolder(Path(str(request.tree["resume"])).expanduser().absolute())
        require_resumable(folder)
        with folder.exclusively():
            stored = read_stored(folder)
            return _run_in(folder, request, continued_settings(stored, request.named), stored)
    if request.folder is not None:
        folder = RunFolder(request.folder)
        with folder.created(), folder.exclusively():
            return _start(folder, request)
    settings = parse(request.tree)
    return Result(_learn(prepare(request, settings), None, request.shows_progress), settings), {}
