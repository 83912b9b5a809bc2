"""Brings the config of a stored run to today's keys, so that it means what it meant."""

import math

from zosga_torch.config.keys import Tree
from zosga_torch.config.schema import SHARED_KEYS, SurfaceSettings
from zosga_torch.methods.catalogue import NARROW_SMOOTHING
from zosga_torch.plugins import OLD_DEFAULTS
from zosga_torch.storage.folder import FORMAT

LATER_SURFACE_KEYS = ("lit_by", "reaches_users")
LATER_METHOD_KEYS: dict[str, Tree] = {
    "first_order": {"follows_gradient": False},
    "response_fit": {"adaptive": False},
    "tts_ssco": {"tau": 0.01},
}


def _scenario(scenario: Tree) -> Tree:
    """Add the keys of later releases, where parsing would not, or would give them another meaning."""
    if "_target_" in scenario:
        return scenario | {key: scenario.get(key) for key in SHARED_KEYS}
    if scenario.get("kind") == "recorded":
        return scenario | {"saved_levels": False}
    if scenario.get("fixed_part") == "steering":
        scenario = scenario | {"distances": "centres"}
    surfaces = scenario.get("surfaces")
    later = {key: getattr(SurfaceSettings, key) for key in LATER_SURFACE_KEYS}
    if isinstance(surfaces, dict) and all(isinstance(surface, dict) for surface in surfaces.values()):
        return scenario | {"surfaces": {name: later | surface for name, surface in surfaces.items()}}
    return scenario


def _method(config: Tree) -> Tree:
    """Return the method's settings, with the defaults that it had up to format 3."""
    method = config["method"]
    if "_target_" in method:
        return method | {OLD_DEFAULTS: True}
    if method.get("name") == "instantaneous":  # there is one search now
        return {key: value for key, value in method.items() if key != "search"}
    bits = config.get("amplitude", {}).get("bits")
    scenario = config.get("scenario", {})
    errors = [config.get("estimation_error_db"), scenario.get("pilot_power_dbm"), scenario.get("probe_gap_ms") or None]
    if method.get("name") == "zosga" and method.get("smoothing") is None and bits and errors != [None] * 3:
        return method | {"smoothing": max(NARROW_SMOOTHING, 2 * math.pi / 2**bits / 4)}
    return LATER_METHOD_KEYS.get(method.get("name"), {}) | method


def migrated(config: Tree, version: int) -> Tree:
    """Return a config that was stored in this format, with old values for the keys whose defaults have changed."""
    if version == FORMAT:
        return config
    config = {"objective": {"name": "sum_rate"}} | config
    config["wmmse"] = {"init": "matched"} | config.get("wmmse", {})
    if isinstance(config.get("method"), dict):
        config["method"] = _method(config)
    if isinstance(config.get("scenario"), dict):
        config["scenario"] = _scenario(config["scenario"])
    return config
