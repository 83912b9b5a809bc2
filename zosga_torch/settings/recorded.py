"""The links of a recorded scenario: from the user's files or from memory, checked against each other."""

import hashlib
import math
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, require_finite
from zosga_torch.channel.base import Channel, Traits
from zosga_torch.channel.fused import FusedCascadedChannel, FusedRecordedChannel, FusedStreams
from zosga_torch.channel.links import CascadedLinks, Links, subcarriers_of
from zosga_torch.channel.recorded import MOST_SAMPLES, RecordedLinks
from zosga_torch.checks import InputError, require_choice, require_number
from zosga_torch.settings.arrays import grid_shape, vector
from zosga_torch.settings.keys import Tree
from zosga_torch.settings.saving import LINKS, warn_of_lost_levels
from zosga_torch.settings.schema import RecordedSettings, StoredCascade
from zosga_torch.settings.source import Source
from zosga_torch.storage.array_file import ArrayFile
from zosga_torch.storage.axes import Axes


class LinkReader(ExitStack):
    """`as_at_first` guesses as the first release did. Only a stored run's digest may vouch for that."""

    def __init__(self, settings: RecordedSettings, as_at_first: bool) -> None:
        super().__init__()
        self._settings, self._as_at_first = settings, as_at_first
        self._files: dict[str, ArrayFile] = {}
        self.user_antennas = (
            {} if settings.user_antennas is None else {"scenario.user_antennas": settings.user_antennas}
        )
        """R, by who says so."""
        self._taken: set[tuple[str, str]] = set()
        self._batches: dict[str, tuple[tuple[int, ...], bool]] = {}

    def _file(self, path: str) -> ArrayFile:
        if path not in self._files:
            self._files[path] = self.enter_context(ArrayFile(Path(path)))
        return self._files[path]

    def _read(self, key: str, found_in: str | None = None) -> np.ndarray:
        link, (usual_name, own_axes) = getattr(self._settings, key), LINKS[key]
        if not (path := link.file or found_in or self._settings.file):
            raise InputError(f"scenario=recorded needs scenario.file=PATH, or scenario.{key}.file=PATH for this link")
        file, letters = self._file(path), link.axes
        name = link.variable or (usual_name if file.find(usual_name) or not (link.file or key == "cascaded") else None)
        if self._as_at_first:
            name = name or next(iter(file.plain_candidates), None)
        name = file.choose(name, f"scenario.{key}.variable=NAME")
        if self._as_at_first and letters is None and (stored := file.find(name)):
            letters = "b" * (len(stored.shape) - 2) + own_axes
        has_receivers = "k" in own_axes and "r" in (letters or "").lower()
        own_axes = "f" * ("f" in (letters or "").lower()) + own_axes
        wanted = own_axes.replace("k", "kr") if has_receivers else own_axes
        array, _, notes = file.read(name, Axes(letters, wanted, f"scenario.{key}.axes="))
        if has_receivers:
            at = wanted.index("r") - len(wanted)
            self.user_antennas[f"scenario.{key}.axes={letters}"] = array.shape[at]
            array = array.reshape(*array.shape[: at - 1], -1, *array.shape[at + 1 :])
        for note in notes:
            warnings.warn(note, stacklevel=2)
        self._taken |= {(path, source) for source in file.sources_of(name)}
        self._batches[key] = (array.shape[: -len(own_axes)], file.is_matlab)
        return (array.conj() if link.conjugate else array).reshape(-1, *array.shape[-len(own_axes) :])

    def _read_direct(self) -> np.ndarray | None:
        settings = self._settings
        if settings.has_direct is False:
            return None
        if settings.direct.file:
            return self._read("direct")
        paths = [*[settings.file] * bool(settings.file), *([] if self._as_at_first else self._files)]
        files, name = (
            {str(path): self._file(str(path)) for path in paths},
            settings.direct.variable or LINKS["direct"][0],
        )
        holders = [path for path, file in files.items() if file.find(name)]
        if len(holders) > 1 and settings.file not in holders:
            raise InputError(f"{' and '.join(holders)} both have {name}; choose with scenario.direct.file=PATH")
        if holders or settings.has_direct or settings.direct.variable:
            return self._read("direct", next(iter(holders or files), None))
        for path, file in files.items():
            others = [n for n in file.candidates if n not in ("H_r", "G") and (path, n) not in self._taken]
            if not others or self._as_at_first:
                continue
            doubt = (
                f"{path} has no H_d, but it has {file.describe(others)}. Name the direct link with "
                "scenario.direct.variable=NAME, or say scenario.has_direct=false"
            )
            # Release 0.1 looked only at the plain arrays of scenario.file, and what it read must still be read.
            if "cascaded" in self._batches or (path == settings.file and set(others) & set(file.plain_candidates)):
                raise InputError(doubt)
            warnings.warn(f"there is no direct link in this run: {doubt}", stacklevel=2)
        return None

    def _require_paired(self, links: dict[str, np.ndarray]) -> None:
        samples = max(len(link) for link in links.values())
        for key, link in links.items():
            if getattr(self._settings, key).axes is None and len(link) == 1 < samples and samples in link.shape:
                own_axes = LINKS[key][1]
                raise InputError(
                    f"scenario.{key} has shape {list(link.shape[1:])}, and another link has {samples} samples. Say "
                    f"scenario.{key}.axes={own_axes} if it is stored once, or name its batch, as in b{own_axes[1]}"
                )
        batches = {key: batch for key, (batch, _) in self._batches.items() if math.prod(batch) == samples > 1}
        nested = {batch for batch in batches.values() if len(batch) > 1}
        # One long axis pairs with several in NumPy's order. MATLAB would count them the other way.
        is_matlab = any(is_matlab for _, is_matlab in self._batches.values())
        long_axes = {tuple(length for length in batch if length > 1) for batch in batches.values()}
        if not self._as_at_first and (len(nested) > 1 or (is_matlab and len(long_axes) > 1)):
            found = ", ".join(f"{key} {list(batch)}" for key, batch in batches.items())
            raise InputError(f"the links' batch axes differ ({found}), so their samples do not pair; save them alike")

    def _cascaded(self) -> dict[str, np.ndarray]:
        settings, row = self._settings, self._settings.cascaded.direct
        for key in ("irs_user", "ap_irs", *["direct"] * (row is not None)):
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
        return {
            "cascaded": np.delete(cascaded, at, -2),
            "direct": cascaded[..., at, :] * (settings.has_direct is not False),
        }

    def links(self) -> Links | CascadedLinks:
        is_cascaded = self._settings.cascaded != StoredCascade()
        links = self._cascaded() if is_cascaded else {key: self._read(key) for key in ("irs_user", "ap_irs")}
        if "direct" not in links and (direct := self._read_direct()) is not None:
            links["direct"] = direct
        self._require_paired(links)
        return _fitted({key: torch.from_numpy(np.ascontiguousarray(link)) for key, link in links.items()})


