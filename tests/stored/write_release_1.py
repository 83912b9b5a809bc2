"""Wrote release_1/. It ran on commit 3547025, and documents how; its output is never written again.

Each run stands twice: as it was stored, and in `resumed/` as the release itself continued it.
"""

import contextlib
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import torch

from zosga_torch import AdaptiveZoSGA, ZoSGA
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.cli import precode, run
from zosga_torch.experiment.simulator import Simulator

SMALL = ["simulations=3", "steps=12", "evaluation_draws=2", "log_every=4", "device=cpu"]
SURFACE = "scenario.irs_shape=[2,2]"
RUNS = {
    f"{method}-{amplitude}": [f"method={method}", f"amplitude={amplitude}", SURFACE]
    for method in ("zosga", "zosga_adaptive", "first_order", "tts_ssco", "random")
    for amplitude in ("unit", "adjustable", "varactor")
    if (method, amplitude) != ("tts_ssco", "varactor")
} | {
    "recorded": ["scenario=recorded", "scenario.file=links.npz", "scenario.noise_dbm=5"],
    "options": [
        *["scenario=two_irs", SURFACE, "method.tune=[irs2]", "method.output=sampled", "method.directions=2"],
        *["estimation_error_db=-20", "wmmse.init=rzf", "wmmse.restarts=2", "scenario.weights=[1,2,1,3]"],
    ],
    "custom": [
        *["method=custom", "method._target_=release_1_plugins.SignAscent", "+method.step=0.05", SURFACE],
        *["amplitude=custom", "amplitude._target_=release_1_plugins.Lossy", "+amplitude.loss=0.25"],
    ],
}


def call(main, *arguments):
    sys.argv = ["zosga", *arguments]
    with contextlib.suppress(SystemExit):
        main()


def interrupted_at(step):
    def interrupting(self):
        if self.method.steps == step - 1:
            signal.raise_signal(signal.SIGINT)
        return ordinary_step(self)

    return interrupting


def gaussian(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


rng, ordinary_step = np.random.default_rng(0), Simulator.step
np.savez("links.npz", H_d=gaussian(10, 4, 6), H_r=gaussian(10, 4, 3), G=gaussian(3, 6))
Path("resumed").mkdir()
for name, overrides in RUNS.items():
    for end, precision in (("finished", "double"), ("interrupted", "single")):
        Simulator.step = interrupted_at(6) if end == "interrupted" else ordinary_step
        call(run.main, *SMALL, *overrides, f"precision={precision}", f"hydra.run.dir=runs/{name}-{end}")
        Simulator.step = ordinary_step
        shutil.copytree(f"runs/{name}-{end}", "copy")
        call(run.main, "resume=copy", *["steps=20"] * (end == "finished"))
        shutil.copy("copy/results.npz", f"resumed/{name}-{end}.npz")
        shutil.rmtree("copy")
call(run.main, "-m", *SMALL, SURFACE, "shards=2", "shard=0,1", "hydra.sweep.dir=sweep")

channels = gaussian(8, 3, 2, 4, 6)
np.save("told_channels.npy", channels)
for make, options in ((ZoSGA, {"output": "sampled"}), (AdaptiveZoSGA, {})):
    optimiser = make(np.zeros((2, 5)), 2.0, seed=7, **options)
    for step, told in enumerate(channels):
        if step == 4:
            torch.save(optimiser.state_dict(), f"{make.__name__}.pt")
        settings = optimiser.ask()
        optimiser.tell(told)
    np.savez(f"resumed/{make.__name__}.npz", settings=settings, result=optimiser.result())

np.save("channels.npy", channels[:, 0, 0])
for suffix in ("npz", "mat"):
    call(precode.main, "channels.npy", "--power", "10", "--noise", "0.5", "-o", f"precoders.{suffix}")

streams = Streams(2**40 + 5, 3, 2, torch.float64, torch.device("cpu"), "torch")
laws = ("uniform", "normal", "gaussian")
np.savez("streams.npz", **{law: [getattr(streams, law)(p, 9, 5).numpy() for p in Purpose] for law in laws})
for unwanted in [*Path().rglob("curve.png"), *Path().rglob(".lock"), Path("sweep/multirun.yaml")]:
    unwanted.unlink()
