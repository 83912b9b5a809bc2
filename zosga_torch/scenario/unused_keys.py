"""Settings that were changed, but that another setting leaves without effect."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from zosga_torch.checks import MOST_DECIBELS
from zosga_torch.config.config_files import builtin_scenarios
from zosga_torch.config.defaults import group_defaults
from zosga_torch.config.keys import Tree, flatten
from zosga_torch.config.schema import SurfaceSettings

STEERING_KEYS = (
    r"distances|(ap|user)_(spacing|axis)|access_points\..*\.axis|surfaces\..*\.(spacing|along_row|across_rows)"
)
FADING_LINKS = ("ap_user", "irs_user", "ap_irs")
LEAST_DELAY_NS = 1e-3
"""A wave travels 0.3 mm in this time, so a shorter delay is meant in seconds."""

Reasons = Iterator[tuple[str, str]]
"""Patterns of keys, each with the words that follow "has no effect"."""


def _is_blocked(scenario: Tree, link: str) -> bool:
    return scenario[link].get("blocked", False)


def _has_scattering(scenario: Tree, link: str) -> bool:
    return not _is_blocked(scenario, link) and scenario[link]["rician_db"] < MOST_DECIBELS


def _is_dispersive(scenario: Tree, link: str) -> bool:
    """Tell whether a link's scattered part has delays, and so differs between subcarriers."""
    delays = scenario[link]["taps"]["delays_ns"]
    has_delays = scenario["delay_spread_ns"] > 0 if delays is None else any(delays)
    return has_delays and _has_scattering(scenario, link)


def _idle_link_keys(scenario: Tree) -> Reasons:
    """Yield the keys that a blocked link, a pure line of sight or the links' own values leave without effect."""
    if _is_blocked(scenario, "ap_user"):
        # The weights may still follow the direct link's path loss.
        still_used = "blocked|exponent" if isinstance(scenario["weights"], str) else "blocked"
        yield rf"ap_user\.(?!{still_used}).*", "beside scenario.ap_user.blocked=true"
    for link in FADING_LINKS:
        if _has_scattering(scenario, link):
            continue
        yield rf"{link}\.taps\..*", "on a link that is pure line of sight"
        if scenario[link].get("correlation"):  # a 0 may only replace a list for another number of users
            yield rf"{link}\.correlation", "on a link that is pure line of sight"
    if len(scenario["surfaces"]) < 2:
        yield r"irs_irs\..*", "without a second of scenario.surfaces"
    elif _is_blocked(scenario, "irs_irs"):
        yield r"irs_irs\..*", "without scenario.irs_irs.blocked=false"


def _idle_band_keys(scenario: Tree) -> Reasons:
    """Yield the wideband keys that have no effect, as there is one subcarrier or the band is flat."""
    has_steering = scenario["fixed_part"] == "steering"
    if (scenario["subcarriers"] or 1) == 1:
        yield r"bandwidth_mhz|delay_spread_ns|shared_power|.*\.taps\..*", "without scenario.subcarriers"
        if not has_steering:
            yield "carrier_ghz", "without scenario.fixed_part=steering or scenario.speed_mps"
        return
    scattering = [link for link in FADING_LINKS if _has_scattering(scenario, link)]
    if not scattering:
        yield "delay_spread_ns", "where every link is pure line of sight"
    if not has_steering and not any(_is_dispersive(scenario, link) for link in FADING_LINKS):
        yield (
            "subcarriers|bandwidth_mhz|shared_power|carrier_ghz",
            "while the links are the same on all subcarriers, unless the surface is of varactors; set "
            "scenario.delay_spread_ns for scattered parts, or scenario.fixed_part=steering",
        )


def _idle_ageing_keys(scenario: Tree) -> Reasons:
    """Yield the keys of ageing that lack a time, or something to age."""
    if not (scenario["delay_ms"] or scenario["probe_gap_ms"]):
        yield "speed_mps", "without scenario.delay_ms or scenario.probe_gap_ms"
    elif not (_has_scattering(scenario, "ap_user") or _has_scattering(scenario, "irs_user")):
        yield "speed_mps", "where the users' links are pure line of sight, as only scattered parts age"


def _idle_array_keys(scenario: Tree) -> Reasons:
    """Yield the keys of the arrays and of the users' positions that have no effect."""
    if scenario["fixed_part"] != "steering":
        yield STEERING_KEYS, "without scenario.fixed_part=steering"
    if scenario["user_drop"]["count"] is not None:
        yield "user_positions_m", "beside scenario.user_drop.count"
    if (scenario["user_antennas"] or 1) == 1:
        yield "user_(spacing|axis)", "without scenario.user_antennas"


