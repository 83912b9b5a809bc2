"""The one place that notices a setting which was changed, and which changes nothing."""

import re
import warnings
from collections.abc import Iterator

from zosga_torch.checks import MOST_DECIBELS
from zosga_torch.plugins import Tree
from zosga_torch.scenario.composing import builtin_scenarios
from zosga_torch.scenario.parsing import group_defaults
from zosga_torch.scenario.settings import LinkSettings, RicianSettings, SurfaceSettings
from zosga_torch.typed import flatten

FADING_LINKS = ("ap_user", "irs_user", "ap_irs")
STEERING_KEYS = (
    r"distances|(ap|user)_(spacing|axis)|access_points\..*\.axis|surfaces\..*\.(spacing|along_row|across_rows)"
)
Rule = tuple[object, str, str]
"""Whether it applies, a pattern of the keys that then have no effect, and why."""


def _scattering_links(scenario: RicianSettings) -> list[LinkSettings]:
    links = [getattr(scenario, name) for name in FADING_LINKS]
    return [link for link in links if not getattr(link, "blocked", False) and link.rician_db < MOST_DECIBELS]


def _idle(s: RicianSettings) -> Iterator[Rule]:
    """Yield the rules for keys that count, and change nothing in this network. That may be a sweep's baseline."""
    scattering = _scattering_links(s)
    is_narrow = (s.subcarriers or 1) == 1
    has_steering = s.fixed_part == "steering"
    has_delays = any(any(link.taps.delays_ns or [s.delay_spread_ns]) for link in scattering)
    has_one_ap = len(s.access_points) < 2
    carrier = "|carrier_ghz" if s.speed_mps is None else ""  # it sets the Doppler shift

    still_used = "blocked|exponent" if isinstance(s.weights, str) else "blocked"  # weights may follow the path loss
    yield s.ap_user.blocked, rf"ap_user\.(?!{still_used}).*", "beside scenario.ap_user.blocked=true"
    for name in FADING_LINKS:
        link = getattr(s, name)
        keys = r"taps\..*|correlation" if getattr(link, "correlation", 0) else r"taps\..*"
        yield link not in scattering, rf"{name}\.({keys})", "on a link that is pure line of sight"
    yield len(s.surfaces) < 2, r"irs_irs\..*", "without a second of scenario.surfaces"
    yield s.irs_irs.blocked, r"irs_irs\..*", "without scenario.irs_irs.blocked=false"
    yield is_narrow, r"bandwidth_mhz|delay_spread_ns|shared_power|.*\.taps\..*", "without scenario.subcarriers"
    yield is_narrow and not has_steering, carrier, "without scenario.fixed_part=steering or scenario.speed_mps"
    yield not scattering, "delay_spread_ns", "where every link is pure line of sight"
    yield (
        not (is_narrow or has_steering or has_delays),
        f"subcarriers|bandwidth_mhz|shared_power{carrier}",
        "while the links are the same on all subcarriers, unless the surface is of varactors; set "
        "scenario.delay_spread_ns for scattered parts, or scenario.fixed_part=steering",
    )
    yield not (s.delay_ms or s.probe_gap_ms), "speed_mps", "without scenario.delay_ms or scenario.probe_gap_ms"
    users_fade = any(link is not s.ap_irs for link in scattering)
    yield not users_fade, "speed_mps", "where the users' links are pure line of sight, as only scattered parts age"
    yield not has_steering, STEERING_KEYS, "without scenario.fixed_part=steering"
    yield s.user_drop.count, "user_positions_m", "beside scenario.user_drop.count"
    yield (s.user_antennas or 1) == 1, "user_(spacing|axis)", "without scenario.user_antennas"
    has_own_power = any(ap.power_dbm is not None for ap in s.access_points.values())
    yield has_one_ap, "serving" if has_own_power else "serving|shared_budget", "without several scenario.access_points"
    yield s.shared_budget, r"access_points\..*\.power_dbm", "beside scenario.shared_budget=true"


def _ignored(s: RicianSettings) -> Iterator[Rule]:
    """Yield the rules for keys that other values override, or that lack the key which switches them on."""
    fading = [getattr(s, name) for name in FADING_LINKS]
    open_links = [link for link in (*fading, s.irs_irs) if not getattr(link, "blocked", False)]
    scattering = _scattering_links(s)
    own = "has its own; change those"
    yield all(link.reference_gain_db is not None for link in open_links), "reference_gain_db", f"where every link {own}"
    yield all(link.rician_db != s.rician_db for link in fading), "rician_db", f"where every link {own}"
    yield scattering and all(link.taps.delays_ns for link in scattering), "delay_spread_ns", f"where every link {own}"
    yield all(surface.shape for surface in s.surfaces.values()), "irs_shape", f"where every surface {own}"
    for key in ["ap_position_m", "antennas", "ap_axis", *([] if s.shared_budget else ["power_dbm"])]:
        values = [getattr(ap, key.removeprefix("ap_")) for ap in s.access_points.values()]
        yield values and None not in values, key, f"where every access point {own}"
    yield s.speed_mps is None, "delay_ms|probe_gap_ms", "without scenario.speed_mps; give both"
    yield not s.user_drop.count, r"user_drop\.(centre_m|radius_m)", "without scenario.user_drop.count; give both"


def _changed(scenario: Tree, rules: Iterator[Rule]) -> Iterator[tuple[str, str]]:
    """Yield each changed key that a rule applies to, and why. A user's file may build on any built-in scenario."""
    reasons = [(pattern, reason) for applies, pattern, reason in rules if applies]
    bases = [scenario["name"]] if scenario["name"] in builtin_scenarios() else builtin_scenarios()
    for key, value in flatten(scenario).items():
        reason = next((reason for pattern, reason in reasons if re.fullmatch(pattern, key)), None)
        if reason:
            usual = [group_defaults("scenario", name).get(f"scenario.{key}") for name in bases]
            surface_default = vars(SurfaceSettings(position_m=[])).get(key.rpartition(".")[2])
            if value not in [None, [], *usual, surface_default]:
                yield key, reason


def unused_keys(settings: RicianSettings, tree: Tree) -> list[str]:
    """Warn of the idle keys of a Rician scenario, and return a refusal for each that would be ignored."""
    for key, reason in _changed(tree, _idle(settings)):
        warnings.warn(f"scenario.{key} has no effect {reason}", stacklevel=4)
    return [f"scenario.{key} would be ignored {reason}" for key, reason in _changed(tree, _ignored(settings))]


def warn_of_wideband_keys(scenario: Tree, subcarriers: int) -> None:
    """Warn of the wideband keys of recorded links or of a user's model, if the links are narrowband."""
    keys = ["bandwidth_mhz", "shared_power"]
    if not scenario.get("irs_position_m"):  # a traced scene notes its carrier beside its geometry
        keys.append("carrier_ghz")
    for key in keys:
        if subcarriers == 1 and scenario.get(key):
            warnings.warn(f"scenario.{key} has no effect on links that have no axis of subcarriers", stacklevel=4)
