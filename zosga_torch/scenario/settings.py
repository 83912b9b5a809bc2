"""The settings as typed dataclasses, with their limits. The defaults of a run's own keys stand in conf/config.yaml."""

from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

from annotated_types import Interval, Len

from zosga_torch.checks import MOST_DECIBELS, require_count
from zosga_torch.methods.catalogue import METHODS
from zosga_torch.objectives.catalogue import OBJECTIVES
from zosga_torch.plugins import Catalogue, Choice
from zosga_torch.precoding.options import WmmseOptions
from zosga_torch.surface.catalogue import ELEMENTS

NUMBER_OR_MORE = ("noise_dbm", "weights", "correlation", "start", "sinr_db", "speed_mps", "pilot_noise_dbm")
"""The keys that take a number, or else a list or a word."""
CHOICES: dict[str, Catalogue] = {"surface": ELEMENTS, "objective": OBJECTIVES, "method": METHODS}
GROUPS = ("scenario", *CHOICES)


MOST_USER_ANTENNAS = 64
DRAWS = 100
DRAWS_PER_USER = 300
"""Where `evaluation_draws` is None: for most objectives, and for max_min."""
MOST_SUBCARRIERS = 2**14
MOST_DROPPED_USERS = 1024


MOST_ANTENNAS = 4096
MOST_ACCESS_POINTS = 256
MOST_TAPS = 64

Count = Annotated[int, Interval(ge=1, lt=2**31)]
Positive = Annotated[float, Interval(gt=0)]
Decibels = Annotated[float, Interval(ge=-MOST_DECIBELS, le=MOST_DECIBELS)]
Share = Annotated[float, Interval(ge=0, le=1)]
Exponent = Annotated[float, Interval(ge=0, le=20)]
Gigahertz = Annotated[float, Interval(ge=1e-3, le=1e4)]
Duration = Annotated[float, Interval(ge=0, le=1e6)]
Antennas = Annotated[int, Interval(ge=1, le=MOST_ANTENNAS)]
UserAntennas = Annotated[int, Interval(ge=1, le=MOST_USER_ANTENNAS)]
Subcarriers = Annotated[int, Interval(ge=1, le=MOST_SUBCARRIERS)]
Vector = Annotated[list[float], Len(3, 3)]
"""[x, y, z]: a position in metres, or a direction."""
Shape = Annotated[list[Count], Len(2, 2)]
"""[rows, columns]"""


@dataclass(kw_only=True)
class ScenarioSettings:
    """The keys of every scenario. They never go to a user's class."""

    name: str = "custom"
    kind: str = "custom"
    power_dbm: Decibels
    noise_dbm: Any
    """One number, or one for each user. So are `weights` and `irs_user.correlation`."""
    weights: Any = 1.0


@dataclass(kw_only=True)
class SharedSettings(ScenarioSettings):
    """More keys of every scenario. One goes to a user's class instead, if that takes an argument of its name."""

    user_antennas: UserAntennas | None = None
    """R. None is 1, or the length of a file's axis r."""
    streams: int | None = None
    """Of each user. None is as many as there can be."""
    coherence_symbols: Count | None = None
    """In a coherence block. With it, a result also has the rate that the pilots leave."""
    subcarriers: Subcarriers | None = None
    """N_f. None is as many as the links have."""
    bandwidth_mhz: Positive | None = None
    shared_power: bool | None = None
    """Whether power moves between subcarriers. If not, each has an equal share."""
    user_sides: Any = None
    """front or back of the surfaces, for all users or for each. None is front."""
    pilot_power_dbm: Decibels | None = None
    """Of each user's antenna. With it, every channel is estimated from pilots."""
    pilot_noise_dbm: Any = None
    """What those pilots meet, for all users or for each. None is `noise_dbm`."""
    speed_mps: Any = None
    """For all users or for each. Only the built-in networks take it, and the next two."""
    delay_ms: Duration | None = None
    """From measuring to transmitting."""
    probe_gap_ms: Duration | None = None
    """From one measurement of a step to the next."""


