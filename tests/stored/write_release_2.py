"""Wrote release_2/. It ran on commit fa78533, and documents how; its output is never written again.

Each run stands twice: as it was stored, and in `resumed/` as the release itself continued it.
"""

import contextlib
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import torch
from release_2_plugins import Hall

from zosga_torch import AdaptiveZoSGA, Parameter, ResponseFit, ZoSGA, simulate
from zosga_torch.cli import precode, run
from zosga_torch.simulation.record import RunRecord

SMALL = ["simulations=3", "steps=12", "evaluation_draws=2", "log_every=6", "checkpoint_seconds=0", "device=cpu"]
SURFACE = "scenario.irs_shape=[2,3]"
RUNS = {
    "zosga": [SURFACE],
    "zosga_adaptive": ["method=zosga_adaptive", "amplitude=varactor", "estimation_error_db=-20", SURFACE],
    "response_fit": ["method=response_fit", "amplitude=adjustable", "scenario.weights=[1,2,1,3]", SURFACE],
    "discrete": ["method=response_fit", "amplitude=discrete", "scenario=two_irs", "method.tune=[irs2]", SURFACE],
    "first_order": ["method=first_order", "scenario=line_of_sight", "scenario.user_drop.count=4", SURFACE],
    "tts_ssco": ["method=tts_ssco", "method.iterations=9", "method.samples=2", SURFACE],
    "no_irs": ["method=no_irs", SURFACE],
    "instantaneous": ["method=instantaneous", SURFACE],
    "recorded": ["scenario=recorded", "scenario.cascaded.file=links.npz", "scenario.cascaded.axes=bknm"],
    "custom": [
        "scenario=custom",
        "scenario._target_=release_2_plugins.Hall",
        "+scenario.gain=0.01",
        "+scenario.streams=2",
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


rng, ordinary_save = np.random.default_rng(0), RunRecord.save
np.savez("links.npz", H_d=1e-5 * gaussian(10, 4, 6), H_c=1e-5 * gaussian(10, 4, 3, 6))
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

sizes = {"simulations": 3, "evaluation_draws": 2, "precision": "double", "device": "cpu"}
simulate(Hall(1e-3), steps=12, folder="instance", **sizes)
np.save("resumed/instance.npy", simulate(Hall(1e-3), steps=20, **sizes).sum_rate.values)

# Each has a finished job, an interrupted one, and one that never started.
SWEEPS = {"sweep": ["seed=0,1,2"], "sweep_with_interpolation": ["seed=0,1,2", "method.decay_steps=${seed}"]}
for name, overrides in SWEEPS.items():
    RunRecord.save = interrupting(1)
    call(run.main, "-m", *SMALL, SURFACE, "precision=double", *overrides, f"hydra.sweep.dir={name}")
    RunRecord.save = ordinary_save
    call(run.main, "-m", *SMALL, SURFACE, "precision=double", *overrides, "hydra.sweep.dir=whole")
    np.save(f"resumed/{name}.npy", [np.load(path)["theta"] for path in sorted(Path().glob("whole/*/results.npz"))])
    shutil.rmtree("whole")

channels = gaussian(1, 1, 2, 4, 6) + 0.3 * gaussian(20, 3, 2, 4, 6)
np.save("told_channels.npy", channels)
for name, make, options in (
    ("ZoSGA", ZoSGA, {"align_phase": True, "weights": [1, 2, 0.5, 3]}),
    ("AdaptiveZoSGA", AdaptiveZoSGA, {"memory": 5}),
    ("ResponseFit", ResponseFit, {"align_phase": True, "memory": 12}),
    ("ResponseFit-3-levels", ResponseFit, {"parameters": [Parameter(0, 3, levels=3)]}),
):
    optimiser = make(np.zeros((2, 5)), 2.0, seed=7, **options)
    for step, told in enumerate(channels):
        if step in (0, 10):
            torch.save(optimiser.state_dict(), f"{name}-{step}.pt")
        settings = optimiser.ask()
        optimiser.tell(told)
    np.savez(f"resumed/{name}.npz", settings=settings, result=optimiser.result())

np.save("channels.npy", channels[:2, :, 0].reshape(2, 3, 2, 2, 6)[:, 0])
call(precode.main, "channels.npy", "--power", "10", "--noise", "0.5", "--axes", "bkrm", "-o", "precoders.npz")
for unwanted in [*Path().rglob("curve.png"), *Path().rglob(".lock"), Path("sweep/multirun.yaml")]:
    unwanted.unlink()
