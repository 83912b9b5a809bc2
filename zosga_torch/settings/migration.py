"""Brings the config of a stored run to today's keys, so that it means what it meant."""

import dataclasses

from zosga_torch.settings.keys import Tree
from zosga_torch.settings.parsing import SCENARIO_KEYS
from zosga_torch.settings.schema import SharedSettings, SurfaceSettings

LATER_SCENARIO_KEYS = [field.name for field in dataclasses.fields(SharedSettings) if field.name not in SCENARIO_KEYS]
LATER_SURFACE_KEYS = ("lit_by", "reaches_users")


def _scenario(scenario: Tree) -> Tree:
    """Keys within a user's class or a surface have no defaults to fall back on."""
    if "_target_" in scenario:
        return scenario | {key: scenario.get(key) for key in LATER_SCENARIO_KEYS}
    surfaces, later = scenario.get("surfaces"), {key: getattr(SurfaceSettings, key) for key in LATER_SURFACE_KEYS}
    if isinstance(surfaces, dict) and all(isinstance(surface, dict) for surface in surfaces.values()):
        return scenario | {"surfaces": {name: later | surface for name, surface in surfaces.items()}}
    return scenario


def migrated(config: Tree) -> Tree:
    """A key that came later and is not filled in here has a default that keeps the earlier behaviour."""
    config, method, scenario = (
        {"objective": {"name": "sum_rate"}} | config,
        config.get("method"),
        config.get("scenario"),
    )
    if isinstance(method, dict) and method.get("name") == "first_order" and "_target_" not in method:
        config["method"] = {"follows_gradient": False} | method
    return config | ({"scenario": _scenario(scenario)} if isinstance(scenario, dict) else {})
