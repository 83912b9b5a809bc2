"""The links of a recorded scenario in files: reading the user's, and saving ours."""

import math
import warnings
from pathlib import Path

import numpy as np
import torch

from zosga_torch.channel.links import CascadedLinks, Links, axes_of, fitted_together
from zosga_torch.checks import InputError, require_choice
from zosga_torch.plugins import Tree
from zosga_torch.readers.array_file import ArrayFile
from zosga_torch.readers.axes import Axes
from zosga_torch.scenario.links_file import write_links
from zosga_torch.scenario.settings import LINKS, RecordedSettings, StoredCascade


class LinkReader:
    """Reads the links that the settings point to."""

    def __init__(self, settings: RecordedSettings) -> None:
        self.user_antennas: dict[str, int] = {}
        """R, by each setting that gives it."""
        if settings.user_antennas is not None:
            self.user_antennas["scenario.user_antennas"] = settings.user_antennas
        self.refusals: list[str] = []
        self._settings = settings
        self._files: dict[str, ArrayFile] = {}
        self._used_variables: set[tuple[str, str]] = set()
        self._batch_shapes: dict[str, tuple[int, ...]] = {}
        self._has_read_matlab = False

    def links(self) -> Links | CascadedLinks:
        if self._settings.cascaded != StoredCascade():
            links = self._read_cascaded()
        else:
            links = {key: self._read(key) for key in ("irs_user", "ap_irs")}
        if "direct" not in links:
            direct = self._read_direct()
            if direct is not None:
                links["direct"] = direct
        self._require_clear_samples(links)
        self._require_paired_batches(samples=max(len(link) for link in links.values()))
        tensors = {key: torch.from_numpy(np.ascontiguousarray(link)) for key, link in links.items()}
        return fitted_together(tensors, "the recorded links do not fit each other, so check scenario.LINK.axes")

    def _file(self, path: str) -> ArrayFile:
        if path not in self._files:
            self._files[path] = ArrayFile(Path(path))
        return self._files[path]

    def _read(self, key: str, found_in: str | None = None) -> np.ndarray:
        """Return one link, with all its samples along the first axis."""
        link = getattr(self._settings, key)
        path = link.file or found_in or self._settings.file
        if not path:
            raise InputError(f"scenario=recorded needs scenario.file=PATH, or scenario.{key}.file=PATH for this link")
        file = self._file(path)
        usual_name, own_axes = LINKS[key]
        may_have_any_name = (link.file or key == "cascaded") and not file.find(usual_name)
        name = file.choose(
            link.variable or (None if may_have_any_name else usual_name), f"scenario.{key}.variable=NAME"
        )

        letters = link.axes
        stored_axes = (letters or "").lower()
        if "f" in stored_axes:
            own_axes = "f" + own_axes
        has_receivers = "k" in own_axes and "r" in stored_axes
        wanted = own_axes.replace("k", "kr") if has_receivers else own_axes
        array, stored = file.read(name, Axes(letters, wanted, f"scenario.{key}.axes=", link.parts))
        if has_receivers:  # the users and their antennas become one axis of rows
            at = wanted.index("r") - len(wanted)
            self.user_antennas[f"scenario.{key}.axes={letters}"] = array.shape[at]
            array = array.reshape(*array.shape[: at - 1], -1, *array.shape[at + 1 :])
        for note in stored.notes:
            warnings.warn(note, stacklevel=2)

        self._used_variables |= {(path, source) for source in file.sources_of(name)}
        self._batch_shapes[key] = array.shape[: -len(own_axes)]
        self._has_read_matlab |= file.is_matlab
        if link.conjugate:
            array = array.conj()
        return array.reshape(-1, *array.shape[-len(own_axes) :])

    def _read_cascaded(self) -> dict[str, np.ndarray]:
        """Return the cascaded link, and the direct one if that is stored as one of its rows."""
        settings = self._settings
        row = settings.cascaded.direct
        replaced = ["irs_user", "ap_irs"] if row is None else ["irs_user", "ap_irs", "direct"]
        for key in replaced:
            if getattr(settings, key).file or getattr(settings, key).variable:
                raise InputError(f"scenario.cascaded takes the place of scenario.{key}; give only one of them")
        cascaded = self._read("cascaded")
        if row is None:
            return {"cascaded": cascaded}
        require_choice("scenario.cascaded.direct", row, ("first", "last"))
        if cascaded.shape[-2] < 2:
            raise InputError(
                "scenario.cascaded has no row along n besides the direct link; check scenario.cascaded.axes"
            )
        at = 0 if row == "first" else -1
        direct = cascaded[..., at, :]
        if settings.has_direct is False:
            direct = direct * 0
        return {"cascaded": np.delete(cascaded, at, -2), "direct": direct}

    def _read_direct(self) -> np.ndarray | None:
        settings = self._settings
        if settings.has_direct is False:
            return None
        if settings.direct.file:
            return self._read("direct")
        files = {path: self._file(path) for path in [settings.file, *self._files] if path}
        name = settings.direct.variable or LINKS["direct"][0]
        holders = [path for path, file in files.items() if file.find(name)]
        if len(holders) > 1 and settings.file not in holders:
            raise InputError(f"{' and '.join(holders)} both have {name}; choose with scenario.direct.file=PATH")
        if holders or settings.has_direct or settings.direct.variable:
            return self._read("direct", found_in=next(iter(holders or files), None))
        for path, file in files.items():
            self._ask_about_unused(path, file)
        return None

    def _ask_about_unused(self, path: str, file: ArrayFile) -> None:
        """Refuse a file with an unused array that may be the direct link under another name."""
        used = {"H_r", "G"} | {name for place, name in self._used_variables if place == path}
        unused = [name for name in file.candidates if name not in used]
        if not unused:
            return
        raise InputError(
            f"{path} has no H_d, but it has {file.describe(unused)}. Name the direct link with "
            "scenario.direct.variable=NAME, or say scenario.has_direct=false"
        )

    def _require_clear_samples(self, links: dict[str, np.ndarray]) -> None:
        """Refuse a link that is read as stored once, though one of its axes is as long as the others' samples."""
        samples = max(len(link) for link in links.values())
        for key, link in links.items():
            if getattr(self._settings, key).axes is None and len(link) == 1 < samples and samples in link.shape:
                _, own_axes = LINKS[key]
                raise InputError(
                    f"scenario.{key} has shape {list(link.shape[1:])}, and another link has {samples} samples. Say "
                    f"scenario.{key}.axes={own_axes} if it is stored once, or name its batch, as in b{own_axes[1]}"
                )

    def _require_paired_batches(self, samples: int) -> None:
        """Refuse links whose samples lie along different batch axes."""
        shapes = {key: shape for key, shape in self._batch_shapes.items() if math.prod(shape) == samples > 1}
        nested = {shape for shape in shapes.values() if len(shape) > 1}
        # One long axis pairs with several in NumPy's order. MATLAB would count them the other way.
        long_axes = {tuple(length for length in shape if length > 1) for shape in shapes.values()}
        if len(nested) > 1 or (self._has_read_matlab and len(long_axes) > 1):
            found = ", ".join(f"{key} {list(shape)}" for key, shape in shapes.items())
            self.refusals.append(
                f"the links' batch axes differ ({found}), so their samples do not pair; save them alike"
            )


OF_THE_LINKS = (
    *("user_antennas", "bandwidth_mhz", "carrier_ghz", "user_sides"),
    *("irs_shape", "ap_position_m", "irs_position_m", "user_positions_m"),
)
OF_THE_STUDY = (
    *("power_dbm", "noise_dbm", "weights", "held_out", "streams", "shared_power", "coherence_symbols"),
    *("pilot_power_dbm", "pilot_noise_dbm", "steps_per_sample"),
)


def save(path: Path, links: Links | CascadedLinks, tree: Tree) -> None:
    """Write the links, with a header that says how to read them."""
    settings = {key: tree[key] for key in OF_THE_LINKS}
    arrays = {}
    for key, link in links._asdict().items():
        name, _ = LINKS[key]
        axes = axes_of(key, link)
        settings[key] = {"variable": name, "axes": axes}
        arrays[name] = link.numpy(force=True)
    write_links(path, arrays, {"settings": settings, "levels": {key: tree[key] for key in OF_THE_STUDY}})
