"""Brings the config of a stored run to today's keys, so that it means what it meant."""

from zosga_torch.config.keys import Tree
from zosga_torch.config.schema import SHARED_KEYS, SurfaceSettings

LATER_SURFACE_KEYS = ("lit_by", "reaches_users")


def _scenario(scenario: Tree) -> Tree:
    """Add the keys that releases after 0.1 gave to a custom scenario, or to each surface. Parsing would not."""
    if "_target_" in scenario:
        return scenario | {key: scenario.get(key) for key in SHARED_KEYS}
    surfaces = scenario.get("surfaces")
    later = {key: getattr(SurfaceSettings, key) for key in LATER_SURFACE_KEYS}
    if isinstance(surfaces, dict) and all(isinstance(surface, dict) for surface in surfaces.values()):
        return scenario | {"surfaces": {name: later | surface for name, surface in surfaces.items()}}
    return scenario


def migrated(config: Tree) -> Tree:
    """Return a stored config with old values for the keys that it lacks, where today's defaults differ."""
    config = {"objective": {"name": "sum_rate"}} | config
    method = config.get("method")
    if isinstance(method, dict) and method.get("name") == "first_order" and "_target_" not in method:
        config["method"] = {"follows_gradient": False} | method
    if isinstance(config.get("scenario"), dict):
        config["scenario"] = _scenario(config["scenario"])
    return config
