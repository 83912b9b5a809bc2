"""Times wmmse beside its torch backend, a NumPy loop and Sionna's RZF. Run it with nothing else on the machine."""

import argparse
import importlib.util
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from timing import BASELINE_HELP, print_header, print_ratios, print_row, run_baseline, seconds
from torch import Tensor

from zosga_torch import wmmse

SIZES = [(2, 2), (4, 6), (8, 16), (16, 64), (8, 4)]
POWER = 10.0
PIECE = 20_000
"""The slower contenders are timed on at most this many problems."""


def channels(batch: int, users: int, antennas: int) -> Tensor:
    h = torch.randn(
        min(batch, PIECE), users, antennas, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)
    )
    return h.repeat(batch // len(h), 1, 1)


def numpy_loop(batch: Tensor) -> None:
    for h in batch.numpy():
        w = h.conj().T
        for _ in range(20):
            y = h @ (w * np.sqrt(POWER) / np.linalg.norm(w))
            total, own = (abs(y) ** 2).sum(1) + 1, y.diagonal()
            b = own / (total - abs(own) ** 2)
            d = (b * own.conj()).real / total
            w = h.conj().T @ np.linalg.solve(
                (d[:, None] * h) @ h.conj().T + d.sum() / POWER * np.eye(len(h)), np.diag(b)
            )


def contenders() -> dict[str, tuple[Callable[[Tensor], object], int | None, str]]:
    """Each with the most problems that it is given, and its device."""
    found = {
        "The default": (partial(wmmse, power=POWER), None, "cpu"),
        "The textbook": (partial(wmmse, power=POWER, init="matched"), None, "cpu"),
        "The same in `torch`": (partial(wmmse, power=POWER, init="matched", backend="torch"), PIECE, "cpu"),
        "NumPy loop": (numpy_loop, 50, "cpu"),
    }
    if importlib.util.find_spec("sionna"):
        from sionna.phy.mimo import rzf_precoding_matrix

        found["Sionna RZF"] = (lambda h: rzf_precoding_matrix(h, h.shape[1] / POWER), PIECE, "cpu")
    if torch.cuda.is_available():
        found |= {
            f"CUDA `{name}`": (partial(wmmse, power=POWER, backend=name), PIECE, "cuda") for name in ("auto", "torch")
        }
    return found


def microseconds(solve: Callable[[Tensor], object], h: Tensor) -> float:
    solve(h[:1])
    return seconds(partial(solve, h)) / len(h) * 1e6


def peak_memory_over_input(backend: str) -> float:
    h = channels(500_000, 4, 6)
    wmmse(h[:1], POWER, backend=backend)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    wmmse(h, POWER, iterations=2, backend=backend)
    return (
        (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
        * (1 if sys.platform == "darwin" else 1024)
        / h.nbytes
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="more sizes, single problems, and the peak memory")
    parser.add_argument("--baseline", metavar="SCRIPT", help=BASELINE_HELP)
    arguments = parser.parse_args()
    if arguments.all:  # before this process grows: a child inherits its peak
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for backend in ("fused", "torch"):
                ratio = pool.apply(peak_memory_over_input, [backend])
                print(f"{backend}: peak memory, results included, {ratio:.2f} times the input")
    with tempfile.TemporaryDirectory() as os.environ["ZOSGA_CACHE_DIR"]:
        racers, compile_seconds = contenders(), {}
        print_header("K, M", "Batch", *[f"{name} (µs)" for name in racers])
        for size in SIZES if arguments.all else [(4, 6)]:
            start = time.perf_counter()
            wmmse(channels(1, *size), POWER)
            compile_seconds[size] = round(time.perf_counter() - start, 1)
            for batch in (1, 2000) if arguments.all else (2000,):
                h = channels(batch, *size)
                times = [microseconds(solve, h[:most].to(device)) for solve, most, device in racers.values()]
                print_row(f"{size[0]}, {size[1]}", f"{batch:,}", *times)
        print(f"\nSeconds to compile: {compile_seconds}")
    if arguments.baseline:
        h = channels(2000, 4, 6)
        ratios = [
            run_baseline(arguments.baseline)["wmmse"] / microseconds(racers["The textbook"][0], h) for _ in range(5)
        ]
        print_ratios("wmmse", ratios)


if __name__ == "__main__":
    main()