def read_links(settings: RecordedSettings, as_at_first: bool = False) -> Links | CascadedLinks:
    with LinkReader(settings, as_at_first) as reader:
        return reader.links()


def _fitted(links: dict[str, Tensor]) -> Links | CascadedLinks:
    """Each has its samples and its own axes, and may have subcarriers between them."""
    axes = {key: "b" + "f" * (x.ndim - 1 - len(LINKS[key][1])) + LINKS[key][1] for key, x in links.items()}
    lengths = {pair for key, x in links.items() for pair in zip(axes[key], x.shape, strict=True)} - {("b", 1), ("f", 1)}
    if len(lengths) > len(sizes := dict(lengths)):
        found = ", ".join(f"{key} [{', '.join(axes[key])}] = {list(link.shape)}" for key, link in links.items())
        raise InputError(f"the recorded links do not fit each other: {found}; check scenario.LINK.axes")
    direct = torch.zeros(1, sizes["k"], sizes["m"], dtype=torch.complex64, device="cpu")
    links = {key: x if "f" in axes.get(key, "") else x[:, None] for key, x in ({"direct": direct} | links).items()}
    links = links if "f" in sizes else {key: x[:, 0] for key, x in links.items()}
    return CascadedLinks(**links) if "cascaded" in links else Links(**links)


def require_no_reading(keys: Iterable[str]) -> None:
    for key in [key for key in keys if key.partition(".")[0] in ("file", "has_direct", *LINKS)]:
        raise InputError(
            f"scenario.{key} says how to read a file, and these links are in memory; give Scenario.from_links the "
            "links as they should be, with None for no direct link"
        )