SCENARIO_KEYS = [key.name for key in fields(ScenarioSettings)]
AGEING_KEYS = ("speed_mps", "delay_ms", "probe_gap_ms")
SHARED_KEYS = [key.name for key in fields(SharedSettings) if key.name not in SCENARIO_KEYS]


@dataclass(kw_only=True)
class TapSettings:
    """A link's power delay profile. None follows the scenario's `delay_spread_ns`."""

    delays_ns: Annotated[list[Duration], Len(1, MOST_TAPS)] | None = None
    powers_db: list[Decibels] | None = None


@dataclass(kw_only=True)
class LinkSettings:
    """The path loss and the fading of one of the three links."""

    exponent: Exponent
    rician_db: Decibels
    reference_gain_db: Decibels | None = None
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
    """The link between surfaces."""

    blocked: bool = True
    exponent: Exponent = 2.0
    reference_gain_db: Decibels | None = None


@dataclass(kw_only=True)
class SurfaceSettings:
    """One surface of a Rician scenario."""

    position_m: Vector
    shape: Shape | None = None
    """None is the scenario's `irs_shape`."""
    spacing: Positive = 0.5
    """In wavelengths."""
    along_row: Vector = field(default_factory=lambda: [1, 0, 0])
    across_rows: Vector = field(default_factory=lambda: [0, 0, 1])
    lit_by: list[str] | None = None
    """The names of the access points that reach it. None is all."""
    reaches_users: bool = True


@dataclass(kw_only=True)
class AccessPointSettings:
    """One of several access points. None is the scenario's own value."""

    position_m: Vector | None = None
    antennas: Antennas | None = None
    power_dbm: Decibels | None = None
    axis: Vector | None = None


@dataclass(kw_only=True)
class UserDropSettings:
    """Users who fall at random on a level disc, anew in each simulation."""

    count: Annotated[int, Interval(ge=1, le=MOST_DROPPED_USERS)] | None = None
    """None keeps the users at `user_positions_m`."""
    centre_m: Vector | None = None
    radius_m: Annotated[float, Interval(ge=0)] | None = None


@dataclass(kw_only=True)
class RicianSettings(SharedSettings):
    """The keys of the built-in networks."""

    kind: str = "rician"
    antennas: Antennas
    irs_shape: Shape
    ap_position_m: Vector
    user_positions_m: list[Vector] = field(default_factory=list)
    user_drop: UserDropSettings = field(default_factory=UserDropSettings)
    surfaces: Annotated[dict[str, SurfaceSettings], Len(1)]
    reference_gain_db: Decibels = -30.0
    rician_db: Decibels | None = None
    """Only for the IRS links to refer to, so that one key sweeps both."""
    ap_correlation: Share = 0.0
    ap_irs: IrsLinkSettings
    irs_user: IrsLinkSettings
    ap_user: DirectLinkSettings
    fixed_part: Literal["gaussian", "steering"] = "gaussian"
    """`steering` is the line of sight. Only then do the carrier, the spacings and the orientations count."""
    distances: Literal["own", "centres"] = "own"
    """With `steering`, path loss follows each antenna's and element's `own` distance, or the arrays' centres."""
    carrier_ghz: Gigahertz = 6.0
    ap_spacing: Positive = 0.5
    ap_axis: Vector = field(default_factory=lambda: [0, 1, 0])
    user_antennas: UserAntennas | None = 1
    user_spacing: Positive = 0.5
    user_axis: Vector = field(default_factory=lambda: [0, 1, 0])
    access_points: Annotated[dict[str, AccessPointSettings], Len(0, MOST_ACCESS_POINTS)] = field(default_factory=dict)
    """Where there are any, they replace the single one."""
    shared_budget: bool = False
    """Whether all access points draw on `power_dbm` together."""
    serving: Literal["all", "nearest"] = "all"
    """With `nearest`, only the nearest access point sends to a user."""
    subcarriers: Subcarriers | None = 1
    bandwidth_mhz: Positive | None = 100.0
    delay_spread_ns: Duration = 0.0
    """The rms delay of the links' scattered parts."""
    shared_power: bool | None = False
    user_sides: Any = "front"
    delay_ms: Duration | None = 0.0
    probe_gap_ms: Duration | None = 0.0
    irs_irs: BounceSettings = field(default_factory=BounceSettings)


