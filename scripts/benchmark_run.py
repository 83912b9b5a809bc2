"""Times real runs of zosga. Run it with nothing else on the machine."""

import argparse
import importlib.util
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from timing import BASELINE_HELP, print_header, print_ratios, print_row, run_baseline

from zosga_torch import Scenario


class Case(NamedTuple):
    overrides: str
    environment: dict[str, str] | None = None
    copies: int = 1


PAPERS = "the paper's run"
ROWS_BETWEEN_PAPERS = 8
"""That run is timed again and again, as one slow run of it would lower every ratio of a round."""
DEFAULTS = "method=zosga_adaptive wmmse.init=auto"
WIDE = "scenario.delay_spread_ns=50 scenario.subcarriers="
AGAINST_BASELINE = {
    PAPERS: Case("steps=2000"),
    "128 simulations": Case("simulations=128 steps=20000"),
    "1 simulation": Case("simulations=1 steps=80000"),
}
MAIN = AGAINST_BASELINE | {
    "the defaults": Case(f"{DEFAULTS} steps=1500"),
    "the defaults, with two antennas for each user": Case(f"{DEFAULTS} scenario.user_antennas=2 steps=200"),
    "the defaults, on `two_aps`": Case(f"{DEFAULTS} scenario=two_aps steps=50"),
    "two runs at once, each": Case("steps=2000", copies=2),
    "recorded links": Case("scenario=recorded scenario.file={links} steps=2000"),
    "two antennas for each user": Case("scenario.user_antennas=2 steps=500"),
    "`two_aps`": Case("scenario=two_aps steps=100"),
    "`proportional_fair`": Case("objective=proportional_fair steps=1500"),
    "`max_min`": Case("objective=max_min steps=1500"),
    "16 subcarriers": Case(f"{WIDE}16 steps=100"),
    "the same with `shared_power`": Case(f"{WIDE}16 scenario.shared_power=true steps=100"),
    "`star`": Case("surface=star scenario.user_sides=[front,back,front,back] steps=1000"),
    "`connected`, groups of 4": Case("surface=connected steps=700"),
    "`active`": Case("surface=active steps=1000"),
    "`two_irs`": Case("scenario=two_irs steps=1000"),
    "the same with two bounces": Case("scenario=two_irs scenario.irs_irs.blocked=false steps=400"),
    "noisy estimates": Case("estimation_error_db=-20 steps=1500"),
    "pilots": Case("scenario.pilot_power_dbm=10 steps=1500"),
    "ageing, with a delay": Case("scenario.speed_mps=3 scenario.delay_ms=1 steps=1000"),
    "the same with a gap between probes too": Case(
        "scenario.speed_mps=3 scenario.delay_ms=1 scenario.probe_gap_ms=0.1 steps=1000"
    ),
    "`min_power`": Case("objective=min_power steps=1000"),
    "`zosga_adaptive`": Case("method=zosga_adaptive steps=1500"),
    "`response_fit`": Case("method=response_fit steps=1500"),
    "the same without `adaptive`": Case("method=response_fit method.adaptive=false steps=1500"),
    "`first_order`": Case("method=first_order steps=1500"),
    "`tts_ssco`, while it learns": Case("method=tts_ssco steps=200"),
    "`instantaneous`": Case("method=instantaneous wmmse.init=auto steps=5"),
    "`backend=torch`": Case("backend=torch steps=30"),
}
if torch.cuda.is_available():
    MAIN |= {f"CUDA, {name}": Case(f"device=cuda backend={name} steps=1000") for name in ("fused", "torch")}
VARIANTS = {
    "one thread": Case("steps=1000", {"OMP_NUM_THREADS": "1"}),
    "double precision": Case("precision=double steps=1000"),
    "varactor": Case("surface=varactor steps=1500"),
    "steering, dropped users": Case("scenario.fixed_part=steering scenario.user_drop.count=4 steps=2000"),
    "400 elements": Case("scenario.irs_shape=[20,20] steps=300"),
    **{
        f"{count:,} subcarriers, 64 simulations": Case(
            f"{WIDE}{count} simulations=64 steps={max(200, 50_000 // count)}"
        )
        for count in (64, 256, 1024)
    },
    "100,000 simulations": Case("simulations=100000 steps=50"),
}
if importlib.util.find_spec("ziglang"):
    VARIANTS["built by `ziglang`"] = Case("steps=2000", {"CXX": "zig"})
