"""Times PowerFit and fit_power_log. Run it with nothing else on the machine."""

import statistics
import sys
import time
from pathlib import Path

import numpy as np
from timing import print_header, print_row

from zosga_torch import PowerFit, fit_power_log

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from rigs import Rig  # type: ignore[import-not-found]

READINGS = 300


def milliseconds(elements: int, users: int = 1, **options: object) -> tuple[float, float, float]:
    """Return the median and the longest time of `ask` and `tell` together, and the megabytes of the state."""
    rig = Rig(users, elements, 2)
    optimiser = PowerFit(np.zeros(elements), levels=2, **options)
    times = []
    for _ in range(READINGS):
        began = time.perf_counter()
        setting = optimiser.ask()
        asked = time.perf_counter()
        reading = rig.read(setting)
        read = time.perf_counter()
        optimiser.tell(reading)
        times.append(1e3 * (time.perf_counter() - read + asked - began))
    return statistics.median(times), max(times), optimiser.state_dict()["root"].nbytes / 1e6


def main() -> None:
    milliseconds(8)
    print_header("`ask` and `tell`, 1 bit", "Median (ms)", "Longest (ms)", "State (MB)")
    for elements in (256, 1024, 4096):
        print_row(f"{elements:,} elements", *milliseconds(elements))
    print_row("256 elements, with `memory`", *milliseconds(256, memory=1024))
    print_row("256 elements, 4 users", *milliseconds(256, users=4, objective="max_min"))

    rig = Rig(1, 256, 2)
    settings = rig.rng.integers(2, size=(10_000, 256))
    print_header("`fit_power_log`, 10,000 rows of 256 elements", "Seconds")
    for name, shape in (("Without `shape`", None), ("With `shape`", (16, 16))):
        began = time.perf_counter()
        fit_power_log(settings, rig.read(settings), shape=shape, progress=False)
        print_row(name, time.perf_counter() - began)


if __name__ == "__main__":
    main()
