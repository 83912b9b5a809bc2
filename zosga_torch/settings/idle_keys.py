"""Settings that were changed, but that another setting leaves without effect."""

import re
import warnings

from zosga_torch.settings.config_files import builtin_scenarios
from zosga_torch.settings.defaults import group_defaults
from zosga_torch.settings.keys import Tree, flatten
from zosga_torch.settings.schema import SurfaceSettings

STEERING_KEYS = r"carrier_ghz|ap_spacing|ap_axis|surfaces\..*\.(spacing|along_row|across_rows)"


def warn_of_idle_keys(scenario: Tree) -> None:
    """A sweep of such a key would draw a flat line. A value that a built-in scenario has counts as unchanged."""
    remedies = {STEERING_KEYS: "without scenario.fixed_part=steering"} if scenario["fixed_part"] != "steering" else {}
    if scenario["user_drop"]["count"] is None:
        remedies[r"user_drop\.(centre_m|radius_m)"] = "without scenario.user_drop.count"
    else:
        remedies["user_positions_m"] = "beside scenario.user_drop.count"
    for key, value in flatten(scenario).items():
        for remedy in [remedy for pattern, remedy in remedies.items() if re.fullmatch(pattern, key)]:
            usual = [group_defaults("scenario", name).get(f"scenario.{key}") for name in builtin_scenarios()]
            if value and value not in [*usual, vars(SurfaceSettings(position_m=[])).get(key.rpartition(".")[2])]:
                warnings.warn(f"scenario.{key} has no effect {remedy}", stacklevel=4)
