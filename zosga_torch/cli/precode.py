"""`zosga-precode`: WMMSE on the user's own channel file."""

import argparse
import math
import re
import sys
from pathlib import Path
from typing import Any

from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.cli.errors import prepare_output, short_errors

USUAL_SNR_DB = (-60, 80)
MOST_USERS = 1024
ENTRIES_AT_ONCE = 2**22


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


_numbers.__name__ = "number"  # argparse puts this in its error


def _parser() -> argparse.ArgumentParser:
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
        "--power", type=_numbers, metavar="P", help="the total transmit power, linear (watts, if mixed with dBm)"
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
        help="the array to read, such as H, s.H, 'H{2}' or RE+IM, if the file holds several",
    )
    add(
        "--axes",
        help="the stored order, in the letters b (batch), k (users), m (antennas) and p (real and imaginary parts), "
        "such as kmb. A repeated letter merges its axes, and axes of length 1 may be left out. Default: km or bkm",
    )
    add("--conjugate", action="store_true", help="the file follows y = h^H w")
    add("--weights", type=_numbers, metavar="A...", help="one weight for each user (default: all 1)")
    add("--iterations", type=int, default=20, metavar="N", help="WMMSE iterations (default: 20)")
    add(
        "--restarts",
        type=int,
        default=1,
        metavar="N",
        help="starts per channel, of which the best is kept (default: 1)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="write precoder [b,m,k], rates [b,k] and sum_rate [b] to this .npz or .mat",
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


def _linear(name: str, values: list[float] | None, dbm: list[float]) -> list[float]:
    for value in values or []:
        require_positive(f"--{name}", value)
    for value in dbm or []:
        require_number(f"--{name}-dbm", value, -300, 300)
    return values or [10 ** (value / 10 - 3) for value in dbm]


def _require_one_each(option: str, values: list[float], count: int, whom: str) -> None:
    if len(values) != count:
        raise InputError(f"{option} has {len(values)} values for {count} {whom}; give one for each, or check --axes")


def _check_output(arguments: argparse.Namespace) -> None:
    output = arguments.output
    if output.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"--output must end in .npz or .mat; got {output}")
    if not output.parent.is_dir():
        raise InputError(f"--output lies in {output.parent}, which is not a folder; create it first")
    if output.exists() and arguments.file.exists() and output.samefile(arguments.file):
        raise InputError("--output is the input file; choose another name")
    if output.exists() and not arguments.overwrite:
        raise InputError(f"{output} exists; choose another name, or pass --overwrite")


def _read_channels(arguments: argparse.Namespace) -> Any:
    from zosga_torch.storage.array_file import ArrayFile
    from zosga_torch.storage.axes import Axes

    with ArrayFile(arguments.file) as file:
        name = file.choose(arguments.variable, "--variable NAME")
        h, stored_shape, notes = file.read(name, Axes(arguments.axes, "km", "--axes "))
    for note in notes:
        print(note)
    *batch, users, antennas = h.shape
    kind, convention = "complex" if h.imag.any() else "real", "y = h^H w" if arguments.conjugate else "y = H w"
    print(
        f"read {name} {list(stored_shape)} as {math.prod(batch)} channel(s), K = {users} users, "
        f"M = {antennas} antennas, {kind}, {convention}"
    )
    if users > MOST_USERS:
        raise InputError(
            f"{users} users is past the limit of {MOST_USERS}; if that axis is the batch, say so with --axes"
        )
    return h.conj() if arguments.conjugate else h


def _precode(arguments: argparse.Namespace) -> None:
    power = _linear("power", arguments.power, arguments.power_dbm)
    noise = _linear("noise", arguments.noise, arguments.noise_dbm)
    require_count("--iterations", arguments.iterations)
    require_count("--restarts", arguments.restarts)
    if arguments.output:
        _check_output(arguments)
    h = _read_channels(arguments)
    weights = arguments.weights
    _require_one_each("--power", power, 1, "budget")
    if len(noise) > 1:
        _require_one_each("--noise", noise, h.shape[-2], "users")
    if weights:
        _require_one_each("--weights", weights, h.shape[-2], "users")

    import numpy as np

    import zosga_torch as zt
    from zosga_torch.storage.precoding_file import write_precoding

    snr = power[0] * float((np.square(abs(h), dtype=np.float64).mean(-1) / noise).mean())
    snr_db = 10 * math.log10(snr) if snr else -math.inf
    print(f"implied SNR {snr_db:.1f} dB (power x mean |h|^2 / noise)")
    if not USUAL_SNR_DB[0] <= snr_db <= USUAL_SNR_DB[1]:
        print("warning: that SNR is unusual; check the units of the power and the noise", file=sys.stderr)

    solution = zt.wmmse(
        h, power[0], noise, weights=weights, iterations=arguments.iterations, restarts=arguments.restarts
    )
    print(f"mean {'weighted ' if weights else ''}sum rate, bit/s/Hz")
    print(f"  {'wmmse':26}{solution.sum_rate.mean(dtype=np.float64):.6g}")
    flat = h.reshape(-1, *h.shape[-2:])
    pieces = np.array_split(flat, min(len(flat), 1 + flat.size * h.shape[-2] // ENTRIES_AT_ONCE))
    for precoder in (zt.regularized_zero_forcing, zt.zero_forcing, zt.matched_filter):
        rates = [zt.sum_rate(piece, precoder(piece, power[0], noise), noise, weights=weights) for piece in pieces]
        print(f"  {precoder.__name__:26}{np.concatenate(rates).mean(dtype=np.float64):.6g}")
    if arguments.output:
        write_precoding(arguments.output, solution.precoder, solution.rates, solution.sum_rate)
        print(f"wrote precoder {list(solution.precoder.shape)}, rates and sum_rate to {arguments.output}")


def main() -> None:
    arguments = _parser().parse_args(_gathered(sys.argv[1:]))
    prepare_output()
    with short_errors():
        _precode(arguments)
