"""The settings as typed dataclasses. The defaults of a run's own keys stand in conf/config.yaml."""

from dataclasses import dataclass, field
from typing import Any

from zosga_torch.backends import BACKENDS
from zosga_torch.checks import MOST_DECIBELS, require_choice, require_count, require_number
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.plugins import Catalogue, Entry
from zosga_torch.precoding.options import STARTS, WmmseOptions
from zosga_torch.surface.catalogue import ELEMENTS

NUMBER_OR_MORE = ("noise_dbm", "weights", "correlation", "start")
"""The keys that take a number, or else a list or a word."""
CHOICES: dict[str, Catalogue] = {"amplitude": ELEMENTS, "objective": OBJECTIVES, "method": METHODS}
GROUPS = ("scenario", *CHOICES)


@dataclass(kw_only=True)
class ScenarioSettings:
    name: str = "custom"
    kind: str = "custom"
    power_dbm: float
    noise_dbm: Any
    """One number, or one for each user. So are `weights` and `irs_user.correlation`."""
    weights: Any = 1.0


@dataclass(kw_only=True)
class SharedSettings(ScenarioSettings):
    """Every kind of scenario has these too. They came later, so a user's class may have arguments of these names."""

    user_antennas: int | None = None
    """R. None is 1, or the length of a file's axis r."""
    streams: int | None = None
    """Of each user. None is as many as there can be."""
    coherence_symbols: int | None = None
    """In a coherence block. With it, a result also has the rate that the pilots leave."""
    subcarriers: int | None = None
    """F. None is as many as the links have."""
    bandwidth_mhz: float | None = None
    shared_power: bool | None = None
    """Whether power moves between subcarriers. If not, each has an equal share."""
    user_sides: Any = None
    """front or back of the surfaces, for all users or for each. None is front."""


@dataclass(kw_only=True)
class TapSettings:
    """None follows the scenario's `delay_spread_ns`."""

    delays_ns: list[float] | None = None
    powers_db: list[float] | None = None


@dataclass(kw_only=True)
class LinkSettings:
    exponent: float
    rician_db: float
    reference_gain_db: float | None = None
    """At 1 m. None is the scenario's."""
    taps: TapSettings = field(default_factory=TapSettings)


@dataclass(kw_only=True)
class DirectLinkSettings(LinkSettings):
    blocked: bool = False


@dataclass(kw_only=True)
class IrsLinkSettings(LinkSettings):
    correlation: Any = 0.0


@dataclass(kw_only=True)
class BounceSettings:
    blocked: bool = True
    exponent: float = 2.0
    reference_gain_db: float | None = None


@dataclass(kw_only=True)
class SurfaceSettings:
    position_m: list[float]
    shape: list[int] | None = None
    """None is the scenario's `irs_shape`."""
    spacing: float = 0.5
    """In wavelengths."""
    along_row: list[float] = field(default_factory=lambda: [1, 0, 0])
    across_rows: list[float] = field(default_factory=lambda: [0, 0, 1])
    lit_by: list[str] | None = None
    """The names of the access points that reach it. None is all."""
    reaches_users: bool = True


@dataclass(kw_only=True)
class AccessPointSettings:
    """None is the scenario's own value."""

    position_m: list[float] | None = None
    antennas: int | None = None
    power_dbm: float | None = None
    axis: list[float] | None = None


@dataclass(kw_only=True)
class UserDropSettings:
    count: int | None = None
    """None keeps the users at `user_positions_m`."""
    centre_m: list[float] | None = None
    radius_m: float | None = None


