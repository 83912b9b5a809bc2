"""What `scenario.save` stores of a recorded scenario, and what a run that reads it must not get wrong."""

import warnings
from pathlib import Path

from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.settings.config_files import builtin_scenarios, scenario_tree
from zosga_torch.settings.keys import Tree
from zosga_torch.storage.links_file import read_header, write_links

LINKS = {"direct": ("H_d", "km"), "irs_user": ("H_r", "kn"), "ap_irs": ("G", "nm"), "cascaded": ("H_c", "knm")}
"""Each link's usual variable name, and its own axes."""
OF_THE_LINKS = (
    *("user_antennas", "bandwidth_mhz", "carrier_ghz", "user_sides"),
    *("irs_shape", "ap_position_m", "irs_position_m", "user_positions_m"),
)
LEVELS = ("power_dbm", "noise_dbm", "weights", "held_out", "streams", "shared_power", "coherence_symbols")
"""They are each run's own choice, so the file only remembers them."""


def save(path: Path, links: Links | CascadedLinks, tree: Tree, is_first_format: bool) -> None:
    """A release that knows only the first format would misread the others, so it must not find their names."""
    settings, arrays = {key: tree[key] for key in OF_THE_LINKS}, {}
    for key, link in links._asdict().items():
        name, own_axes = LINKS[key]
        axes = "b" + "f" * (link.ndim - 1 - len(own_axes)) + own_axes
        name = name if is_first_format else f"{name}_{axes}"
        settings[key], arrays[name] = {"variable": name, "axes": axes}, link.numpy(force=True)
    write_links(path, arrays, {"settings": settings, "levels": {key: tree[key] for key in LEVELS}})


def warn_of_lost_levels(tree: Tree) -> None:
    saved, usual = read_header(tree["file"]).get("levels", {}), scenario_tree(builtin_scenarios()["recorded"])
    if lost := [key for key in LEVELS if key in saved and saved[key] != tree[key] == usual[key]]:
        wanted = " ".join(f"scenario.{key}={saved[key]}".replace(" ", "") for key in lost)
        warnings.warn(f"{tree['file']} was saved with {wanted}, and this run has the defaults instead", stacklevel=2)
