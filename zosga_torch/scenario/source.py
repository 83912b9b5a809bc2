"""What every kind of scenario comes to: its sizes, its power and noise, and its channel model."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.geometry import from_dbm, subcarrier_offsets
from zosga_torch.channel.imperfect import Ageing, pilot_variances
from zosga_torch.channel.links import entries_of
from zosga_torch.channel.model import Channel, ChannelModel
from zosga_torch.channel.recorded import Recorded
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import MOST_DECIBELS, InputError, require_choice, require_count, require_number
from zosga_torch.objectives.downlink import Downlink
from zosga_torch.plugins import Tree
from zosga_torch.precoding.inputs import LinkBudget
from zosga_torch.scenario.settings import AGEING_KEYS, MOST_SUBCARRIERS, MOST_USER_ANTENNAS, SharedSettings
from zosga_torch.surface.model import Surroundings


def for_each_user(key: str, value: Any, users: int, in_turn: bool, what: str = "number") -> list[Any]:
    """Return a value for each user. Dropped users take a list's values `in_turn`, so their number can be swept."""
    values = value if isinstance(value, list) else [value] * users
    if not values or (len(values) != users and not in_turn):
        raise InputError(f"{key} has {len(values)} values for {users} users; give one {what}, or one for each user")
    return [values[k % len(values)] for k in range(max(users, len(values)))]


def per_user(key: str, value: Any, users: int, least: float, most: float, in_turn: bool = False) -> list[float]:
    """Return a number within limits for each user."""
    values = for_each_user(key, value, users, in_turn)
    for number in values:
        require_number(key, number, least, most)
    return [float(number) for number in values[:users]]


def offsets_of(settings: SharedSettings, subcarriers: int, carrier: float) -> list[float] | None:
    """Return the subcarriers' offsets from the `carrier` in Hz, if the bandwidth is known."""
    require_count("scenario.subcarriers", subcarriers, most=MOST_SUBCARRIERS)
    if settings.bandwidth_mhz is None:
        return None
    offsets = subcarrier_offsets(subcarriers, settings.bandwidth_mhz * 1e6)
    if carrier + offsets[0] <= 0:
        raise InputError(
            f"scenario.bandwidth_mhz={settings.bandwidth_mhz:g} reaches below 0 Hz at a carrier of {carrier / 1e9:g} "
            "GHz; it is in MHz"
        )
    return offsets


def _users_behind(settings: SharedSettings, users: int, in_turn: bool) -> list[bool]:
    given = "front" if settings.user_sides is None else settings.user_sides
    sides = for_each_user("scenario.user_sides", given, users, in_turn, "side")
    for side in sides:
        require_choice("scenario.user_sides", side, ("front", "back"))
    return [side == "back" for side in sides[:users]]


def require_no_ageing(settings: SharedSettings, links: str, remedy: str) -> None:
    for key in AGEING_KEYS:
        if getattr(settings, key) not in (None, 0):
            raise InputError(
                f"scenario.{key} ages the links' scattered part, and that of {links} is not known; {remedy}"
            )


