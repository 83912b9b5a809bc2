"""Times real runs of zosga. Run it with nothing else on the machine."""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import torch
from timing import BASELINE_HELP, print_header, print_ratios, print_row, run_baseline

from zosga_torch.storage.folder import RunFolder


class Case(NamedTuple):
    overrides: str
    environment: dict[str, str] | None = None


MAIN = {"default": Case("steps=2000"), "backend=torch": Case("backend=torch steps=30")}
if torch.cuda.is_available():
    MAIN |= {f"CUDA, {name}": Case(f"device=cuda backend={name} steps=1000") for name in ("fused", "torch")}
VARIANTS = {
    "one thread": Case("steps=1000", {"OMP_NUM_THREADS": "1"}),
    "double precision": Case("precision=double steps=800"),
    "adjustable amplitude": Case("amplitude=adjustable steps=1000"),
    "varactor": Case("amplitude=varactor steps=1000"),
    "zosga_adaptive": Case("method=zosga_adaptive steps=1000"),
    "two IRSs": Case("scenario=two_irs steps=800"),
    "400 elements": Case("scenario.irs_shape=[20,20] steps=200"),
    "20,000 simulations": Case("simulations=20000 steps=200"),
    "200,000 simulations": Case("simulations=200000 steps=100"),
}
if platform.machine() == "x86_64":
    VARIANTS["AVX2 build"] = Case("steps=1000", {"ZOSGA_CXXFLAGS": "-march=haswell"})
    VARIANTS["SSE2 build"] = Case("steps=500", {"ZOSGA_CXXFLAGS": "-march=x86-64"})


class Measured(NamedTuple):
    microseconds: float
    megabytes: float
    seconds_to_first_step: float


def run(case: Case) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        overrides = ["device=cpu", "evaluation_draws=1", f"hydra.run.dir={folder}", *case.overrides.split()]
        start, quiet = time.time(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(
            [sys.executable, "-m", "zosga_torch", *overrides], env=os.environ | (case.environment or {}), **quiet
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"zosga {case.overrides} failed")
        rate = json.loads((Path(folder) / "summary.json").read_text())["steps_per_second"]
        first_point_time = RunFolder(Path(folder)).read_checkpoint().arrays["points"][0, 0]
    return Measured(1e6 / rate, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), first_point_time - start)


def compare_runs(cases: dict[str, Case], rounds: int, baseline: str | None) -> None:
    """The cases take turns, so that a busy spell of the machine meets them all."""
    measured, baselines = defaultdict(list), []
    for _ in range(rounds):
        if baseline:
            baselines.append(run_baseline(baseline)["step"])
        for name, case in cases.items():
            measured[name].append(run(case))
    default = statistics.median(m.microseconds for m in measured["default"])
    print_header("Run", "µs per simulation-step", "Range", "Against the default", "Peak memory (MB)")
    for name, results in measured.items():
        times = [m.microseconds for m in results]
        middle = statistics.median(times)
        print_row(
            name, middle, f"{min(times):.3g}–{max(times):.3g}", middle / default, max(m.megabytes for m in results)
        )
    if baseline:
        for name in MAIN:
            ratios = [theirs / ours.microseconds for theirs, ours in zip(baselines, measured[name], strict=True)]
            print_ratios(name, ratios)


def time_start() -> None:
    print_header("Kernel cache", "Seconds from the command to the first step")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("cold", "warm"):
            print_row(name, run(Case("steps=1", {"ZOSGA_CACHE_DIR": cache})).seconds_to_first_step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also other sizes, precisions and builds, and the start-up")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--baseline", metavar="SCRIPT", help=BASELINE_HELP)
    arguments = parser.parse_args()
    print(f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}, torch {torch.__version__}")
    compare_runs(MAIN | VARIANTS if arguments.all else MAIN, arguments.rounds, arguments.baseline)
    if arguments.all:
        time_start()


if __name__ == "__main__":
    main()
