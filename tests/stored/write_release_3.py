"""Wrote release_3/. It ran on commit 2e8ea9c, and documents how; its output is never written again.

Each run stands twice: as it was stored, and in `resumed/` as the release itself continued it.
"""

import contextlib
import json
import re
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import torch
from release_3_plugins import Cautious, Momentum

import zosga_torch
from zosga_torch import AdaptiveZoSGA, Parameter, ResponseFit, Scenario, ZoSGA
from zosga_torch.cli import precode, run
from zosga_torch.simulation.record import RunRecord

SMALL = ["simulations=3", "steps=12", "evaluation_draws=2", "log_every=6", "checkpoint_seconds=0", "device=cpu"]
SURFACE = "scenario.irs_shape=[2,2]"
BOUNCES = ["scenario=two_irs", "scenario.irs_irs.blocked=false", SURFACE]
WIDE = ["scenario.subcarriers=3", "scenario.delay_spread_ns=30", SURFACE]
RUNS = {
    "star": ["method=zosga_adaptive", "amplitude=star", "scenario.user_sides=[front,back,front,back]", SURFACE],
    "connected": ["method=first_order", "amplitude=connected", "amplitude.group=2", *BOUNCES],
    "active": ["method=tts_ssco", "method.samples=2", "amplitude=active", "scenario.user_antennas=2", SURFACE],
    "adaptive_fit": ["method=adaptive_fit", "objective=proportional_fair", "method.align_phase=true", SURFACE],
    "bounces": ["method=response_fit", "amplitude=discrete", *BOUNCES],
    "max_min": ["objective=max_min", "estimation_error_db=-20", "method.output=sampled", "start=0.5", SURFACE],
    "wideband": ["amplitude=varactor", "scenario.shared_power=true", *WIDE],
    "cells": ["scenario=two_aps", "scenario.shared_budget=false", "scenario.serving=nearest", SURFACE],
    "instantaneous": ["method=instantaneous", "scenario.coherence_symbols=100", SURFACE],
    "recorded": ["scenario=recorded", "scenario.file=links.npz"],
    "black_box": ["scenario=custom", "scenario._target_=release_3_plugins.Neighbours", "method=first_order"],
    "own_classes": [
        *("scenario=custom", "scenario._target_=release_3_plugins.Wide"),
        *("amplitude=custom", "amplitude._target_=release_3_plugins.Lossy"),
        *("objective=custom", "objective._target_=release_3_plugins.ZeroForcing"),
        *("method=custom", "method._target_=release_3_plugins.Momentum"),
    ],
    "own_fair": ["method=custom", "method._target_=release_3_plugins.Cautious", "objective=max_min", SURFACE],
    "by_class": ["method=custom", "method._target_=zosga_torch.ResponseFit", "+method.align_phase=true", SURFACE],
}


def call(main, *arguments):
    sys.argv = ["zosga", *arguments]
    with contextlib.suppress(SystemExit):
        main()


def interrupting(seed):
    def save(self):
        ordinary_save(self)
        if (self._learning.done, self._learning.settings.seed) == (6, seed):
            signal.raise_signal(signal.SIGINT)

    return save


def gaussian(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


rng = np.random.default_rng(0)
ordinary_save = RunRecord.save
links = 1e-5 * gaussian(10, 2, 4, 3), 3e-3 * gaussian(10, 2, 4, 6), 1e-3 * gaussian(6, 3)
Scenario.from_links(*links, user_antennas=2, bandwidth_mhz=20, irs_shape=[2, 3]).save("links.npz")
Path("resumed").mkdir()
for name, overrides in RUNS.items():
    for end, precision in (("finished", "double"), ("interrupted", "single")):
        RunRecord.save = interrupting(0) if end == "interrupted" else ordinary_save
        call(run.main, *SMALL, *overrides, f"precision={precision}", f"hydra.run.dir=runs/{name}-{end}")
        RunRecord.save = ordinary_save
        shutil.copytree(f"runs/{name}-{end}", "copy")
        call(run.main, "resume=copy", *["steps=20"] * (end == "finished"))
        shutil.copy("copy/results.npz", f"resumed/{name}-{end}.npz")
        shutil.rmtree("copy")

# It has a finished job, an interrupted one, and one that never started.
sweep = ["-m", *SMALL, SURFACE, "precision=double", "amplitude=star", "seed=0,1,2"]
RunRecord.save = interrupting(1)
call(run.main, *sweep, "hydra.sweep.dir=sweep")
RunRecord.save = ordinary_save
call(run.main, *sweep, "hydra.sweep.dir=whole")
np.save("resumed/sweep.npy", [np.load(path)["theta"] for path in sorted(Path().glob("whole/*/results.npz"))])
shutil.rmtree("whole")

channels = gaussian(1, 1, 2, 4, 6) + 0.3 * gaussian(20, 3, 2, 4, 6)
np.save("told_channels.npy", channels)
for name, make, options in (
    ("ZoSGA", ZoSGA, {"objective": "max_min", "user_antennas": 2}),
    ("AdaptiveZoSGA", AdaptiveZoSGA, {"objective": "proportional_fair", "transmitters": [0, 0, 0, 1, 1, 1]}),
    ("ResponseFit", ResponseFit, {"adaptive": True, "parameters": [Parameter(levels=4)], "align_phase": True}),
    ("Momentum", Momentum, {}),
    ("Cautious", Cautious, {"output": "sampled"}),
):
    optimiser = make(np.zeros((2, 5)), 2.0, 1.0, seed=7, **options)
    for step, told in enumerate(channels):
        if step in (0, 10):
            torch.save(optimiser.state_dict(), f"{name}-{step}.pt")
        settings = optimiser.ask()
        optimiser.tell(told[: len(settings)])
    np.savez(f"resumed/{name}.npz", settings=settings, result=optimiser.result())

np.save("channels.npy", channels[:2, :, 0])
arguments = ["--power", "10", "--noise", "0.5", "--axes", "bfkm", "--shared-power", "-o", "precoders.npz"]
call(precode.main, "channels.npy", *arguments)
for unwanted in [*Path().rglob("curve.png"), *Path().rglob(".lock"), Path("sweep/multirun.yaml")]:
    unwanted.unlink()

# The manual's examples, without its prose.
checkout = Path(zosga_torch.__file__).parents[1]
Path("examples").mkdir()
for page in [checkout / "README.md", *checkout.glob("docs/*.md")]:
    blocks = re.findall(r"^```\w+\n.*?^```\n", page.read_text(), re.S | re.M)
    runnable = [block for block in blocks if "# needs" not in block and re.search("^(```python|zosga)", block, re.M)]
    if runnable and page.stem != "api":
        Path(f"examples/{page.stem}.txt").write_text("\n".join(blocks))
for path in checkout.glob("notebooks/*.ipynb"):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    blocks = [f"```python\n{''.join(cell['source'])}\n```\n" for cell in cells]
    Path(f"examples/notebook_{path.stem}.txt").write_text("\n".join(blocks))
