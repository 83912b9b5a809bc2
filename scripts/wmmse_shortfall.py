"""Prints how far each solver's default falls short of its best start after 1000 iterations, at worst."""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import torch
from timing import print_header, print_row
from torch import Tensor

from zosga_torch import power_control, wmmse, wmmse_mimo

SIZES = [(4, 4), (4, 6), (8, 4), (8, 8), (8, 16)]
SNRS_DB = (0, 10, 20, 30, 40)
CHANNELS = 256


def rayleigh(users: int, *shape: int) -> tuple[Tensor, Tensor]:
    """Return channels `[cases, CHANNELS, K, ...]` and their weights. Unequal users span 20 dB, and weights 1 to 4."""
    h = torch.randn(CHANNELS, users, *shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(1))
    equal = torch.ones(users)
    cases = list(
        itertools.product(SNRS_DB, (0 * equal, torch.linspace(0, -20, users)), (equal, torch.linspace(0.5, 2, users)))
    )
    gains = torch.stack([10 ** ((snr_db + gains_db) / 20) for snr_db, gains_db, _ in cases])
    weights = torch.stack([weights for _, _, weights in cases])
    return h * gains.view(-1, 1, users, *[1] * len(shape)), weights[:, None]


def solvers(users: int, antennas: int) -> dict[str, Callable[..., Any]]:
    h, weights = rayleigh(users, antennas)
    mimo, _ = rayleigh(users, 2, antennas)
    bands = rayleigh(users, 4, antennas)[0].transpose(2, 3)
    gains = rayleigh(users, users)[0].abs().square()
    two = {"weights": weights, "transmitters": [2 * m // antennas for m in range(antennas)]}
    cells = two | {"serving": torch.arange(users) % 2 == torch.arange(2)[:, None]}
    return {
        "`wmmse`": lambda **o: wmmse(h, 1.0, weights=weights, **o),
        "A limit for each antenna": lambda **o: wmmse(
            h, 1 / antennas, weights=weights, transmitters=range(antennas), **o
        ),
        "Two access points": lambda **o: wmmse(h, [0.3, 0.7], **two, **o),
        "Two cells": lambda **o: wmmse(h, 0.5, **cells, **o),
        "Four subcarriers on one budget": lambda **o: wmmse(
            bands, 1.0, weights=weights[:, None], shared_power=True, **o
        ),
        "`wmmse_mimo`, two antennas each": lambda **o: wmmse_mimo(mimo, 1.0, weights=weights, **o),
        "The same, with one stream": lambda **o: wmmse_mimo(mimo, 1.0, weights=weights, streams=1, **o),
        "`power_control`, K links": lambda **o: power_control(gains, 1.0, weights=weights, **o),
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    by_size = [solvers(*size) for size in SIZES]
    print_header("Per cent short: the default / the textbook", *[f"{users} × {antennas}" for users, antennas in SIZES])
    for name in by_size[0]:
        textbook = {"init": "full" if "power_control" in name else "matched"}
        cells = []
        for of_size in by_size:
            starts = ({"init": "best", "iterations": 1000}, {}, textbook)
            best, *others = (of_size[name](**start).sum_rate.flatten(1).mean(1) for start in starts)
            cells.append(" / ".join(f"{100 * (1 - rates / best).max():.1f}" for rates in others))
        print_row(name, *cells)


if __name__ == "__main__":
    main()
