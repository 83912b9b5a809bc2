"""The command line of `zosga-precode`."""

import argparse
import re
import sys
from pathlib import Path

from zosga_torch.precoding.options import POWER_ITERATIONS, POWER_STARTS, STARTS, WmmseOptions


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


_numbers.__name__ = "number"  # argparse puts this in its error


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zosga-precode",
        description="Solve WMMSE for every channel in a file, and compare it with the linear precoders. "
        "The convention is y = H W x + n, with one row of H for each user.",
        epilog="Example: zosga-precode channels.mat --power-dbm 30 --noise-dbm -90 --axes mkb --conjugate -o w.mat",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help=".npy, .npz, .mat, .h5, .pt or a text table, of at most 2 GiB")
    power = parser.add_mutually_exclusive_group(required=True)
    power.add_argument(
        "--power",
        type=_numbers,
        metavar="P...",
        help="the transmit power, linear (watts, if mixed with dBm): one value, or one for each transmitter",
    )
    power.add_argument("--power-dbm", type=_numbers, metavar="DBM", help="the same in dBm")
    noise = parser.add_mutually_exclusive_group(required=True)
    noise.add_argument(
        "--noise",
        type=_numbers,
        metavar="N...",
        help="noise power, in the unit of --power: one value, or one for each user",
    )
    noise.add_argument("--noise-dbm", type=_numbers, metavar="DBM...", help="the same in dBm")
    add(
        "--variable",
        metavar="NAME",
        help="the array to read, such as H, s.H, 'H{2}' or RE+IM, if the file holds several; "
        "h1,h2 stacks arrays along a new first axis",
    )
    add(
        "--axes",
        help="the stored order, in the letters b (batch), f (subcarriers), k (users), m (antennas), "
        "r (a user's antennas) and p "
        "(real and imaginary parts), such as kmb. A repeated letter merges its axes, and "
        "axes of length 1 may be left out. Default: km or bkm",
    )
    add("--conjugate", action="store_true", help="the file follows y = h^H w")
    add("--weights", type=_numbers, metavar="A...", help="one weight for each user (default: all 1)")
    add("--streams", type=int, metavar="N", help="per user, where --axes has r (default: as many as there can be)")
    add(
        "--transmitters",
        metavar="T,...",
        help="for several budgets: each antenna's, from 0, such as 0,0,1,1; or each, for a limit per antenna",
    )
    add(
        "--serving",
        metavar="T,...",
        help="for each user, the transmitters that may serve it, such as 0,0,1,0+1 (default: all)",
    )
    add("--shared-power", action="store_true", help="move power between subcarriers (default: equal shares)")
    add(
        "--power-control",
        choices=("gains", "amplitudes"),
        help="choose scalar powers for a square array of power gains |h|^2, or of amplitudes h. Its axes are k "
        "(receivers) and t (transmitters)",
    )
    add(
        "--init",
        choices=sorted({*STARTS, *POWER_STARTS}),
        help="the start; best gives the highest rate (default: the textbook's)",
    )
    add(
        "--iterations",
        type=int,
        metavar="N",
        help=f"default: {WmmseOptions.iterations}, or {POWER_ITERATIONS} for power control",
    )
    add(
        "--restarts",
        type=int,
        default=WmmseOptions.restarts,
        metavar="N",
        help="starts per channel, of which the best is kept (default: %(default)s)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="write the precoder or the powers, rates [b,k] and sum_rate [b] to this .npz or .mat",
    )
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    return parser


def _gathered(arguments: list[str]) -> list[str]:
    """Joins the numbers after an option to it. argparse would take -1e2 for an option, and FILE for one more number."""
    gathered: list[str] = []
    for argument in arguments:
        option, _, values = (gathered or [""])[-1].partition("=")
        if re.match(r"--(pow|noi|wei)", option) and re.fullmatch(r"(-?[\d.]+(e[+-]?\d+)?,?)+", argument, re.I):
            gathered[-1] = f"{option}={values + ',' if values else ''}{argument.rstrip(',')}"
        else:
            gathered.append(argument)
    return gathered


def parse_arguments() -> argparse.Namespace:
    return _make_parser().parse_args(_gathered(sys.argv[1:]))