@dataclass(kw_only=True)
class RicianSettings(SharedSettings):
    kind: str = "rician"
    antennas: int
    irs_shape: list[int]
    ap_position_m: list[float]
    user_positions_m: list[Any] = field(default_factory=list)
    user_drop: UserDropSettings = field(default_factory=UserDropSettings)
    surfaces: dict[str, SurfaceSettings]
    reference_gain_db: float = -30.0
    rician_db: float | None = None
    """Only for the IRS links to refer to, so that one key sweeps both."""
    ap_correlation: float = 0.0
    ap_irs: IrsLinkSettings
    irs_user: IrsLinkSettings
    ap_user: DirectLinkSettings
    fixed_part: str = "gaussian"
    """Or steering: the line of sight. Only then do the carrier, the spacings and the orientations count."""
    carrier_ghz: float = 6.0
    ap_spacing: float = 0.5
    ap_axis: list[float] = field(default_factory=lambda: [0, 1, 0])
    user_antennas: int | None = 1
    user_spacing: float = 0.5
    user_axis: list[float] = field(default_factory=lambda: [0, 1, 0])
    access_points: dict[str, AccessPointSettings] = field(default_factory=dict)
    """Where there are any, they replace the single one."""
    shared_budget: bool = False
    """Whether all access points draw on `power_dbm` together."""
    serving: str = "all"
    """Or nearest: only the nearest access point sends to a user."""
    subcarriers: int | None = 1
    bandwidth_mhz: float | None = 100.0
    delay_spread_ns: float = 0.0
    """The rms delay of the links' scattered parts."""
    shared_power: bool | None = False
    user_sides: Any = "front"
    irs_irs: BounceSettings = field(default_factory=BounceSettings)


@dataclass(kw_only=True)
class StoredLink:
    file: str | None = None
    variable: str | None = None
    axes: str | None = None
    conjugate: bool = False


@dataclass(kw_only=True)
class StoredCascade(StoredLink):
    direct: str | None = None
    """The row along n that holds the direct link: first or last."""


@dataclass(kw_only=True)
class RecordedSettings(SharedSettings):
    kind: str = "recorded"
    file: str | None = None
    has_direct: bool | None = None
    direct: StoredLink = field(default_factory=StoredLink)
    irs_user: StoredLink = field(default_factory=StoredLink)
    ap_irs: StoredLink = field(default_factory=StoredLink)
    cascaded: StoredCascade = field(default_factory=StoredCascade)
    held_out: float = 0.2
    irs_shape: list[int] | None = None
    """For the picture of the phases. None is one row."""
    ap_position_m: list[float] | None = None
    irs_position_m: list[float] | None = None
    user_positions_m: list[Any] | None = None
    """These three are for the map."""
    carrier_ghz: float | None = None
    """For a varactor's response over the band. None is 6."""


SCENARIO_KINDS = {
    "rician": Entry(RicianSettings, "settings.rician:RicianSource"),
    "recorded": Entry(RecordedSettings, "settings.recorded:RecordedSource"),
    "custom": Entry(ScenarioSettings, "settings.custom:CustomSource"),
}


@dataclass(kw_only=True)
class WmmseSettings:
    """The solver's options that a run may set."""

    iterations: int = WmmseOptions.iterations
    tol: float | None = WmmseOptions.tol
    init: str = WmmseOptions.init
    update: str = WmmseOptions.update
    restarts: int = WmmseOptions.restarts


@dataclass(kw_only=True)
class RunSettings:
    scenario: Any
    """Each of the four groups is a dict: the fields of its dataclass, or a plug-in's `_target_` and arguments."""
    amplitude: Any
    objective: Any
    method: Any
    start: Any
    """None, one number, θ as a list or an array, or the path of a file with it."""
    wmmse: WmmseSettings = field(default_factory=WmmseSettings)
    simulations: int
    steps: int
    seed: int
    shards: int
    shard: int
    estimation_error_db: float | None
    evaluation_draws: int
    device: str
    precision: str
    backend: str
    chunk: int | None
    log_every: int
    checkpoint_seconds: float
    resume: str | None

    def check(self) -> None:
        for key in ("simulations", "steps", "evaluation_draws", "log_every"):
            require_count(key, getattr(self, key))
        require_count("seed", self.seed, least=0, most=2**63 - 1)
        require_count("shards", self.shards, most=self.simulations)
        require_count("shard", self.shard, least=0, most=self.shards - 1)
        if self.chunk is not None:
            require_count("chunk", self.chunk)
        if self.estimation_error_db is not None:
            require_number("estimation_error_db", self.estimation_error_db, -MOST_DECIBELS, 20)
        require_number("checkpoint_seconds", self.checkpoint_seconds, least=0)
        require_choice("precision", self.precision, ("single", "double"))
        require_choice("backend", self.backend, BACKENDS)
        require_choice("wmmse.init", self.wmmse.init, STARTS)
        self.wmmse_options.check("wmmse.")

    @property
    def wmmse_options(self) -> WmmseOptions:
        return WmmseOptions(**vars(self.wmmse))

    @property
    def simulation_range(self) -> range:
        return range(self.simulations * self.shard // self.shards, self.simulations * (self.shard + 1) // self.shards)
