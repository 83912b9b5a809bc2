"""`zosga-precode`: WMMSE on the user's own channel file.

`sizes` gives the length of each axis after the batch, by its letter in --axes, such as {"k": 4, "m": 8}.
"""

import argparse
import math
import sys
from collections.abc import Sized
from functools import partial
from typing import Any

import numpy as np

import zosga_torch as zt  # torch loads only when a solver is first used, so --help does without it
from zosga_torch.checks import InputError
from zosga_torch.cli.errors import prepare_output, short_errors
from zosga_torch.cli.precode_arguments import check_options, has_axis, linear_values, parse_arguments
from zosga_torch.io.precoding_file import write_precoding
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


USUAL_SNR_DB = (-60, 80)
ENTRIES_AT_ONCE = 2**22


def _print_snr(h: np.ndarray, sizes: dict[str, int], power: float, noise: list[float]) -> None:
    """Print the mean SNR at the total `power`, by which the user can spot a wrong unit."""
    entries_per_user = math.prod(sizes.values()) // sizes["k"] // sizes.get("f", 1)
    h = h.reshape(-1, sizes["k"], entries_per_user)
    gains = h if "t" in sizes else np.square(abs(h), dtype=np.float64)  # power control already has gains
    is_reached = h.any(-1)
    unreached = int((~is_reached).sum())
    if unreached:
        print(
            f"warning: {unreached} of {is_reached.size} users, over all channels, have a channel of all zeros. "
            "They count with a rate of 0, and not in the SNR",
            file=sys.stderr,
        )
    if not is_reached.any():
        return
    snr = power * float((gains.mean(-1) / noise)[is_reached].mean())
    snr_db = 10 * math.log10(snr) if snr > 0 else -math.inf
    print(f"implied SNR {snr_db:.1f} dB (power x mean |h|^2 / noise)")
    if not USUAL_SNR_DB[0] <= snr_db <= USUAL_SNR_DB[1]:
        print("warning: that SNR is unusual; check the units of the power and the noise", file=sys.stderr)


def _linear_precoder_rates(h: np.ndarray, power: float, noise: list[float], weights: Any) -> dict[str, Any]:
    """Return the sum rates of each linear precoder, `[channels]`, by its name. H is `[..., K, M]`."""
    users, antennas = h.shape[-2:]
    flat = h.reshape(-1, users, antennas)
    count = min(len(flat), 1 + flat.size * users // ENTRIES_AT_ONCE)  # in chunks, to bound the memory
    chunks = np.array_split(flat, count)
    rates = {}
    for precoder in (zt.regularized_zero_forcing, zt.zero_forcing, zt.matched_filter):
        per_chunk = [zt.sum_rate(chunk, precoder(chunk, power, noise), noise, weights=weights) for chunk in chunks]
        rates[precoder.__name__] = np.concatenate(per_chunk)
    return rates


def _solver_name(sizes: dict[str, int]) -> str:
    """Return the name of the public function that solves channels with these axes."""
    if "t" in sizes:
        return "power_control"
    if "r" in sizes:
        return "wmmse_mimo"
    return "wmmse"


def _print_rates(sum_rates: dict[str, Any], is_weighted: bool, has_subcarriers: bool) -> None:
    print(f"mean {'weighted ' if is_weighted else ''}sum rate, bit/s/Hz")
    if has_subcarriers:
        print("  power and noise are those of the whole band, and a rate is the mean over the subcarriers")
    for name, rates in sum_rates.items():
        print(f"  {name:26}{rates.mean(dtype='float64'):.6g}")


def _precode(arguments: argparse.Namespace) -> None:
    """Read the channels, solve them, compare with the baselines, and write the solution."""
    powers = linear_values("power", arguments.power, arguments.power_dbm)
    noise = linear_values("noise", arguments.noise, arguments.noise_dbm)
    weights = arguments.weights
    check_options(arguments)
    h, sizes = read_channels(arguments)
    budgets, keywords = power_budgets(arguments, sizes)
    if len(powers) > 1:
        require_one_each("--power", powers, budgets, "transmitter(s)")
    if len(noise) > 1:
        require_one_each("--noise", noise, sizes["k"], "users")
    if weights:
        require_one_each("--weights", weights, sizes["k"], "users")
    total_power = sum(powers) * budgets / len(powers)  # a single value holds for each budget
    _print_snr(h, sizes, total_power, noise)

    solver = _solver_name(sizes)
    if solver == "wmmse_mimo":
        keywords["streams"] = arguments.streams
    power = powers if len(powers) > 1 else powers[0]
    solve = partial(getattr(zt, solver), power=power, noise=noise, weights=weights, **keywords)
    given = {key: getattr(arguments, key) for key in ("init", "iterations", "restarts", "shared_power")}
    options = {key: value for key, value in given.items() if value}
    solution = solve(h, **options)

    if solver == "wmmse" and not keywords:
        baselines = _linear_precoder_rates(h, powers[0], noise, weights)
    else:  # the linear precoders do not apply, so the baseline is the textbook's start
        name, start = ("full_power", "full") if solver == "power_control" else ("matched_filter", "matched")
        baselines = {name: solve(h, init=start, iterations=0).sum_rate}
    sum_rates = {"wmmse": solution.sum_rate}
    if arguments.shared_power:
        sum_rates["wmmse_with_equal_shares"] = solve(h, **options | {"shared_power": False}).sum_rate
    _print_rates(sum_rates | baselines, is_weighted=bool(weights), has_subcarriers="f" in sizes)

    if arguments.output:
        write_precoding(arguments.output, solver, vars(solution))
        name, values = next(iter(vars(solution).items()))  # the precoder, or the powers
        print(f"wrote {name} {list(values.shape)}, rates and sum_rate to {arguments.output}")


def main() -> None:
    arguments = parse_arguments()
    prepare_output()
    with short_errors():
        _precode(arguments)
