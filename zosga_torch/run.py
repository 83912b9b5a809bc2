"""`simulate`: one run, new or resumed, in a folder or only in memory. The file reads in the order of its way."""

import contextlib
import json
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zosga_torch.checks import InputError
from zosga_torch.compute import as_current_device
from zosga_torch.io.folder import FIGURE, RESULTS, RunFolder
from zosga_torch.io.record import RunRecord, describe_error
from zosga_torch.io.resuming import (
    StoredRun,
    continued_settings,
    continued_source,
    continued_start,
    read_stored,
    requeued,
    require_resumable,
    restore,
)
from zosga_torch.io.start import start_of
from zosga_torch.objectives.checking import require_no_wmmse_settings
from zosga_torch.plugins import Tree
from zosga_torch.progress import progress_bar
from zosga_torch.replay.replay import working_seconds
from zosga_torch.replay.side_effects import generators_kept
from zosga_torch.result import Result
from zosga_torch.scenario.composing import as_tree, default_choice, literal, named_tree
from zosga_torch.scenario.keys import LostObjectError, merged, stored_form
from zosga_torch.scenario.parsing import parse
from zosga_torch.scenario.scenario import Scenario, build_source, source_of
from zosga_torch.scenario.settings import CHOICES, GROUPS, RunSettings
from zosga_torch.signals import DeferredSignals
from zosga_torch.simulation.devices import TriedPlan, make_plan
from zosga_torch.simulation.learning import Learning
from zosga_torch.simulation.output import RunOutput, utility_of
from zosga_torch.simulation.trials import fingerprint_of, require_same_classes, warn_of_mixed_simulations
from zosga_torch.tracking import ordinary_torch
from zosga_torch.typed import flatten


@dataclass(frozen=True)
class Request:
    tree: Tree
    """All settings of a new run. Of a resumed one, only `resume` counts."""
    named: Tree
    """The dotted keys that the caller set. A resume may change a few, and holds the others to the stored run."""
    overrides: list[str]
    """The same in the command line's words, for the record."""
    folder: Path | None
    scenario: Scenario | None = None
    """The scenario of `tree`, if it is already built."""
    shows_progress: bool = True
    auto_device: str = "cuda"
    """The GPU that `device=auto` tries."""
    records_refusal: bool = False
    """Whether the folder should tell of settings that were refused, as a sweep's job does."""


def simulate(
    scenario: Any = None, *, folder: str | os.PathLike[str] | None = None, progress: bool = True, **settings: Any
) -> Result:
    """Learn the surfaces' setting in many simulations at once, and score it. The numbers are those of `zosga`.

    Args:
        scenario: A `Scenario`, or anything that `Scenario.load` takes. A dict has that as its `name`, beside settings.
        folder: Makes an ordinary run folder there, which can be resumed. Without it, nothing is written.
        progress: `False` prints nothing.
        settings: The command line's keys, with dicts for nested ones: `steps=1000, wmmse={"iterations": 50}`.
            `method`, `objective` and `surface` (or `amplitude`) take a name, your class, or a dict with either as its
            `name` beside its options.
            `start` is your own first θ: a number, `[S]`, `[B, S]`, or a file or run folder that has it.
            `resume=FOLDER` finishes or extends a stored run.

    >>> result = simulate("one_irs", method="zosga_adaptive", simulations=16, steps=200, progress=False)
    >>> result.gain.mean > 0.1
    True
    """
    tree = named_tree(settings)
    scenario, changes = _scenario_and_changes(scenario, tree.pop("scenario", {}))
    path = None if folder is None else Path(folder).expanduser().absolute()
    is_resumed = tree.get("resume") is not None
    if is_resumed and path is not None and path.resolve() != Path(tree["resume"]).expanduser().resolve():
        raise InputError("a resumed run stays in its own folder; leave out folder=")
    is_only_named = scenario is None or (isinstance(scenario, str) and scenario.isidentifier())
    if is_resumed and is_only_named:
        request = _resuming_request(tree, scenario, changes, progress)
    else:
        request = _request(tree, scenario, changes, path, progress)
    result, _ = execute(request)
    return result


def _scenario_and_changes(scenario: Any, changes: Tree) -> tuple[Any, Tree]:
    """Return what names the scenario, and all changes to its settings. A dict holds both."""
    scenario = as_tree(scenario)
    if not isinstance(scenario, dict):
        return scenario, changes
    changes = merged(scenario, changes)
    if "_target_" in changes:
        return "custom", changes
    return changes.pop("name", None), changes


