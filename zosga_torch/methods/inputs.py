"""Checks what the caller of an ask/tell optimiser gives: the problem to precode for, and the measured channels."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_tensor, require_finite
from zosga_torch.backends import BACKENDS
from zosga_torch.checks import InputError, not_a_setting, require_choice, require_count
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.precoding.api import as_serving, as_transmitters
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.inputs import as_channel
from zosga_torch.precoding.options import WmmseOptions

LEAST_DBM = -200
MOST_DBM = -20


def _wmmse_options(
    given: Mapping[str, Any], owners: tuple[int, ...], device: torch.device, check: bool
) -> WmmseOptions:
    known = [field.name for field in fields(WmmseOptions)]
    for key in given:
        if key not in known:
            raise not_a_setting(f"wmmse.{key}", known)
    options = WmmseOptions.of(owners, **given)
    options.check("wmmse.")
    if isinstance(options.init, str):
        return options
    init = as_complex("wmmse.init", options.init).detach().to(device)
    if check:
        require_finite("wmmse.init", init)
    return replace(options, init=init)


def as_downlink(
    *,
    user_antennas: int,
    streams: int | None,
    transmitters: Sequence[int] | None,
    serving: Array,
    subcarriers: int | None,
    shared_power: bool,
    wmmse: Mapping[str, Any] | None,
    backend: str,
    device: torch.device,
    check: bool,
) -> Downlink:
    """Return the problem that these arguments of `Method` describe. Its budget is filled in at each step."""
    require_choice("backend", backend, BACKENDS)
    require_count("user_antennas", user_antennas)
    if streams is not None:
        require_count("streams", streams, most=user_antennas)
    if subcarriers is not None:
        require_count("subcarriers", subcarriers)
    elif shared_power:
        raise InputError("shared_power moves power between subcarriers; say how many with subcarriers=N_f")
    owners = as_transmitters(transmitters, None)
    return Downlink(
        budget=LinkBudget.of(1.0, 1.0, None, device),
        options=_wmmse_options(wmmse or {}, owners, device, check),
        backend=backend,
        user_antennas=int(user_antennas),
        streams=int(streams or 0) if user_antennas > 1 else 0,
        transmitters=owners,
        serving=as_serving(serving, None, device),
        subcarriers=int(subcarriers or 1),
        shared_power=bool(shared_power),
    )


def _refuse_decibels(readings: Tensor) -> None:
    if readings.is_complex() or not (readings < 0).all():
        return
    message = (
        "the channels are all real and negative, like readings in dBm; give amplitudes, 10 ** ((dBm - 30) / 20), with "
        "align_phase=True. If they are amplitudes already, make them complex"
    )
    if ((readings >= LEAST_DBM) & (readings <= MOST_DBM)).all():
        raise InputError(message)
    warnings.warn(message, stacklevel=4)


def as_channels(
    channels: Array, asked: int, theta: Tensor, subcarriers: int | None, check: bool, is_first: bool
) -> Tensor:
    """Return the measured channels `[asked, ..., rows, columns]`, in θ's precision and on its device."""
    if isinstance(channels, list | tuple) and channels and isinstance(channels[0], Tensor):
        channels = torch.stack(list(channels))
    given = as_tensor("channels", channels)
    h = as_channel(given, check, "channels").detach().to(theta.device, theta.dtype.to_complex())
    expected = [asked, *theta.shape[:-1]]
    if subcarriers == 1 and list(h.shape[:-2]) == [*expected, 1]:
        h = h[..., 0, :, :]
    if subcarriers and subcarriers > 1:
        expected.append(subcarriers)
    if list(h.shape[:-2]) != expected:
        message = f"channels must have shape {expected} + [users, antennas]; got {list(h.shape)}"
        if not subcarriers and list(h.shape[:-3]) == expected:
            message += ". Wideband channels need subcarriers=N_f"
        raise InputError(message)
    if check and is_first:
        _refuse_decibels(given)
    return h
