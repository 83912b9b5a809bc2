"""`zosga-precode`: WMMSE on the user's own channel file."""

import argparse
import math
import sys
from functools import partial
from typing import Any

import numpy as np

import zosga_torch as zt  # torch loads only when a solver is first used, so --help does without it
from zosga_torch.cli.errors import prepare_output, short_errors
from zosga_torch.cli.precode_arguments import check_options, linear_values, parse_arguments
from zosga_torch.cli.precode_inputs import power_budgets, read_channels, require_one_each
from zosga_torch.io.precoding_file import write_precoding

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
