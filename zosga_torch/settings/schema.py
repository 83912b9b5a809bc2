"""The settings as typed dataclasses. The defaults of a run's own keys stand in conf/config.yaml."""

from dataclasses import dataclass, field
from typing import Any

from zosga_torch.backends import BACKENDS
from zosga_torch.checks import require_choice, require_count, require_number
from zosga_torch.precoding.options import STARTS, WmmseOptions

MOST_DECIBELS = 300
NUMBER_OR_MORE = ("noise_dbm", "weights", "correlation")
"""The keys that take a number, or else a list or a word."""
GROUPS = ("scenario", "amplitude", "method")


@dataclass(kw_only=True)
class ScenarioSettings:
    name: str = "custom"
    kind: str = "custom"
    power_dbm: float
    noise_dbm: Any
    """One number, or one for each user. So are `weights` and `irs_user.correlation`."""
    weights: Any = 1.0


@dataclass(kw_only=True)
class LinkSettings:
    exponent: float
    rician_db: float
    reference_gain_db: float | None = None
    """At 1 m. None is the scenario's."""


@dataclass(kw_only=True)
class DirectLinkSettings(LinkSettings):
    blocked: bool = False


@dataclass(kw_only=True)
class IrsLinkSettings(LinkSettings):
    correlation: Any = 0.0


@dataclass(kw_only=True)
class SurfaceSettings:
    position_m: list[float]
    shape: list[int] | None = None
    """None is the scenario's `irs_shape`."""
    spacing: float = 0.5
    """In wavelengths."""
    along_row: list[float] = field(default_factory=lambda: [1, 0, 0])
    across_rows: list[float] = field(default_factory=lambda: [0, 0, 1])


@dataclass(kw_only=True)
class UserDropSettings:
    count: int | None = None
    """None keeps the users at `user_positions_m`."""
    centre_m: list[float] | None = None
    radius_m: float | None = None


@dataclass(kw_only=True)
class RicianSettings(ScenarioSettings):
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
class RecordedSettings(ScenarioSettings):
    kind: str = "recorded"
    file: str | None = None
    has_direct: bool | None = None
    direct: StoredLink = field(default_factory=StoredLink)
    irs_user: StoredLink = field(default_factory=StoredLink)
    ap_irs: StoredLink = field(default_factory=StoredLink)
    cascaded: StoredCascade = field(default_factory=StoredCascade)
    held_out: float = 0.2


SCENARIO_KINDS = {"rician": RicianSettings, "recorded": RecordedSettings, "custom": ScenarioSettings}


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
    """Each of the three groups is a dict: the fields of its dataclass, or a plug-in's `_target_` and arguments."""
    amplitude: Any
    method: Any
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
