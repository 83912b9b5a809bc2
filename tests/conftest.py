import collections
import contextlib
import csv
import gc
import io
import json
import os
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import hydra
import numpy as np
import pytest
import torch
from emulated_gpu import driver, emulated_gpu  # noqa: F401
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import settings
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from zosga_torch import compute, simulate
from zosga_torch.cli import fit, precode, report, run, sweeps
from zosga_torch.cli.config_folder import register_options
from zosga_torch.compute import Compute, choose_dtype
from zosga_torch.io.start import start_of
from zosga_torch.kernels import compiler, cpu, loader
from zosga_torch.precoding import quick
from zosga_torch.precoding.call import kept_solver
from zosga_torch.replay import program
from zosga_torch.report import api as writing
from zosga_torch.report import plotting
from zosga_torch.scenario.composing import builtin_folder, named_tree, resolved
from zosga_torch.scenario.parsing import parse
from zosga_torch.scenario.scenario import Scenario, source_of
from zosga_torch.simulation.parts import Chunk
from zosga_torch.simulation.plan import RunPlan

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
for name in [name for name in os.environ if name.startswith("SLURM_")]:
    del os.environ[name]


@pytest.fixture(params=["cpu", *(["cuda:0"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["single", "double"])
def dtype(request):
    return request.param


class Ended(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Calls a command's main in this process, from an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    mains = {"zosga": run.main, "zosga-report": report.main, "zosga-precode": precode.main, "zosga-fit": fit.main}

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sweeps.SweepRecord, "folder", None)
        monkeypatch.setattr(threading, "excepthook", threading.excepthook)
        out, err, code = io.StringIO(), io.StringIO(), 0
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                mains[name]()
            except SystemExit as end:
                code = end.code or 0
        if isinstance(code, str):
            return Ended(1, out.getvalue(), err.getvalue() + code)
        return Ended(code, out.getvalue(), err.getvalue())

    return call


def typeset(figure, paths, dpi=None):
    figure.set_layout_engine("none")
    figure.draw_without_rendering()


@pytest.fixture(autouse=True)
def pictures(request, monkeypatch):
    """Figures are always drawn, but saving one takes longer than a run. Without --slow, a report's are only typeset."""
    if request.node.get_closest_marker("renders"):
        return
    monkeypatch.setattr(plotting, "save", lambda figure, paths: None)
    if not request.config.getoption("--slow"):
        monkeypatch.setattr(writing, "save", typeset)


class Stored(NamedTuple):
    folder: Path
    summary: dict
    results: dict


def read_run(folder):
    with np.load(folder / "results.npz") as results:
        return Stored(folder, json.loads((folder / "summary.json").read_text()), dict(results))


def logged(folder):
    """Each scalar's steps and values, as TensorBoard shows them."""
    events = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0}).Reload()
    tags = events.PluginTagToContent("scalars")
    return {tag: [(event.step, event.tensor_proto.float_val[0]) for event in events.Tensors(tag)] for tag in tags}


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


SMALL = ["simulations=19", "steps=30", "evaluation_draws=4", "log_every=10"]


@pytest.fixture
def zosga(command, tmp_path):
    """A small run that must succeed."""
    counter = iter(range(1000))

    def call(*overrides):
        folder = tmp_path / f"run{next(counter)}"
        ended = command("zosga", *SMALL, *overrides, f"hydra.run.dir={folder}")
        assert ended.code == 0, ended.err
        return read_run(folder)

    return call


def small(scenario=None, **settings):
    """The same small run, in memory."""
    sizes = {"simulations": 19, "steps": 30, "evaluation_draws": 4, "log_every": 10}
    return simulate(scenario, progress=False, **sizes | settings)


def hasty(scenario=None, **settings):
    """For what does not depend on WMMSE's convergence. In torch, its iterations are most of a small run's time."""
    return small(scenario, **{"wmmse": {"iterations": 2}} | settings)


def plan_of(*overrides, device="cpu", backend="torch"):
    """The plan of a command line. It is composed as a call of `simulate` is, which is far quicker than Hydra."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    given = {each.key_or_group: each.value() for each in parsed}
    tree = named_tree(
        {"surface": "unit", "objective": "sum_rate", "method": "zosga_adaptive"} | given | {"scenario": {}}
    )
    scenario = Scenario.load(given.get("scenario", "one_irs"), **tree["scenario"])
    settings, source = parse(tree | {"scenario": source_of(scenario).tree}), source_of(scenario)
    where = Compute(choose_dtype(settings.precision), torch.device(device), backend)
    return RunPlan(settings, source, start_of(settings, source), where)


def chunk_of(*overrides, **compute):
    return Chunk(plan_of(*overrides, **compute).parts(range(3)))


@pytest.fixture
def environment(monkeypatch):
    """Sets variables for a loader that has seen nothing yet."""
    monkeypatch.setattr(loader, "_loaded", {})
    monkeypatch.setattr(compute, "_reported", set())

    kept_solver.cache_clear()
    quick.prepare.cache_clear()

    def change(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        compiler.find_compiler.cache_clear()
        cpu._runner.cache_clear()
        program._module.cache_clear()
        kept_solver.cache_clear()
        quick.prepare.cache_clear()

    yield change
    change()


def compose(*overrides):
    register_options()
    with hydra.initialize_config_dir(str(builtin_folder()), version_base="1.3"):
        return parse(resolved(hydra.compose("config", list(overrides))))


FLAGS = {
    "slow": "also the tests that take many seconds each",
    "cross": "also build the kernels for other CPUs, with other compilers",
    "nvrtc": "also compile every kernel to cubin; needs a cuda extra",
    "variants": "with --cross and --nvrtc, build every variant of a kernel for every target",
    "combinations": "check every pair of network, objective, element and method",
    "rt": "also trace scenes; needs the rt extra",
    "examples": "also run the examples of the last release's manual",
}


def pytest_addoption(parser):
    for flag, meaning in FLAGS.items():
        parser.addoption(f"--{flag}", action="store_true", help=meaning)


def pytest_collection_finish():
    gc.freeze()  # Hydra's garbage would otherwise have the collector walk through all of torch, again and again
    gc.set_threshold(20_000)


def pytest_collection_modifyitems(config, items):
    """Deselect what needs a flag that was not given. Without --slow, `sampled(n)` keeps every n-th case."""
    counts = collections.Counter()
    for item in items:
        sampled = item.get_closest_marker("sampled")
        if sampled and counts[item.function] % sampled.args[0]:
            item.add_marker(pytest.mark.slow)
        counts[getattr(item, "function", None)] += 1
    absent = [flag for flag in FLAGS if not config.getoption(f"--{flag}")]
    left_out = [item for item in items if any(item.get_closest_marker(flag) for flag in absent)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if not any(item.get_closest_marker(flag) for flag in absent)]
