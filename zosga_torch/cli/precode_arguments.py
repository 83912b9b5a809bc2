"""The command line of `zosga-precode`, and the checks that need no file."""

import argparse
import re
import sys
from pathlib import Path

from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.precoding.options import POWER_CONTROL_ITERATIONS, POWER_CONTROL_STARTS, STARTS, WmmseOptions
from zosga_torch.readers.axes import PARTS, REAL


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
        "(the two parts of a complex number), such as kmb. A repeated letter merges its axes, and "
        "axes of length 1 may be left out. 'bk(pm)' splits an axis into halves, and 'bk(mp)' into alternating "
        "entries. Default: km or bkm",
    )
    add("--parts", choices=(*PARTS, REAL), help="what the numbers along p are (default: real_imag), or real for none")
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
        choices=sorted({*STARTS, *POWER_CONTROL_STARTS}),
        help="the start; matched, or full for power control, is the textbook's (default: auto)",
    )
    add(
        "--iterations",
        type=int,
        metavar="N",
        help=f"default: {WmmseOptions.iterations} for one or two budgets; {POWER_CONTROL_ITERATIONS} for power control",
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


def _with_numbers_joined(arguments: list[str]) -> list[str]:
    """Join the numbers after --power, --noise and --weights to their option: `--noise 1 2` becomes `--noise=1,2`.

    argparse would take -1e2 for an option, and FILE for one more number.
    """
    joined: list[str] = []
    for argument in arguments:
        previous = joined[-1] if joined else ""
        option, _, values = previous.partition("=")
        takes_numbers = option.startswith(("--pow", "--noi", "--wei"))  # argparse allows abbreviations
        if takes_numbers and re.fullmatch(r"(-?[\d.]+(e[+-]?\d+)?,?)+", argument, re.I):
            if values:
                values += ","
            joined[-1] = f"{option}={values}{argument.rstrip(',')}"
        else:
            joined.append(argument)
    return joined


def parse_arguments() -> argparse.Namespace:
    return _make_parser().parse_args(_with_numbers_joined(sys.argv[1:]))


def linear_values(name: str, values: list[float] | None, dbm: list[float]) -> list[float]:
    """Return the values of `--NAME`, or else those of `--NAME-dbm` in watts."""
    for value in values or []:
        require_positive(f"--{name}", value)
    for value in dbm or []:
        require_number(f"--{name}-dbm", value, -300, 300)
    return values or [10 ** (value / 10 - 3) for value in dbm]


def has_axis(arguments: argparse.Namespace, letter: str) -> bool:
    """Return whether --axes names this letter."""
    return letter in (arguments.axes or "").lower()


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


def check_options(arguments: argparse.Namespace) -> None:
    """Refuse options that contradict each other, before the file is read."""
    require_count("--restarts", arguments.restarts)
    if arguments.iterations is not None:
        require_count("--iterations", arguments.iterations)
    if arguments.streams is not None and not has_axis(arguments, "r"):
        raise InputError("--streams is for users with several antennas; name that axis r in --axes")
    if arguments.shared_power and (arguments.power_control or not has_axis(arguments, "f")):
        raise InputError("--shared-power moves the power of beams between subcarriers; name that axis f in --axes")
    if arguments.serving and not arguments.transmitters:
        raise InputError("--serving needs --transmitters")
    if arguments.power_control and arguments.transmitters:
        raise InputError("--power-control has one antenna for each transmitter; leave out --transmitters")
    if arguments.output:
        _check_output(arguments)