@dataclass(kw_only=True)
class StoredLink:
    """Where a recorded link is stored, and in which layout."""

    file: str | None = None
    variable: str | None = None
    axes: str | None = None
    conjugate: bool = False
    parts: str | None = None
    """What the two numbers along the axis p are. None is real and imaginary."""


@dataclass(kw_only=True)
class StoredCascade(StoredLink):
    direct: str | None = None
    """The row along n that holds the direct link: first or last."""


@dataclass(kw_only=True)
class RecordedSettings(SharedSettings):
    """The keys of `scenario=recorded`."""

    kind: str = "recorded"
    file: str | None = None
    power_dbm: Decibels | None = None  # type: ignore[assignment]
    noise_dbm: Any = None
    weights: Any = None
    saved_levels: bool = True
    """Whether a file from `scenario.save` fills in the power, the noise and their like, where those are None."""
    has_direct: bool | None = None
    direct: StoredLink = field(default_factory=StoredLink)
    irs_user: StoredLink = field(default_factory=StoredLink)
    ap_irs: StoredLink = field(default_factory=StoredLink)
    cascaded: StoredCascade = field(default_factory=StoredCascade)
    held_out: Share | None = None
    steps_per_sample: Count | None = None
    """Take the samples in their order, each for so many steps. None draws them at random."""
    irs_shape: Shape | None = None
    """For the picture of the phases. None is one row."""
    ap_position_m: Vector | None = None
    irs_position_m: Vector | None = None
    user_positions_m: list[Vector] | None = None
    """These three are for the map."""
    carrier_ghz: Gigahertz | None = None
    """For a varactor's response over the band. None is 6."""


LINKS = {"direct": ("H_d", "km"), "irs_user": ("H_r", "kn"), "ap_irs": ("G", "nm"), "cascaded": ("H_c", "knm")}
"""Each link's usual variable name, and its own axes."""
RECORDED_DEFAULTS = {"power_dbm": 5.0, "noise_dbm": -80, "weights": 1, "held_out": 0.2}
SCENARIO_KINDS = {
    "rician": Choice(RicianSettings, "scenario.rician:RicianSource"),
    "recorded": Choice(RecordedSettings, "scenario.recorded:RecordedSource"),
    "custom": Choice(ScenarioSettings, "scenario.custom:CustomSource"),
}


@dataclass(kw_only=True)
class WmmseSettings:
    """The solver's options that a run may set."""

    iterations: int | None = None
    """None is 20, or 40 where auto meets more than two budgets."""
    tol: float | None = WmmseOptions.tol
    init: str = WmmseOptions.init
    update: str = WmmseOptions.update
    restarts: int = WmmseOptions.restarts


@dataclass(kw_only=True)
class RunSettings:
    """All settings of a run."""

    scenario: Any
    """Each of the four groups is a dict: the fields of its dataclass, or a plug-in's `_target_` and arguments."""
    surface: Any
    objective: Any
    method: Any
    start: Any
    """None, one number, θ as a list or an array, or the path of a file with it."""
    wmmse: WmmseSettings = field(default_factory=WmmseSettings)
    simulations: Count
    steps: Count
    seed: Annotated[int, Interval(ge=0, lt=2**63)]
    shards: int
    shard: int
    estimation_error_db: Annotated[float, Interval(ge=-MOST_DECIBELS, le=20)] | None
    evaluation_draws: Count | None
    device: str
    precision: Literal["single", "double"]
    backend: Literal["auto", "torch", "fused"]
    chunk: Count | None
    log_every: Count
    checkpoint_seconds: Annotated[float, Interval(ge=0)]
    resume: str | None

    def check(self) -> None:
        """Check the limits that depend on another key."""
        require_count("shards", self.shards, most=self.simulations)
        require_count("shard", self.shard, least=0, most=self.shards - 1)
        WmmseOptions.of((), **vars(self.wmmse)).check("wmmse.")

    @property
    def simulation_range(self) -> range:
        return range(self.simulations * self.shard // self.shards, self.simulations * (self.shard + 1) // self.shards)
