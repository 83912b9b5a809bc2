"""Settings that were changed, but that another setting leaves without effect."""

import re
import warnings

from zosga_torch.settings.config_files import builtin_scenarios
from zosga_torch.settings.defaults import group_defaults
from zosga_torch.settings.keys import Tree, flatten
from zosga_torch.settings.schema import SurfaceSettings

STEERING_KEYS = r"(ap|user)_(spacing|axis)|access_points\..*\.axis|surfaces\..*\.(spacing|along_row|across_rows)"


def warn_of_idle_keys(scenario: Tree) -> None:
    """A sweep of such a key would draw a flat line. A user's file may build on any built-in scenario's values."""
    remedies = {STEERING_KEYS: "without scenario.fixed_part=steering"} if scenario["fixed_part"] != "steering" else {}
    if (scenario["subcarriers"] or 1) == 1:
        remedies[r"bandwidth_mhz|delay_spread_ns|shared_power|.*\.taps\..*"] = "without scenario.subcarriers"
        remedies |= {"carrier_ghz": remedies[STEERING_KEYS]} if STEERING_KEYS in remedies else {}
    elif all(scenario[link]["taps"]["delays_ns"] for link in ("ap_user", "irs_user", "ap_irs")):
        remedies["delay_spread_ns"] = "where every link has its own taps"
    if len(scenario["surfaces"]) < 2:
        remedies[r"irs_irs\..*"] = "without a second of scenario.surfaces"
    elif scenario["irs_irs"]["blocked"]:
        remedies[r"irs_irs\..*"] = "without scenario.irs_irs.blocked=false"
    if scenario["user_drop"]["count"] is None:
        remedies[r"user_drop\.(centre_m|radius_m)"] = "without scenario.user_drop.count"
    else:
        remedies["user_positions_m"] = "beside scenario.user_drop.count"
    if (scenario["user_antennas"] or 1) == 1:
        remedies["user_(spacing|axis)"] = "without scenario.user_antennas"
    aps = scenario["access_points"].values()
    if len(aps) < 2:
        remedies["serving"] = "without several scenario.access_points"
    if scenario["shared_budget"]:
        remedies[r"access_points\..*\.power_dbm"] = "beside scenario.shared_budget=true"
    for key in ("ap_position_m", "antennas", "ap_axis", *["power_dbm"] * (not scenario["shared_budget"])):
        if aps and all(ap[key.removeprefix("ap_")] is not None for ap in aps):
            remedies[key] = "where every access point has its own"
    bases = [scenario["name"]] if scenario["name"] in builtin_scenarios() else builtin_scenarios()
    for key, value in flatten(scenario).items():
        for remedy in [remedy for pattern, remedy in remedies.items() if re.fullmatch(pattern, key)][:1]:
            usual = [group_defaults("scenario", name).get(f"scenario.{key}") for name in bases]
            if value not in [None, [], *usual, vars(SurfaceSettings(position_m=[])).get(key.rpartition(".")[2])]:
                warnings.warn(f"scenario.{key} has no effect {remedy}", stacklevel=4)
