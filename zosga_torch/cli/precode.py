"""`zosga-precode`: WMMSE on the user's own channel file."""

import argparse
import math
import sys
from collections.abc import Sized
from functools import partial
from typing import Any

from zosga_torch.checks import InputError, require_count, require_number, require_positive
from zosga_torch.cli.errors import prepare_output, short_errors
from zosga_torch.cli.precode_arguments import parse_arguments

USUAL_SNR_DB = (-60, 80)
MOST_USERS = 1024
ENTRIES_AT_ONCE = 2**22
SIZE_NAMES = {"f": "subcarriers", "k": "users", "r": "antennas each", "m": "antennas", "t": "transmitters"}


def _linear(name: str, values: list[float] | None, dbm: list[float]) -> list[float]:
    for value in values or []:
        require_positive(f"--{name}", value)
    for value in dbm or []:
        require_number(f"--{name}-dbm", value, -300, 300)
    return values or [10 ** (value / 10 - 3) for value in dbm]


def _require_one_each(option: str, values: Sized, count: int, whom: str) -> None:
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


def _has_axis(arguments: argparse.Namespace, letter: str) -> bool:
    return letter in (arguments.axes or "").lower()


def _read_channels(arguments: argparse.Namespace) -> Any:
    from zosga_torch.storage.array_file import ArrayFile
    from zosga_torch.storage.axes import Axes

    own_axes = "kt" if arguments.power_control else "krm" if _has_axis(arguments, "r") else "km"
    own_axes = "f" * _has_axis(arguments, "f") + own_axes
    with ArrayFile(arguments.file) as file:
        name = file.choose(arguments.variable, "--variable NAME")
        h, stored_shape, notes = file.read(name, Axes(arguments.axes, own_axes, "--axes "))
    sizes = dict(zip(own_axes, h.shape[-len(own_axes) :], strict=True))
    described = [f"{letter.upper()} = {length} {SIZE_NAMES[letter]}" for letter, length in sizes.items()]
    convention = arguments.power_control or ("y = h^H w" if arguments.conjugate else "y = H w")
    count, kind = math.prod(h.shape[: -len(own_axes)]), "complex" if h.imag.any() else "real"
    print(
        *notes,
        f"read {name} {list(stored_shape)} as {count} channel(s), {', '.join(described)}, {kind}, {convention}",
        sep="\n",
    )
    if sizes["k"] > MOST_USERS:
        raise InputError(
            f"{sizes['k']} users is past the limit of {MOST_USERS}; if that axis is the batch, say so with --axes"
        )
    if arguments.power_control == "gains" and kind == "complex":
        raise InputError(f"{name} is complex, so it holds no power gains; say --power-control amplitudes")
    if arguments.power_control:
        h = h.real if arguments.power_control == "gains" else abs(h) ** 2
    return (h.conj() if arguments.conjugate else h), sizes


def _indices(option: str, text: str, separator: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(separator)):
        raise InputError(f"{option} takes transmitters' numbers from 0, such as 0,0,1,1; got {text!r}")
    return [int(part) for part in text.split(separator)]


def _budgets(arguments: argparse.Namespace, sizes: dict[str, int]) -> tuple[int, dict[str, Any]]:
    """Their number, and the solver's keywords for them."""
    if arguments.power_control:
        return sizes["t"], {}
    if arguments.transmitters is None:
        return 1, {}
    owners = (
        [*range(sizes["m"])]
        if arguments.transmitters == "each"
        else _indices("--transmitters", arguments.transmitters, ",")
    )
    _require_one_each("--transmitters", owners, sizes["m"], "antennas")
    if len(set(owners)) <= max(owners):
        raise InputError(f"--transmitters must number the budgets from 0 without a gap; got {arguments.transmitters}")
    if arguments.serving is None:
        return max(owners) + 1, {"transmitters": owners}
    servers = [_indices("--serving", text, "+") for text in arguments.serving.split(",")]
    _require_one_each("--serving", servers, sizes["k"], "users")
    if (highest := max(map(max, servers))) > max(owners):
        raise InputError(f"--serving names transmitter {highest}, and they count from 0 to {max(owners)}")
    return max(owners) + 1, {
        "transmitters": owners,
        "serving": [[t in own for own in servers] for t in range(max(owners) + 1)],
    }


