"""The inputs of `zosga-precode`: the file's channels, and the options that must fit their sizes.

`sizes` gives the length of each axis after the batch, by its letter in --axes, such as {"k": 4, "m": 8}.
"""

import argparse
import math
from collections.abc import Sized
from typing import Any

import numpy as np

from zosga_torch.checks import InputError
from zosga_torch.cli.precode_arguments import has_axis
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.readers.axes import REAL, Axes

MOST_USERS = 1024
SIZE_NAMES = {"f": "subcarriers", "k": "users", "r": "antennas each", "m": "antennas", "t": "transmitters"}


def require_one_each(option: str, values: Sized, count: int, whom: str) -> None:
    if len(values) != count:
        raise InputError(f"{option} has {len(values)} values for {count} {whom}; give one for each, or check --axes")


def _channel_axes(arguments: argparse.Namespace) -> str:
    """Return the letters of one channel's axes, in the order that the solver takes."""
    if arguments.power_control:
        letters = "kt"
    elif has_axis(arguments, "r"):
        letters = "krm"
    else:
        letters = "km"
    return f"f{letters}" if has_axis(arguments, "f") else letters


def read_channels(arguments: argparse.Namespace) -> tuple[np.ndarray, dict[str, int]]:
    """Return the channels, `[batch..., *sizes]`, and `sizes`, and print how they were read.

    They follow y = H w, or are power gains for power control.
    """
    letters = _channel_axes(arguments)
    file = ArrayFile(arguments.file)
    name = file.choose(arguments.variable, "--variable NAME")
    may_be_real = arguments.power_control and np.isrealobj(file.load(name).array) and not has_axis(arguments, "p")
    h, stored = file.read(
        name, Axes(arguments.axes, letters, "--axes ", arguments.parts or (REAL if may_be_real else None))
    )
    sizes = dict(zip(letters, h.shape[-len(letters) :], strict=True))

    count = math.prod(h.shape[: -len(letters)])
    described = [f"{letter.upper()} = {length} {SIZE_NAMES[letter]}" for letter, length in sizes.items()]
    kind = "complex" if h.imag.any() else "real"
    convention = arguments.power_control or ("y = h^H w" if arguments.conjugate else "y = H w")
    for note in stored.notes:
        print(note)
    print(f"read {name} {list(stored.array.shape)} as {count} channel(s), {', '.join(described)}, {kind}, {convention}")

    if sizes["k"] > MOST_USERS:
        raise InputError(
            f"{sizes['k']} users is past the limit of {MOST_USERS}; if that axis is the batch, say so with --axes"
        )
    if arguments.power_control == "gains":
        if kind == "complex":
            raise InputError(f"{name} is complex, so it holds no power gains; say --power-control amplitudes")
        h = h.real
    elif arguments.power_control == "amplitudes":
        h = abs(h) ** 2
    if arguments.conjugate:
        h = h.conj()
    return h, sizes


def _indices(option: str, text: str, separator: str) -> list[int]:
    parts = text.split(separator)
    if not all(part.strip().isdecimal() for part in parts):
        raise InputError(f"{option} takes transmitters' numbers from 0, such as 0,0,1,1; got {text!r}")
    return [int(part) for part in parts]


def power_budgets(arguments: argparse.Namespace, sizes: dict[str, int]) -> tuple[int, dict[str, Any]]:
    """Return the number of power budgets, and the solver's keywords `transmitters` and `serving`, where given."""
    if arguments.power_control:
        return sizes["t"], {}
    if arguments.transmitters is None:
        return 1, {}

    if arguments.transmitters == "each":
        transmitters = list(range(sizes["m"]))
    else:
        transmitters = _indices("--transmitters", arguments.transmitters, ",")
    require_one_each("--transmitters", transmitters, sizes["m"], "antennas")
    count = max(transmitters) + 1
    if len(set(transmitters)) < count:
        raise InputError(f"--transmitters must number the budgets from 0 without a gap; got {arguments.transmitters}")
    if arguments.serving is None:
        return count, {"transmitters": transmitters}

    servers_by_user = [_indices("--serving", text, "+") for text in arguments.serving.split(",")]
    require_one_each("--serving", servers_by_user, sizes["k"], "users")
    highest = max(max(servers) for servers in servers_by_user)
    if highest >= count:
        raise InputError(f"--serving names transmitter {highest}, and they count from 0 to {count - 1}")
    serving = []  # [transmitters, users]
    for transmitter in range(count):
        serving.append([transmitter in servers for servers in servers_by_user])
    return count, {"transmitters": transmitters, "serving": serving}
