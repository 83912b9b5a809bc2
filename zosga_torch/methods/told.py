"""What the caller of an ask/tell optimiser gives: the problem to precode for, and the measured channels."""

import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, as_tensor, require_finite
from zosga_torch.backends import BACKENDS
from zosga_torch.checks import InputError, not_a_setting, require_choice, require_count
from zosga_torch.clock import Clock
from zosga_torch.methods.policy import State
from zosga_torch.objectives.choice import scorer_of
from zosga_torch.objectives.scorer import Downlink
from zosga_torch.precoding.api import as_serving, as_transmitters
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.inputs import as_channel
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.precoding.solution import Precoding

LEAST_DBM, MOST_DBM = -200, -20


def _wmmse_options(given: Mapping[str, Any], start: Tensor, check: bool) -> WmmseOptions:
    known = [field.name for field in fields(WmmseOptions)]
    for key in given.keys() - known:
        raise not_a_setting(f"wmmse.{key}", known)
    options = WmmseOptions(**given)
    options.check("wmmse.")
    if isinstance(options.init, str):
        return options
    init = as_complex("wmmse.init", options.init).detach().to(start.device)
    if check:
        require_finite("wmmse.init", init)
    return replace(options, init=init)


def _refuse_decibels(readings: Tensor) -> None:
    if readings.is_complex() or not (readings < 0).all():
        return
    doubt = (
        "the channels are all real and negative, like readings in dBm; give amplitudes, 10 ** ((dBm - 30) / 20), with "
        "align_phase=True. If they are amplitudes already, make them complex"
    )
    if ((readings >= LEAST_DBM) & (readings <= MOST_DBM)).all():
        raise InputError(doubt)
    warnings.warn(doubt, stacklevel=4)


def as_channels(
    channels: Array, asked: int, theta: Tensor, subcarriers: int | None, check: bool, is_first: bool
) -> Tensor:
    if isinstance(channels, list | tuple) and channels and isinstance(channels[0], Tensor):
        channels = torch.stack(list(channels))
    given = as_tensor("channels", channels)
    h = as_channel(given, check, "channels").detach().to(theta.device, theta.dtype.to_complex())
    expected = [asked, *theta.shape[:-1]]
    h = h[..., 0, :, :] if subcarriers == 1 and list(h.shape[:-2]) == [*expected, 1] else h
    expected += [subcarriers] if subcarriers and subcarriers > 1 else []
    if list(h.shape[:-2]) != expected:
        hint = ". Wideband channels need subcarriers=F" * (not subcarriers and list(h.shape[:-3]) == expected)
        raise InputError(f"channels must have shape {expected} + [users, antennas]; got {list(h.shape)}{hint}")
    if check and is_first:
        _refuse_decibels(given)
    return h


class Layout(NamedTuple):
    """The arguments of `Method` that say what a channel's axes are."""

    user_antennas: int
    streams: int | None
    transmitters: Any
    serving: Array
    subcarriers: int | None
    shared_power: bool


class Told:
    """The levels are read anew at each step, so they may change, in place too."""

    def __init__(
        self,
        start: Tensor,
        levels: dict[str, Array],
        layout: Layout,
        objective: Any,
        wmmse: Mapping[str, Any] | None,
        backend: str,
        check: bool,
    ) -> None:
        user_antennas, streams, transmitters, serving, self.subcarriers, shared_power = layout
        require_choice("backend", backend, BACKENDS)
        require_count("user_antennas", user_antennas)
        if streams is not None:
            require_count("streams", streams, most=user_antennas)
        if self.subcarriers is not None:
            require_count("subcarriers", self.subcarriers)
        elif shared_power:
            raise InputError("shared_power moves power between subcarriers; say how many with subcarriers=F")
        self.levels, self.objective, self.check, self._device = levels, objective, check, start.device
        downlink = Downlink(
            LinkBudget.of(1.0, 1.0, None, start.device),
            _wmmse_options(wmmse or {}, start, check),
            backend,
            int(user_antennas),
            int(streams or 0) * (user_antennas > 1),
            as_transmitters(transmitters, None),
            as_serving(serving, None, start.device),
            int(self.subcarriers or 1),
            bool(shared_power),
        )
        self.scorer, self._is_vetted = scorer_of(objective, downlink), not check

    def solve(self, h: Tensor, schedule: State, clock: Clock) -> tuple[Precoding, State]:
        """With the objective's new state. That is empty until the first channels show how many users there are."""
        budget = LinkBudget(*[level.detach() for level in LinkBudget.of(**self.levels, device=self._device)])
        scorer = self.scorer.on(self.scorer.downlink._replace(budget=budget))
        if self.check:
            budget.check()
        batch = scorer.downlink.batch_of(h)
        if scorer.batch(h) != h.shape[:-2]:
            raise InputError(f"power, noise, weights, serving and init must add no batch axes to theta's {list(batch)}")
        if not self._is_vetted:
            scorer.check(h, is_noisy=False)
            self._is_vetted = True
        if not schedule:
            return scorer.solve(h), schedule
        shape = (*batch, scorer.downlink.users(h.shape[-2]))
        if any(x.numel() and x.shape != shape for x in schedule.values()):
            raise InputError(
                "a fair objective follows each user's mean rate, so the number of users must stay the same"
            )
        schedule = {name: x if x.numel() else x.new_zeros(shape) for name, x in schedule.items()}
        precoding = scorer.scheduled(schedule).solve(h)
        precoding = precoding._replace(sum_rate=scorer.weighted(precoding.rates))
        return precoding, scorer.observe(schedule, clock, precoding.rates, precoding.sum_rate)[0]