def _check_options(arguments: argparse.Namespace) -> None:
    require_count("--restarts", arguments.restarts)
    if arguments.iterations is not None:
        require_count("--iterations", arguments.iterations)
    if arguments.streams is not None and not _has_axis(arguments, "r"):
        raise InputError("--streams is for users with several antennas; name that axis r in --axes")
    if arguments.shared_power and (arguments.power_control or not _has_axis(arguments, "f")):
        raise InputError("--shared-power moves the power of beams between subcarriers; name that axis f in --axes")
    if arguments.serving and not arguments.transmitters:
        raise InputError("--serving needs --transmitters")
    if arguments.power_control and arguments.transmitters:
        raise InputError("--power-control has one antenna for each transmitter; leave out --transmitters")
    if arguments.output:
        _check_output(arguments)


def _print_snr(h: Any, sizes: dict[str, int], power: float, noise: list[float]) -> None:
    import numpy as np

    gains = (h if "t" in sizes else np.square(abs(h), dtype=np.float64)).reshape(
        -1, sizes["k"], math.prod(sizes.values()) // sizes["k"] // sizes.get("f", 1)
    )
    is_reached = h.reshape(gains.shape).any(-1)
    if silent := int((~is_reached).sum()):
        print(
            f"warning: {silent} of {is_reached.size} users, over all channels, have a channel of all zeros. They count "
            "with a rate of 0, and not in the SNR",
            file=sys.stderr,
        )
    if not is_reached.any():
        return
    snr = power * float((gains.mean(-1) / noise)[is_reached].mean())
    snr_db = 10 * math.log10(snr) if snr > 0 else -math.inf
    print(f"implied SNR {snr_db:.1f} dB (power x mean |h|^2 / noise)")
    if not USUAL_SNR_DB[0] <= snr_db <= USUAL_SNR_DB[1]:
        print("warning: that SNR is unusual; check the units of the power and the noise", file=sys.stderr)


def _linear_rates(h: Any, power: float, noise: list[float], weights: Any) -> dict[str, Any]:
    import numpy as np

    import zosga_torch as zt

    flat = h.reshape(-1, *h.shape[-2:])
    pieces = np.array_split(flat, min(len(flat), 1 + flat.size * h.shape[-2] // ENTRIES_AT_ONCE))
    return {
        precoder.__name__: np.concatenate(
            [zt.sum_rate(x, precoder(x, power, noise), noise, weights=weights) for x in pieces]
        )
        for precoder in (zt.regularized_zero_forcing, zt.zero_forcing, zt.matched_filter)
    }


def _precode(arguments: argparse.Namespace) -> None:
    powers = _linear("power", arguments.power, arguments.power_dbm)
    noise, weights = _linear("noise", arguments.noise, arguments.noise_dbm), arguments.weights
    _check_options(arguments)
    h, sizes = _read_channels(arguments)
    budgets, keywords = _budgets(arguments, sizes)
    if len(powers) > 1:
        _require_one_each("--power", powers, budgets, "transmitter(s)")
    if len(noise) > 1:
        _require_one_each("--noise", noise, sizes["k"], "users")
    if weights:
        _require_one_each("--weights", weights, sizes["k"], "users")

    import zosga_torch as zt
    from zosga_torch.storage.precoding_file import write_precoding

    _print_snr(h, sizes, sum(powers) * budgets / len(powers), noise)
    solver = "power_control" if "t" in sizes else "wmmse_mimo" if "r" in sizes else "wmmse"
    power, keywords = (
        powers if len(powers) > 1 else powers[0],
        keywords | ({"streams": arguments.streams} if "r" in sizes else {}),
    )
    solve = partial(getattr(zt, solver), h, power, noise, weights=weights, **keywords)
    options = ("init", "iterations", "restarts", "shared_power")
    solution = solve(**{key: value for key in options if (value := getattr(arguments, key))})
    if solver == "wmmse" and not keywords:
        baselines = _linear_rates(h, powers[0], noise, weights)
    else:
        baselines = {"full_power" if "t" in sizes else "matched_filter": solve(iterations=0).sum_rate}
    if arguments.shared_power:
        equal_shares = solve(**{key: value for key in options[:-1] if (value := getattr(arguments, key))})
        baselines = {"wmmse_with_equal_shares": equal_shares.sum_rate} | baselines
    print(f"mean {'weighted ' if weights else ''}sum rate, bit/s/Hz")
    if "f" in sizes:
        print("  power and noise are those of the whole band, and a rate is the mean over the subcarriers")
    for name, rates in {"wmmse": solution.sum_rate, **baselines}.items():
        print(f"  {name:26}{rates.mean(dtype='float64'):.6g}")
    if arguments.output:
        write_precoding(arguments.output, solver, vars(solution))
        name, values = next(iter(vars(solution).items()))
        print(f"wrote {name} {list(values.shape)}, rates and sum_rate to {arguments.output}")


def main() -> None:
    arguments = parse_arguments()
    prepare_output()
    with short_errors():
        _precode(arguments)
