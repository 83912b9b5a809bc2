"""Checks the channels that the caller of an ask/tell optimiser has measured."""

import warnings

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_tensor
from zosga_torch.checks import InputError
from zosga_torch.precoding.inputs import as_channel

LEAST_DBM = -200
MOST_DBM = -20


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