def _idle_access_point_keys(scenario: Tree) -> Reasons:
    """Yield the keys that have no effect with one access point, or on one budget."""
    access_points = list(scenario["access_points"].values())
    if len(access_points) < 2:
        yield "serving", "without several scenario.access_points"
        if all(ap["power_dbm"] is None for ap in access_points):
            yield "shared_budget", "without several scenario.access_points"
    if scenario["shared_budget"]:
        yield r"access_points\..*\.power_dbm", "beside scenario.shared_budget=true"


def _ignored_keys(scenario: Tree) -> Reasons:
    """Yield the keys that other values override, or that lack the key which switches them on."""
    open_links = [link for link in (*FADING_LINKS, "irs_irs") if not _is_blocked(scenario, link)]
    if all(scenario[link]["reference_gain_db"] is not None for link in open_links):
        yield "reference_gain_db", "where every link has its own; change those"
    if all(scenario[link]["rician_db"] != scenario["rician_db"] for link in FADING_LINKS):
        yield "rician_db", "where every link has its own; change those"
    scattering = [link for link in FADING_LINKS if _has_scattering(scenario, link)]
    if scattering and all(scenario[link]["taps"]["delays_ns"] for link in scattering):
        yield "delay_spread_ns", "where every link has its own taps; change those"
    if all(surface["shape"] is not None for surface in scenario["surfaces"].values()):
        yield "irs_shape", "where every surface has its own shape; change those"
    access_points = scenario["access_points"].values()
    for key in ["ap_position_m", "antennas", "ap_axis", *([] if scenario["shared_budget"] else ["power_dbm"])]:
        if access_points and all(ap[key.removeprefix("ap_")] is not None for ap in access_points):
            yield key, "where every access point has its own; change those"
    if scenario["speed_mps"] is None:
        yield "delay_ms|probe_gap_ms", "without scenario.speed_mps; give both"
    if scenario["user_drop"]["count"] is None:
        yield r"user_drop\.(centre_m|radius_m)", "without scenario.user_drop.count; give both"


def _is_changed(scenario: Tree, key: str, value: Any) -> bool:
    """Tell whether the user set this value. A user's file may build on any built-in scenario's values."""
    bases = [scenario["name"]] if scenario["name"] in builtin_scenarios() else builtin_scenarios()
    usual = [group_defaults("scenario", name).get(f"scenario.{key}") for name in bases]
    surface_default = vars(SurfaceSettings(position_m=[])).get(key.rpartition(".")[2])
    return value not in [None, [], *usual, surface_default]


def _changed(scenario: Tree, reasons: list[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Yield each key that the user has changed and that has one of these reasons, with it."""
    for key, value in flatten(scenario).items():
        reason = next((reason for pattern, reason in reasons if re.fullmatch(pattern, key)), None)
        sets_doppler = key == "carrier_ghz" and scenario["speed_mps"] is not None
        if reason and not sets_doppler and _is_changed(scenario, key, value):
            yield key, reason


def warn_of_unused_keys(scenario: Tree) -> None:
    """Warn of the keys that count, and change nothing in this network. That may be a sweep's baseline."""
    reasons = [
        *_idle_link_keys(scenario),
        *_idle_band_keys(scenario),
        *_idle_ageing_keys(scenario),
        *_idle_array_keys(scenario),
        *_idle_access_point_keys(scenario),
    ]
    for key, reason in _changed(scenario, reasons):
        warnings.warn(f"scenario.{key} has no effect {reason}", stacklevel=4)


def ignored_keys(scenario: Tree) -> Iterator[str]:
    """Yield a refusal for each key of a Rician scenario that would be ignored, or is in the wrong unit."""
    for key, reason in _changed(scenario, list(_ignored_keys(scenario))):
        yield f"scenario.{key} would be ignored {reason}"
    delays = {f"{link}.taps.delays_ns": max(scenario[link]["taps"]["delays_ns"] or [0]) for link in FADING_LINKS}
    for key, delay in ({"delay_spread_ns": scenario["delay_spread_ns"]} | delays).items():
        if 0 < delay < LEAST_DELAY_NS:
            yield f"scenario.{key} is in nanoseconds; for {delay:g} s, write {delay * 1e9:g}"


def warn_of_wideband_keys(scenario: Tree, subcarriers: int) -> None:
    """Warn of the wideband keys of recorded links or of a user's model, if the links are narrowband."""
    keys = ["bandwidth_mhz", "shared_power"]
    if not scenario.get("irs_position_m"):  # a traced scene notes its carrier beside its geometry
        keys.append("carrier_ghz")
    for key in keys:
        if subcarriers == 1 and scenario.get(key):
            warnings.warn(f"scenario.{key} has no effect on links that have no axis of subcarriers", stacklevel=4)