if torch.backends.cpu.get_cpu_capability() == "AVX512":
    VARIANTS["AVX2 build"] = Case("steps=1000", {"ZOSGA_CXXFLAGS": "-march=haswell"})


class Measured(NamedTuple):
    microseconds: float
    megabytes: float
    seconds_to_first_step: float


def run(case: Case, links: Path | None = None) -> Measured:
    if case.copies > 1:
        with ThreadPoolExecutor(case.copies) as pool:
            return max(pool.map(run, [case._replace(copies=1)] * case.copies))
    with tempfile.TemporaryDirectory() as folder:
        own = [word.format(links=links) for word in case.overrides.split()]
        shared = ["device=cpu", "method=zosga", "wmmse.init=matched", "evaluation_draws=1", "log_every=101"]
        overrides = {word.partition("=")[0]: word for word in (*shared, f"hydra.run.dir={folder}", *own)}.values()
        start, quiet = time.time(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(
            [sys.executable, "-m", "zosga_torch", *overrides], env=os.environ | (case.environment or {}), **quiet
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"zosga {case.overrides} failed")
        rate = json.loads((Path(folder) / "summary.json").read_text())["steps_per_second"]
        first_point_time = EventAccumulator(folder).Reload().Scalars("user_rate/1")[0].wall_time
    return Measured(1e6 / rate, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), first_point_time - start)


def compare_runs(cases: dict[str, Case], rounds: int, baseline: str | None, links: Path) -> None:
    """The cases take turns, so that a busy spell of the machine meets them all."""
    measured = defaultdict(list)
    baselines = []
    for _ in range(rounds):
        if baseline:
            baselines.append(run_baseline(baseline)["step"])
        repeats = []
        for row, (name, case) in enumerate(cases.items(), 1):
            measured[name].append(run(case, links))
            if row % ROWS_BETWEEN_PAPERS == 0:
                repeats.append(run(cases[PAPERS]))
        measured[PAPERS][-1] = statistics.median_low([measured[PAPERS][-1], *repeats])
    papers = [m.microseconds for m in measured[PAPERS]]
    print_header("Run", "Time per simulation-step, over the paper's", "Range", "Peak memory (MB)")
    for name, results in measured.items():
        ratios = [m.microseconds / usual for m, usual in zip(results, papers, strict=True)]
        spread = "–".join(f"{x:.3g}" if x < 999 else f"{x:,.0f}" for x in (min(ratios), max(ratios)))
        print_row(name, statistics.median(ratios), spread, max(m.megabytes for m in results))
    print(f"\nThe paper's run takes {statistics.median(papers):.3g} µs per simulation-step.")
    for name in AGAINST_BASELINE if baseline else ():
        print_ratios(name, [theirs / ours.microseconds for theirs, ours in zip(baselines, measured[name], strict=True)])


def time_start() -> None:
    print_header("Compiler", "Seconds to the first step, cold caches", "Warm")
    for compiler in ["", *["zig"] * bool(importlib.util.find_spec("ziglang"))]:
        with tempfile.TemporaryDirectory() as cache:
            case = Case("steps=1", {"CXX": compiler, "ZOSGA_CACHE_DIR": cache, "ZIG_GLOBAL_CACHE_DIR": cache})
            print_row(compiler or "the system's", *[run(case).seconds_to_first_step for _ in range(2)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also other sizes, precisions and builds, and the start-up")
    parser.add_argument("--only", metavar="REGEX", default="", help="only these rows, beside the paper's run")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--baseline", metavar="SCRIPT", help=BASELINE_HELP)
    arguments = parser.parse_args()
    print(f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        links, samples = Path(folder) / "links.npz", Scenario.load("one_irs").channel(1000).draw(0)
        np.savez(links, H_d=samples.direct, H_r=samples.irs_user, G=samples.ap_irs)
        cases = MAIN | VARIANTS if arguments.all or arguments.only else MAIN
        cases = {name: case for name, case in cases.items() if re.search(f"{PAPERS}|{arguments.only}", name)}
        compare_runs(cases, arguments.rounds, arguments.baseline, links)
    if arguments.all:
        time_start()


if __name__ == "__main__":
    main()