class Source:
    """A scenario's checked contents. Each kind has a subclass, which builds its channel `model` and measures it.

    Args:
        tree: The settings as a run stores them.
        rows, columns: Of H.
        surfaces: The number of elements of each.
        has_dropped_users: Whether the users fall at random.
    """

    traits = Traits()
    transmitters: tuple[int, ...] = ()
    """Each antenna's budget, where there are several."""
    carrier = 6e9
    ageing: Ageing | None = None
    recorded: Recorded | None = None
    """The model of recorded links that are drawn at random."""
    is_trajectory = False

    def __init__(
        self,
        model: ChannelModel,
        settings: SharedSettings,
        tree: Tree,
        *,
        rows: int,
        columns: int,
        surfaces: dict[str, int],
        subcarriers: int,
        has_dropped_users: bool = False,
    ) -> None:
        self.model = model
        self.refusals: list[str] = []
        """Each says that a setting would be ignored or misread."""
        self.tree = tree
        self.rows = rows
        self.columns = columns
        self.surfaces = surfaces
        self.elements = sum(surfaces.values())

        self.user_antennas = settings.user_antennas or 1
        require_count("scenario.user_antennas", self.user_antennas, most=MOST_USER_ANTENNAS)  # a file may give it
        if rows % self.user_antennas:
            raise InputError(
                f"scenario.user_antennas={self.user_antennas} does not divide the links' {rows} rows, which are all "
                "receive antennas, user after user"
            )
        self.users = rows // self.user_antennas
        if settings.streams is not None:
            require_count("scenario.streams", settings.streams, most=min(self.user_antennas, columns))
        self.streams = (settings.streams or 0) if self.user_antennas > 1 else 0
        self.pilot_share = rows / (settings.coherence_symbols or math.inf)
        """The share of a coherence block that measuring one H takes: a pilot symbol for each row."""

        self.power: float | list[float] = from_dbm(settings.power_dbm)
        noise_dbm = per_user(
            "scenario.noise_dbm", settings.noise_dbm, self.users, -MOST_DECIBELS, MOST_DECIBELS, has_dropped_users
        )
        self.noise = [from_dbm(dbm) for dbm in noise_dbm]
        self.weights = per_user("scenario.weights", settings.weights, self.users, 0, math.inf, has_dropped_users)
        if not any(self.weights):
            raise InputError("scenario.weights are all 0; at least one user must count")
        self.is_behind = _users_behind(settings, self.users, has_dropped_users)

        self.pilot_variances = self._pilot_variances(settings, has_dropped_users)
        """The error in each row of an H that is estimated from pilots."""

        if settings.subcarriers not in (None, subcarriers):
            raise InputError(
                f"scenario.subcarriers={settings.subcarriers}, and the links have {subcarriers}; leave it out. A "
                "wideband link is [B, N_f, ...], and in a file has f among its axes"
            )
        self.subcarriers = subcarriers
        self.shared_power = bool(settings.shared_power)
        self.offsets = offsets_of(settings, subcarriers, self.carrier)

    def _pilot_variances(self, settings: SharedSettings, in_turn: bool) -> list[float] | None:
        given = settings.pilot_noise_dbm
        noise = self.noise
        if given is not None:
            dbm = per_user("scenario.pilot_noise_dbm", given, self.users, -MOST_DECIBELS, MOST_DECIBELS, in_turn)
            noise = [from_dbm(value) for value in dbm]
        if settings.pilot_power_dbm is not None:
            return pilot_variances(self._by_row(noise), from_dbm(settings.pilot_power_dbm))
        if given is not None:
            self.refusals.append(
                "scenario.pilot_noise_dbm would be ignored without scenario.pilot_power_dbm; give both"
            )
        return None

    def model_for(self, steps: int) -> ChannelModel:
        """Return the model for a run that learns for so many steps."""
        return self.model

    def for_scoring(self, channel: Channel, purpose: Purpose, draws: int, repeats: bool) -> tuple[Channel, int]:
        """Return the channel to score on, and how many of the `draws` it needs."""
        return channel, draws

    def serving(self, streams: Streams) -> Tensor | None:
        """Return a mask `[B, T, K]` of who serves whom, unless all access points serve all users."""
        return None

    def by_budget(self, serving: Tensor) -> Tensor:
        """Return `serving` as the solver takes it."""
        return serving

    def digest(self, dtype: torch.dtype) -> str:
        """Return a hash of the data that the settings only point to."""
        return ""

    @property
    def entries(self) -> int:
        """The complex numbers in one realization."""
        return entries_of(self.rows, self.columns, self.elements) * self.subcarriers

    def _by_row(self, values: list[Any]) -> list[Any]:
        return [value for value in values for _ in range(self.user_antennas)]

    def surroundings(self, streams: Streams) -> Surroundings:
        return Surroundings(
            surfaces=self.surfaces,
            traits=self.traits,
            noise=self._by_row(self.noise),
            is_behind=self._by_row(self.is_behind),
            user_antennas=self.user_antennas,
            subcarriers=self.subcarriers,
            detunings=None if self.offsets is None else [offset / self.carrier for offset in self.offsets],
            like=torch.empty(0, dtype=streams.dtype, device=streams.device),
            backend=streams.backend,
        )

    def downlink(
        self, streams: Streams, wmmse: Mapping[str, Any] | None = None, extras: tuple[int, int] = (0, 0)
    ) -> Downlink:
        """Return the precoding problem. The objective's extra receivers are the scenario's last users."""
        users, is_split = divmod(self.rows - extras[0], self.user_antennas)
        if users < 1 or is_split:
            raise InputError(
                f"the objective's extra_receivers={extras[0]} are the last rows of H, so they must be the antennas of "
                f"the scenario's last users, and leave at least one user; it has {self}"
            )
        noise = self.noise[:users] + self._by_row(self.noise[users:])
        downlink = Downlink.of(
            LinkBudget.of(self.power, noise, self.weights[:users], streams.device),
            wmmse,
            streams.backend,
            user_antennas=self.user_antennas,
            streams=self.streams or None,
            transmitters=self.transmitters or None,
            subcarriers=self.subcarriers,
            shared_power=self.shared_power,
            extras=extras,
        )
        serving = self.serving(streams)
        if serving is None:
            return downlink
        serving = self.by_budget(serving)[..., :users]
        return downlink._replace(serving=serving.to(streams.dtype).contiguous())  # a replay's input

    def __str__(self) -> str:
        text = f"{self.users} users"
        if self.user_antennas > 1:
            text += f" of {self.user_antennas} antennas"
        text += f", {self.columns} antennas"
        if self.subcarriers > 1:
            text += f", {self.subcarriers} subcarriers"
        return text