def links_in_memory(direct: Array, irs_user: Array, ap_irs: Array) -> Links | CascadedLinks:
    links = {}
    for key, given in zip(Links._fields, (direct, irs_user, ap_irs), strict=True):
        if key != "direct" or given is not None:
            link = as_complex(key, given).detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
            if link.ndim not in (2, 3, 4) or not link.numel():
                own = ", ".join(LINKS[key][1].upper())
                raise InputError(f"{key} must be [samples, {own}] or [samples, F, {own}]; got {list(link.shape)}")
            require_finite(key, link)
            links[key] = link if link.ndim > 2 else link[None]
    subcarriers = subcarriers_of(links.values())
    for key in [key for key, link in links.items() if link.ndim == 3 and len(link) == subcarriers > 1]:
        raise InputError(
            f"the first axis of {key} {list(links[key].shape)} could be samples or subcarriers; give {key}[:, None] "
            f"for samples, or {key}[None] for subcarriers"
        )
    return _fitted(links)


def split_off(links: Links | CascadedLinks, share: float) -> RecordedLinks:
    require_number("scenario.held_out", share, 0, 1)
    samples = max(len(link) for link in links)
    held_out = round(samples * share) if samples > 1 else 0
    if samples > MOST_SAMPLES:
        raise InputError(f"scenario.file holds {samples:,} samples, past the limit of {MOST_SAMPLES:,}; keep a subset")
    if share and samples > 1 and not 0 < held_out < samples:
        raise InputError(
            f"scenario.held_out={share} of {samples} samples leaves {samples - held_out} to learn from and {held_out} "
            "to evaluate on; each needs at least one, or say scenario.held_out=0 to use all for both"
        )
    if isinstance(links, CascadedLinks):
        return RecordedLinks(links.as_one_user(), held_out, users=links.direct.shape[-2])
    return RecordedLinks(links, held_out)


def _check_pictures(settings: RecordedSettings, users: int, elements: int) -> None:
    if settings.irs_shape is not None and math.prod(grid_shape("scenario.irs_shape", settings.irs_shape)) != elements:
        raise InputError(f"scenario.irs_shape={settings.irs_shape} does not hold the links' {elements} elements")
    places = {key: at for key in ("ap_position_m", "irs_position_m") if (at := getattr(settings, key)) is not None}
    if (positions := settings.user_positions_m) is not None:
        if len(positions) != users:
            raise InputError(f"scenario.user_positions_m has {len(positions)} entries for {users} users")
        places |= {f"user_positions_m[{k}]": at for k, at in enumerate(positions)}
    for key, at in places.items():
        vector(f"scenario.{key}", at)


class RecordedSource(Source):
    recording: RecordedLinks

    def __init__(self, settings: RecordedSettings, tree: Tree, links: Links | CascadedLinks | None = None) -> None:
        """`links` stand in for the files."""
        if links is None:
            with LinkReader(settings, as_at_first=False) as reader:
                links, counts = reader.links(), reader.user_antennas
            if len(set(counts.values())) > 1:
                found = ", ".join(f"{count} by {key}" for key, count in counts.items())
                raise InputError(f"a user's antennas number {found}; make them agree")
            settings = replace(settings, user_antennas=next(iter(counts.values()), None))
            warn_of_lost_levels(tree)
        if settings.carrier_ghz is not None:
            require_number("scenario.carrier_ghz", settings.carrier_ghz, 1e-3, 1e4)
            self.carrier = settings.carrier_ghz * 1e9
        self.links, self.recording = links, split_off(links, settings.held_out)
        samples, (rows, columns) = self.recording.samples, links.direct.shape[-2:]
        super().__init__(settings, tree, rows, columns, {"irs1": samples.elements}, subcarriers_of(samples))
        self.traits = Traits(has_hops=self.recording.users is None)
        _check_pictures(settings, self.users, self.elements)
        self._converted: dict[tuple[torch.dtype, torch.device], RecordedLinks] = {}

    def channel(self, streams: FusedStreams) -> Channel:
        if (key := (streams.dtype, streams.device)) not in self._converted:
            samples = self.recording.samples.map(
                lambda x: x.to(streams.device, streams.dtype.to_complex()).contiguous()
            )
            self._converted = {key: self.recording._replace(samples=samples)}
        kind = FusedRecordedChannel if self.recording.users is None else FusedCascadedChannel
        return kind(self._converted[key], streams)

    def digest(self, dtype: torch.dtype) -> str:
        """Of the numbers in a run's precision. Stored runs depend on it."""
        digest = hashlib.sha256()
        for link in self.recording.samples:
            digest.update(link.to(dtype.to_complex()).contiguous().numpy().data)
        return digest.hexdigest()
