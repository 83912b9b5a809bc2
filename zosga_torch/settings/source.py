"""What every kind of scenario comes to: its sizes, its levels, and a channel for any batch of simulations."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel, Traits
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.geometry import from_dbm, subcarrier_offsets
from zosga_torch.channel.links import entries_of
from zosga_torch.channel.recorded import RecordedLinks
from zosga_torch.checks import (
    MOST_DECIBELS,
    InputError,
    require_choice,
    require_count,
    require_number,
    require_positive,
)
from zosga_torch.objectives.scorer import Downlink
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.settings.keys import Tree
from zosga_torch.settings.schema import SharedSettings
from zosga_torch.surface.circuit import Site

MOST_USER_ANTENNAS, MOST_SUBCARRIERS = 64, 2**14


def for_each_user(key: str, value: Any, users: int, in_turn: bool, what: str = "number") -> list[Any]:
    """Dropped users take a list's values `in_turn`, so that their number can be swept."""
    values = value if isinstance(value, list) else [value] * users
    if not values or (len(values) != users and not in_turn):
        raise InputError(f"{key} has {len(values)} values for {users} users; give one {what}, or one for each user")
    return [values[k % len(values)] for k in range(max(users, len(values)))]


def per_user(key: str, value: Any, users: int, least: float, most: float, in_turn: bool = False) -> list[float]:
    for number in (values := for_each_user(key, value, users, in_turn)):
        require_number(key, number, least, most)
    return [float(number) for number in values[:users]]


def offsets_of(settings: SharedSettings, subcarriers: int, carrier: float) -> list[float] | None:
    """Of the subcarriers from the `carrier`, in Hz."""
    require_count("scenario.subcarriers", subcarriers, most=MOST_SUBCARRIERS)
    if settings.bandwidth_mhz is None:
        return None
    require_positive("scenario.bandwidth_mhz", settings.bandwidth_mhz)
    offsets = subcarrier_offsets(subcarriers, settings.bandwidth_mhz * 1e6)
    if carrier + offsets[0] <= 0:
        raise InputError(
            f"scenario.bandwidth_mhz={settings.bandwidth_mhz:g} reaches below 0 Hz at a carrier of {carrier / 1e9:g} "
            "GHz; it is in MHz"
        )
    return offsets


def user_antennas_of(settings: SharedSettings) -> int:
    count = 1 if settings.user_antennas is None else settings.user_antennas
    require_count("scenario.user_antennas", count, most=MOST_USER_ANTENNAS)
    return count


def watts(key: str, dbm: float) -> float:
    require_number(key, dbm, -MOST_DECIBELS, MOST_DECIBELS)
    return from_dbm(dbm)


class Source(ABC):
    """A subclass is built from its settings, and from the same as a tree. It measures its links, and calls this."""

    traits = Traits()
    recording: RecordedLinks | None = None
    transmitters: tuple[int, ...] = ()
    """Each antenna's budget, where there are several."""
    carrier = 6e9

    def __init__(
        self,
        settings: SharedSettings,
        tree: Tree,
        rows: int,
        columns: int,
        surfaces: dict[str, int],
        subcarriers: int,
        in_turn: bool = False,
    ) -> None:
        self.tree, self.rows, self.columns, self.surfaces = tree, rows, columns, surfaces
        self.user_antennas = antennas = user_antennas_of(settings)
        if rows % antennas:
            raise InputError(
                f"scenario.user_antennas={antennas} does not divide the links' {rows} rows, which are all receive "
                "antennas, user after user"
            )
        if settings.streams is not None:
            require_count("scenario.streams", settings.streams, most=min(antennas, columns))
        self.users, self.streams = rows // antennas, (settings.streams or 0) * (antennas > 1)
        if settings.coherence_symbols is not None:
            require_count("scenario.coherence_symbols", settings.coherence_symbols)
        self.pilot_share = rows / (settings.coherence_symbols or math.inf)
        """Of a coherence block, what measuring one H takes: a pilot symbol for each row."""
        self.elements = sum(surfaces.values())
        self.power: float | list[float] = watts("scenario.power_dbm", settings.power_dbm)
        noise_dbm = per_user(
            "scenario.noise_dbm", settings.noise_dbm, self.users, -MOST_DECIBELS, MOST_DECIBELS, in_turn
        )
        self.noise = [from_dbm(dbm) for dbm in noise_dbm]
        self.weights = per_user("scenario.weights", settings.weights, self.users, 0, math.inf, in_turn)
        if not any(self.weights):
            raise InputError("scenario.weights are all 0; at least one user must count")
        sides = for_each_user(
            "scenario.user_sides",
            "front" if settings.user_sides is None else settings.user_sides,
            self.users,
            in_turn,
            "side",
        )
        for side in sides:
            require_choice("scenario.user_sides", side, ("front", "back"))
        self.is_behind = [side == "back" for side in sides[: self.users]]
        if settings.subcarriers not in (None, subcarriers):
            raise InputError(
                f"scenario.subcarriers={settings.subcarriers}, and the links have {subcarriers}; leave it out. A "
                "wideband link is [B, F, ...], and in a file has f among its axes"
            )
        self.subcarriers, self.shared_power = subcarriers, bool(settings.shared_power)
        self.offsets = offsets_of(settings, subcarriers, self.carrier)

    @abstractmethod
    def channel(self, streams: FusedStreams) -> Channel:
        """It uses the kernels as far as the streams' backend allows."""

    def serving(self, streams: FusedStreams) -> Tensor | None:
        """Boolean `[B, T, K]`, unless all access points serve all users."""
        return None

    def by_budget(self, serving: Tensor) -> Tensor:
        """`serving` as the solver takes it."""
        return serving

    def digest(self, dtype: torch.dtype) -> str:
        """Identifies data that the settings only point to."""
        return ""

    @property
    def entries(self) -> int:
        """The complex numbers in one realization."""
        return entries_of(self.rows, self.columns, self.elements) * self.subcarriers

    @property
    def is_first_format(self) -> bool:
        """Whether a release that knows only format 1 would understand a run of it."""
        return self.user_antennas == self.subcarriers == 1 and not any(self.is_behind)

    def site(self, streams: FusedStreams) -> Site:
        def by_row(values: list[Any]) -> list[Any]:
            return [value for value in values for _ in range(self.user_antennas)]

        return Site(
            self.surfaces,
            self.traits,
            by_row(self.noise),
            by_row(self.is_behind),
            self.user_antennas,
            self.subcarriers,
            self.offsets and [offset / self.carrier for offset in self.offsets],
            torch.empty(0, dtype=streams.dtype, device=streams.device),
            streams.backend,
        )

    def downlink(self, streams: FusedStreams, options: WmmseOptions) -> Downlink:
        serving = self.serving(streams)
        return Downlink(
            LinkBudget.of(self.power, self.noise, self.weights, streams.device),
            options,
            streams.backend,
            self.user_antennas,
            self.streams,
            self.transmitters,
            None if serving is None else self.by_budget(serving).to(streams.dtype).contiguous(),
            self.subcarriers,
            self.shared_power,
        )

    def __str__(self) -> str:
        users = f"{self.users} users" + f" of {self.user_antennas} antennas" * (self.user_antennas > 1)
        return f"{users}, {self.columns} antennas" + f", {self.subcarriers} subcarriers" * (self.subcarriers > 1)
