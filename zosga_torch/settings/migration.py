"""Brings the config of a stored run to today's keys, so that it means what it meant."""

from zosga_torch.settings.keys import Tree


def migrated(config: Tree) -> Tree:
    """A key that came later and is not filled in here has a default that keeps the earlier behaviour."""
    method = config.get("method")
    if isinstance(method, dict) and method.get("name") == "first_order" and "_target_" not in method:
        return config | {"method": {"follows_gradient": False} | method}
    return config
