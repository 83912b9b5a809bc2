"""The precoding problem of a scenario, for channels that the caller gives."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, like
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError, not_a_setting
from zosga_torch.precoding.api import as_serving, solve
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.precoding.mimo import Mimo
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Solution
from zosga_torch.scenario.source import Source

WMMSE_OPTIONS = [field.name for field in fields(WmmseOptions)]
CALL_OPTIONS = ("gradient", "backend", "check")


def _serving(source: Source, given: Array, device: torch.device) -> Tensor | None:
    """Return the mask of who serves whom as the solver takes it: the caller's, or else the scenario's."""
    serving = as_serving(given, None, device)
    if serving is not None:
        is_users_model = "_target_" in source.tree
        access_points = 1 if is_users_model else max(1, len(source.tree.get("access_points") or ()))
        if serving.shape[-2:] != (access_points, source.users):
            raise InputError(
                f"serving must have shape [..., {access_points}, {source.users}] (access points, users); "
                f"got {list(serving.shape)}"
            )
        return source.by_budget(serving)
    own = source.serving(Streams(0, 0, 1, torch.float64, device, "torch"))
    if own is None:
        return None
    if source.tree["user_drop"]["count"] is not None:
        raise InputError(
            "dropped users are nearest to other access points in each simulation; pass serving=channel.serving, of "
            "the scenario.channel() that h comes from"
        )
    return source.by_budget(own[0])


def precode(source: Source, h: Array, options: dict[str, Any]) -> Solution:
    """Carry out `Scenario.precode`."""
    known = [*LinkBudget._fields, *WMMSE_OPTIONS, *CALL_OPTIONS, "serving"]
    for key in options:
        if key not in known:
            raise not_a_setting(key, known)
    channel = as_complex("h", h)
    is_wideband = source.subcarriers > 1
    shape = (source.subcarriers, source.rows, source.columns) if is_wideband else (source.rows, source.columns)
    if channel.shape[-len(shape) :] != shape:
        lengths = ", ".join(map(str, shape))
        raise InputError(f"h must have shape [..., {lengths}] for {source}; got {list(channel.shape)}")

    power, noise, weights = (options.get(key, getattr(source, key)) for key in LinkBudget._fields)
    downlink = source.downlink(Streams(0, 0, 1, torch.float64, channel.device, "torch"))
    downlink = downlink._replace(budget=LinkBudget.of(power, noise, weights, channel.device))
    serving = downlink.for_subcarriers(_serving(source, options.get("serving"), channel.device), 2)
    precoder, rates, sum_rate, iterations = solve(
        Mimo if source.user_antennas > 1 else Beams,
        downlink.by_user(channel),
        *downlink.band_budget,
        {key: options[key] for key in WMMSE_OPTIONS if key in options},
        **{key: options[key] for key in CALL_OPTIONS if key in options},
        transmitters=source.transmitters or None,
        serving=serving,
        streams=source.streams,
        by_antenna=serving is not None,
        shared_power=downlink.moves_power,
    )
    if is_wideband:
        rates = rates.mean(-2)
        sum_rate = sum_rate.mean(-1)
    return Solution(*[like(h, field) for field in (precoder, rates, sum_rate, iterations)])
