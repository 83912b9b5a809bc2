"""What `scenario.save` stores of a recorded scenario."""

from pathlib import Path

from torch import Tensor

from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.config.schema import LINKS
from zosga_torch.io.links_file import write_links
from zosga_torch.plugins import Tree

OF_THE_LINKS = (
    *("user_antennas", "bandwidth_mhz", "carrier_ghz", "user_sides"),
    *("irs_shape", "ap_position_m", "irs_position_m", "user_positions_m"),
)
LEVELS = (
    *("power_dbm", "noise_dbm", "weights", "held_out", "streams", "shared_power", "coherence_symbols"),
    *("pilot_power_dbm", "pilot_noise_dbm", "steps_per_sample"),
)


def axes_of(key: str, link: Tensor) -> str:
    """Return the letters of a link's axes: b for the samples, f if it has subcarriers, and then its own."""
    _, own_axes = LINKS[key]
    return f"bf{own_axes}" if link.ndim > 1 + len(own_axes) else f"b{own_axes}"


def save(path: Path, links: Links | CascadedLinks, tree: Tree) -> None:
    """Write the links, with a header that says how to read them."""
    settings = {key: tree[key] for key in OF_THE_LINKS}
    arrays = {}
    for key, link in links._asdict().items():
        name, _ = LINKS[key]
        axes = axes_of(key, link)
        settings[key] = {"variable": name, "axes": axes}
        arrays[name] = link.numpy(force=True)
    write_links(path, arrays, {"settings": settings, "levels": {key: tree[key] for key in LEVELS}})
