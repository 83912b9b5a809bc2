"""Wrote release_4/. It ran on commit 7870f97, and documents how; its output is never written again.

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

import zosga_torch
from zosga_torch import AdaptiveZoSGA, PowerFit, ResponseFit, Scenario, ZoSGA
from zosga_torch.cli import precode, run
from zosga_torch.simulation.record import RunRecord

SMALL = ["simulations=3", "steps=12", "evaluation_draws=2", "log_every=6", "checkpoint_seconds=0", "device=cpu"]
SURFACE = "scenario.irs_shape=[2,2]"
ERRORS = "estimation_error_db=-20"
NEAR = ["scenario=line_of_sight", "scenario.irs_shape=[1,6]", "scenario.surfaces.irs1.position_m=[205.5,34,0]"]
AGEING = ["scenario.speed_mps=3", "scenario.delay_ms=1", "scenario.probe_gap_ms=0.5", "scenario.pilot_power_dbm=10"]
RECORDED = ["scenario=recorded", "scenario.file=links.npz"]
RUNS = {
    "default": [SURFACE],
    "near_field": ["method=tts_ssco", "method.samples=2", *NEAR],
    "plain_fit": ["method=response_fit", "objective=max_min", SURFACE],
    "ageing": ["method=zosga_adaptive", "method.directions=2", *AGEING, SURFACE],
    "best_start": ["wmmse.init=best", "scenario.user_antennas=2", SURFACE],
    "min_power": ["method=first_order", "objective=min_power", "objective.sinr_db=0", SURFACE],
    "alternating": ["method=instantaneous", "method.rounds=3", SURFACE],
    "quasi_newton": ["method=instantaneous", "method.search=quasi_newton", "objective=max_min_sinr", SURFACE],
    "recorded": RECORDED,
    "recorded_trajectory": [*RECORDED, "scenario.steps_per_sample=2", "scenario.power_dbm=0"],
    "guessed": ["scenario=recorded", "scenario.file=guessed.npz"],
    "subclass": ["method=custom", "method._target_=release_4_plugins.Plain", ERRORS, SURFACE],
    "subclass_fit": ["method=custom", "method._target_=release_4_plugins.Fit", SURFACE],
    "by_class": ["method=custom", "method._target_=zosga_torch.AdaptiveZoSGA", "amplitude=star", ERRORS, SURFACE],
    "zosga_by_class": ["method=custom", "method._target_=zosga_torch.ZoSGA", ERRORS, SURFACE],
    "discrete_errors": ["method=zosga", "amplitude=discrete", "amplitude.bits=3", ERRORS, SURFACE],
    "wideband_adaptive": ["method=zosga_adaptive", "scenario.subcarriers=2", "scenario.delay_spread_ns=30", SURFACE],
    "own_classes": [
        *("amplitude=custom", "amplitude._target_=release_4_plugins.Leaky", SURFACE),
        *("objective=custom", "objective._target_=release_4_plugins.Regularized"),
    ],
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
links = 1e-5 * gaussian(10, 4, 3), 3e-3 * gaussian(10, 4, 6), 1e-3 * gaussian(6, 3)
Scenario.from_links(*links, power_dbm=20, noise_dbm=-70, weights=[1, 2, 1, 3]).save("links.npz")
np.savez("guessed.npz", H_d=links[0].reshape(2, 5, 4, 3), H_r=links[1].reshape(2, 5, 4, 6), G=links[2].real)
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
sweep = ["-m", *SMALL, SURFACE, "precision=double", "scenario=line_of_sight", "seed=0,1,2"]
RunRecord.save = interrupting(1)
call(run.main, *sweep, "hydra.sweep.dir=sweep")
RunRecord.save = ordinary_save
call(run.main, *sweep, "hydra.sweep.dir=whole")
np.save("resumed/sweep.npy", [np.load(path)["theta"] for path in sorted(Path().glob("whole/*/results.npz"))])
shutil.rmtree("whole")

channels = gaussian(1, 1, 2, 4, 6) + 0.3 * gaussian(20, 3, 2, 4, 6)
np.save("told_channels.npy", channels)
for name, make, options in (
    ("ZoSGA", ZoSGA, {}),
    ("AdaptiveZoSGA", AdaptiveZoSGA, {"objective": "max_min_sinr"}),
    ("ResponseFit", ResponseFit, {}),
):
    optimiser = make(np.zeros((2, 5)), 2.0, 1.0, seed=7, **options)
    for step, told in enumerate(channels):
        if step in (0, 10):
            torch.save(optimiser.state_dict(), f"{name}-{step}.pt")
        settings = optimiser.ask()
        optimiser.tell(told[: len(settings)])
    np.savez(f"resumed/{name}.npz", settings=settings, result=optimiser.result())

optimiser = PowerFit(np.zeros(5), levels=2, seed=7)
for step, reading in enumerate(20 * np.log10(abs(channels[:, 0, 0, 0, 0]))):
    if step == 17:
        torch.save(optimiser.state_dict(), "PowerFit.state")
    setting = optimiser.ask()
    optimiser.tell(reading)
np.savez("resumed/PowerFit.npz", setting=setting, predicted=optimiser.predict(np.eye(5, dtype=int)))

np.save("channels.npy", channels[:2, :, 0])
arguments = ["--power", "10", "--noise", "0.5", "--axes", "bbkm", "-o", "precoders.npz"]
call(precode.main, "channels.npy", *arguments)
for unwanted in [*Path().rglob("curve.png"), *Path().rglob(".lock"), Path("sweep/multirun.yaml")]:
    unwanted.unlink()

# The manual's examples, without its prose.
checkout = Path(zosga_torch.__file__).parents[1]
Path("examples").mkdir()
for page in [checkout / "README.md", *checkout.glob("docs/**/*.md")]:
    blocks = re.findall(r"^```\w+\n.*?^```\n", page.read_text(), re.S | re.M)
    runnable = [block for block in blocks if "# needs" not in block and re.search("^(```python|zosga)", block, re.M)]
    if runnable and page.stem != "api":
        Path(f"examples/{page.stem}.txt").write_text("\n".join(blocks))
for path in checkout.glob("notebooks/*.ipynb"):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    blocks = [f"```python\n{''.join(cell['source'])}\n```\n" for cell in cells]
    Path(f"examples/notebook_{path.stem}.txt").write_text("\n".join(blocks))
