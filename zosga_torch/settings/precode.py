"""The precoding problem of a scenario, for channels that the caller gives."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, like
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.checks import InputError, not_a_setting
from zosga_torch.precoding.api import as_serving, solve
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.budget import LinkBudget, for_all_subcarriers
from zosga_torch.precoding.mimo import Mimo
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Solution
from zosga_torch.settings.source import Source

LEVELS, ALGORITHM, MANNER = (
    ("power", "noise", "weights"),
    [f.name for f in fields(WmmseOptions)],
    ("gradient", "backend", "check"),
)


def _serving(source: Source, given: Array, device: torch.device) -> Tensor | None:
    own = source.serving(FusedStreams(0, 0, 1, torch.float64, device, "torch"))
    if (serving := as_serving(given, None, device)) is not None:
        shape = (max(1, len(source.tree.get("access_points") or ()) * ("_target_" not in source.tree)), source.users)
        if serving.shape[-2:] != shape:
            raise InputError(
                f"serving must have shape [..., {shape[0]}, {shape[1]}] (access points, users); "
                f"got {list(serving.shape)}"
            )
        return source.by_budget(serving)
    if own is not None and source.tree["user_drop"]["count"] is not None:
        raise InputError(
            "dropped users are nearest to other access points in each simulation; pass serving=channel.serving, of "
            "the scenario.channel() that h comes from"
        )
    return None if own is None else source.by_budget(own[0])


def precode(source: Source, h: Array, options: dict[str, Any]) -> Solution:
    for key in options.keys() - set(known := [*LEVELS, *ALGORITHM, *MANNER, "serving"]):
        raise not_a_setting(key, known)
    channel = as_complex("h", h)
    is_wide = source.subcarriers > 1
    if channel.shape[-2 - is_wide :] != (own := (*[source.subcarriers] * is_wide, source.rows, source.columns)):
        raise InputError(f"h must have shape [..., {', '.join(map(str, own))}] for {source}; got {list(channel.shape)}")
    is_mimo, serving = source.user_antennas > 1, _serving(source, options.get("serving"), channel.device)
    power, noise, weights = (options.get(key, getattr(source, key)) for key in LEVELS)
    if is_wide:
        own_axes = int(bool(source.transmitters)), 1, 1
        power, noise, weights = map(for_all_subcarriers, LinkBudget.of(power, noise, weights, channel.device), own_axes)
        serving = for_all_subcarriers(serving, 2)
    precoder, rates, sum_rate, iterations = solve(
        Mimo if is_mimo else Beams,
        channel.unflatten(-2, (source.users, -1)) if is_mimo else channel,
        (power, noise, weights),
        WmmseOptions(**{key: options[key] for key in ALGORITHM if key in options}),
        **{key: options[key] for key in MANNER if key in options},
        transmitters=source.transmitters or None,
        serving=serving,
        streams=source.streams,
        by_antenna=serving is not None,
        shared_power=source.shared_power and is_wide,
    )
    rates, sum_rate = (rates.mean(-2), sum_rate.mean(-1)) if is_wide else (rates, sum_rate)
    return Solution(*[like(h, field) for field in (precoder, rates, sum_rate, iterations)])
