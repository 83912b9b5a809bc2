"""Reads the three links of `scenario=recorded` from the user's files."""

import hashlib
from pathlib import Path

import numpy as np
import torch

from zosga_torch.arrays import Array, as_complex, require_finite
from zosga_torch.channel.links import Links
from zosga_torch.channel.recorded import MOST_SAMPLES, RecordedLinks
from zosga_torch.checks import InputError, require_number
from zosga_torch.settings.schema import RecordedSettings
from zosga_torch.storage.array_file import ArrayFile
from zosga_torch.storage.axes import arrange

LINKS = {"direct": ("H_d", "km"), "irs_user": ("H_r", "kn"), "ap_irs": ("G", "nm")}
"""Each link's usual variable name, and its matrix axes."""


def _read_link(config: RecordedSettings, key: str, files: dict[str, ArrayFile]) -> np.ndarray:
    link, (usual_name, matrix) = getattr(config, key), LINKS[key]
    file = files[str(link.file or config.file)]
    name = link.variable or (usual_name if usual_name in file.shapes or not link.file else None)
    name = file.choose(name, f"scenario.{key}.variable=NAME")
    array = arrange(
        file.read(name, link.axes is not None), link.axes, matrix, file.is_matlab, name, f"scenario.{key}.axes="
    )
    return (array.conj() if link.conjugate else array).reshape(-1, *array.shape[-2:])


def _has_direct(config: RecordedSettings, files: dict[str, ArrayFile]) -> bool:
    if config.has_direct is not None:
        return config.has_direct
    if config.direct.file or config.direct.variable or (config.file and "H_d" in files[config.file].shapes):
        return True
    if config.file:
        taken = {config.irs_user.variable or "H_r", config.ap_irs.variable or "G"}
        if others := [name for name in files[config.file].candidates if name not in taken]:
            raise InputError(
                f"{config.file} has no H_d, but it has {files[config.file].describe(others)}. Name the direct link "
                "with scenario.direct.variable=NAME, or say scenario.has_direct=false"
            )
    return False


def read_links(config: RecordedSettings) -> Links:
    for key in (
        ("irs_user", "ap_irs", "direct") if config.has_direct or config.direct.variable else ("irs_user", "ap_irs")
    ):
        if not (config.file or getattr(config, key).file):
            raise InputError(f"scenario=recorded needs scenario.file=PATH, or scenario.{key}.file=PATH for this link")
    paths = {config.file, *[getattr(config, key).file for key in LINKS]}
    files = {path: ArrayFile(Path(path)) for path in paths if path}
    keys = list(LINKS) if _has_direct(config, files) else ["irs_user", "ap_irs"]
    links = {key: _read_link(config, key, files) for key in keys}
    samples = max(len(link) for link in links.values())
    for key, link in links.items():
        if getattr(config, key).axes is None and len(link) == 1 < samples and samples in link.shape:
            matrix = LINKS[key][1]
            raise InputError(
                f"scenario.{key} has shape {list(link.shape[1:])}, and another link has {samples} samples. Say "
                f"scenario.{key}.axes={matrix} if it is stored once, or name its batch axis, such as b{matrix[1]}"
            )
    return _fitted({key: torch.from_numpy(np.ascontiguousarray(link)) for key, link in links.items()})


def _fitted(links: dict[str, torch.Tensor]) -> Links:
    irs_user, ap_irs = links["irs_user"], links["ap_irs"]
    shape = (irs_user.shape[1], ap_irs.shape[2])
    fitted = Links(links.get("direct", irs_user.new_zeros((1, *shape))), irs_user, ap_irs)
    sample_counts = {len(link) for link in fitted} - {1}
    if fitted.direct.shape[1:] != shape or irs_user.shape[2] != ap_irs.shape[1] or len(sample_counts) > 1:
        found = ", ".join(f"{key} [b, {', '.join(LINKS[key][1])}] = {list(link.shape)}" for key, link in links.items())
        raise InputError(f"the recorded links do not fit each other: {found}; check scenario.LINK.axes")
    return fitted


def links_in_memory(direct: Array, irs_user: Array, ap_irs: Array) -> Links:
    links = {}
    for key, given in zip(LINKS, (direct, irs_user, ap_irs), strict=True):
        if key != "direct" or given is not None:
            link = as_complex(key, given).detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
            if link.ndim not in (2, 3) or not link.numel():
                raise InputError(f"{key} must be [samples, {', '.join(LINKS[key][1].upper())}]; got {list(link.shape)}")
            require_finite(key, link)
            links[key] = link if link.ndim == 3 else link[None]
    return _fitted(links)


def split_off(links: Links, share: float) -> RecordedLinks:
    require_number("scenario.held_out", share, 0, 1)
    samples = max(len(link) for link in links)
    held_out = round(samples * share)
    if samples > MOST_SAMPLES:
        raise InputError(f"scenario.file holds {samples:,} samples, past the limit of {MOST_SAMPLES:,}; keep a subset")
    if not 0 < held_out < samples:
        raise InputError(
            f"scenario.held_out={share} of {samples} sample(s) leaves {samples - held_out} to learn from and "
            f"{held_out} to evaluate on; each needs at least one"
        )
    return RecordedLinks(links, held_out)


def digest_of(links: Links, dtype: torch.dtype) -> str:
    """Of the numbers in a run's precision. Stored runs depend on it."""
    digest = hashlib.sha256()
    for link in links:
        digest.update(link.to(dtype.to_complex()).numpy().tobytes())
    return digest.hexdigest()
