"""Times small calls, gradients and the default step beside an earlier release. Run it with nothing else on the machine.

Each version runs in a process of its own, and the two take turns, so that a busy spell of the machine meets both.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from timing import print_header, print_row, seconds

from zosga_torch import optimize_surface, simulate, wmmse

CHECKOUT = Path(__file__).resolve().parents[1]
RELEASE_0_4 = "7870f97"
STEPS = 1000
Measure = Callable[[], float]


def channels(*shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def ratio(work: Callable[[], object], reference: Callable[[], object]) -> Measure:
    return lambda: seconds(work, 0.1) / seconds(reference, 0.1)


def with_gradient(h: torch.Tensor) -> None:
    wmmse(h.detach().requires_grad_(), 10.0).sum_rate.sum().backward()


def small_run() -> float:
    return 1e3 * seconds(partial(simulate, simulations=16, steps=10, progress=False))


def step(**settings: object) -> float:
    """The difference between a long run and a short one leaves out what every run takes."""
    run = partial(simulate, simulations=2000, evaluation_draws=1, progress=False, **settings)
    return 1e6 * (seconds(partial(run, steps=10 + STEPS)) - seconds(partial(run, steps=10))) / (2000 * STEPS)


def measures() -> dict[str, Measure]:
    one = channels(4, 6)
    many = channels(2000, 4, 6)
    plain = partial(wmmse, many, 10.0)
    search = partial(
        optimize_surface, (many[:100], channels(100, 4, 32) / 2, channels(100, 32, 6) / 2), 10.0, progress=False
    )
    return {
        "Forward and backward, over the forward call": ratio(partial(with_gradient, many), plain),
        "One problem, over `torch.linalg.pinv` of it": ratio(
            partial(wmmse, one, 10.0), partial(torch.linalg.pinv, one)
        ),
        "A tensor for the power, over a plain number": ratio(partial(wmmse, many, torch.tensor(10.0)), plain),
        "The same with a power for each problem": ratio(partial(wmmse, many, torch.full((2000,), 10.0)), plain),
        '`init="best"`, over the default start': ratio(partial(wmmse, many, 10.0, init="best"), plain),
        "A run of 16 simulations × 10 steps from Python (ms)": small_run,
        "The default step (µs per simulation)": step,
        "The paper's step (µs per simulation)": partial(step, method="zosga", wmmse={"init": "matched"}),
        "`optimize_surface`, 100 problems of 32 elements (ms)": lambda: 1e3 * seconds(search),
    }


def serve() -> None:
    """Answer each number on the standard input with that measure."""
    rows = list(measures().values())
    for line in sys.stdin:
        print(rows[int(line)](), flush=True)


class Version:
    """A process that measures the package in a folder."""

    def __init__(self, folder: Path) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-W", "ignore", __file__, "--serve"],
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def measure(self, row: int) -> float:
        print(row, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.run(
        ["git", "-C", CHECKOUT, "archive", "--format=zip", commit, "zosga_torch", "conf"], capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"this benchmark needs a git clone with commit {commit}: {archive.stderr.decode().strip()}")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)


def compare(commit: str, rounds: int, rows: list[int] | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, Path(folder))
        versions = [Version(Path(folder)), Version(CHECKOUT)]
        print_header("", "The release", "Now", "Now over the release", "Range")
        for row, name in enumerate(measures()):
            if rows and row not in rows:
                continue
            _, *pairs = [[version.measure(row) for version in versions] for _ in range(1 + rounds)]  # one warms up
            medians = [statistics.median(values) for values in zip(*pairs, strict=True)]
            ratios = [now / then for then, now in pairs]
            print_row(name, *medians, statistics.median(ratios), f"{min(ratios):.2g}–{max(ratios):.2g}")
        for version in versions:
            version.process.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE_0_4, help="what to compare with (default: release 0.4)")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--rows", type=int, nargs="+", help="only these, counted from 0")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
    else:
        compare(arguments.commit, arguments.rounds, arguments.rows)


if __name__ == "__main__":
    main()