def _request(tree: Tree, scenario: Any, changes: Tree, folder: Path | None, progress: bool) -> Request:
    """Build the scenario, and return the request to run on it."""
    if scenario is None:
        scenario = default_choice("scenario")
    if changes or not isinstance(scenario, Scenario):
        with as_current_device(tree.get("device")):
            scenario = Scenario.load(scenario, **changes)
    overrides = _overrides(flatten({"scenario": {"name": scenario.name} | changes} | tree))
    tree = tree | {"scenario": source_of(scenario).tree}
    named = flatten(tree)
    for group in CHOICES:
        choice = tree.get(group, {})
        if "name" not in choice and "_target_" not in choice:
            tree[group] = choice | {"name": default_choice(group)}
    return Request(tree, named, overrides, folder, scenario, shows_progress=progress)


def _overrides(named: Tree) -> list[str]:
    """Return dotted keys as the command line's `KEY=VALUE`."""
    texts = {key: value if isinstance(value, str) else json.dumps(value) for key, value in stored_form(named).items()}
    return [f"{key.removesuffix('.name')}={text}" for key, text in texts.items()]


def _resuming_request(tree: Tree, name: str | None, changes: Tree, progress: bool) -> Request:
    """Return the request to go on with a stored run's own scenario. What the caller names is only compared with it."""
    if name:
        changes = changes | {"name": name}
    named = flatten(tree) | flatten(changes, "scenario.")
    return Request(tree, named, overrides=[], folder=None, shows_progress=progress)


@ordinary_torch()
def execute(request: Request) -> tuple[Result, Tree]:
    """Carry out a request of `simulate` or of the command. Return its result, and its summary if it has a folder."""
    if request.tree.get("resume") is not None:
        return _resume(request)
    with as_current_device(request.tree.get("device"), request.auto_device):
        if request.folder is not None:
            return _start_in(RunFolder(request.folder), request)
        return _run(request, _settings_of(request))


def _settings_of(request: Request) -> RunSettings:
    return parse(request.tree, has_parsed_scenario=request.scenario is not None)


def _run(
    request: Request, settings: RunSettings, folder: RunFolder | None = None, stored: StoredRun | None = None
) -> tuple[Result, Tree]:
    """Plan, learn and score. Every check, and all compiling, comes before any work."""
    if folder and stored and stored.has_finished and stored.config["steps"] == settings.steps and folder.has(RESULTS):
        return _finished_result(folder, request, settings, stored), stored.summary
    plan, chunking, _ = _plan(request, settings, stored)
    warn_of_mixed_simulations(plan)
    learning = Learning(plan, chunking, has_folder=folder is not None)
    if stored and stored.checkpoint:
        restore(learning, chunking.ranges, stored.checkpoint)
    if request.shows_progress:
        print(plan, file=sys.stderr, flush=True)
    if folder is None:
        _learn(learning, None, request.shows_progress)
        return Result(learning.scored(), settings), {}

    from zosga_torch.report.plotting import save_run  # Matplotlib is slow to load

    with RunRecord(folder, learning, request.overrides, stored) as record:
        _learn(learning, record, request.shows_progress)
        output = learning.scored(folder.path)
        save_run(output, folder.path / FIGURE)
        return Result(output, settings), record.finish(output)


def _plan(request: Request, settings: RunSettings, stored: StoredRun | None) -> TriedPlan:
    if request.scenario:
        source = source_of(request.scenario)
    else:
        source = continued_source(settings, stored) if stored else build_source(literal(request.tree["scenario"]))
    start = continued_start(settings, stored) or start_of(settings, source)
    with generators_kept():
        tried = make_plan(settings, source, start, request.auto_device)
        plan = tried.plan
        if not stored and "objective" in plan.users_groups:
            require_no_wmmse_settings(plan.sample.objective, plan.sample.downlink)
        return tried


def _learn(learning: Learning, record: RunRecord | None, shows_progress: bool) -> None:
    """Take the remaining steps. With a `record`, a signal waits for a checkpoint."""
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


def _start_in(folder: RunFolder, request: Request) -> tuple[Result, Tree]:
    with folder.created(), folder.locked():
        is_taken = folder.holds_a_run
        try:
            settings = _settings_of(request)
            return _run(request, settings, folder, requeued(folder, settings) if is_taken else None)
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
            return _run(request, settings, folder, stored)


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
