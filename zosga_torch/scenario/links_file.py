"""The files of `scenario.save`: recorded links, with the settings that say how to read them."""

import contextlib
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zosga_torch.atomic import atomic_write
from zosga_torch.checks import InputError

LINKS_FORMAT = 2
HEADER = "zosga_torch"
MOST_HEADER_BYTES = 2**24


def write_links(path: Path, arrays: Mapping[str, Any], header: Mapping[str, Any]) -> None:
    """Write the links to an .npz file, with `header` as one more entry in JSON."""
    if path.suffix.lower() != ".npz":
        raise InputError(f"the links are saved as .npz; got {path}")
    if not path.parent.is_dir():
        raise InputError(f"{path.parent} is not a folder; create it first")
    with atomic_write(path) as file:
        np.savez(file, **{HEADER: np.array(json.dumps({"format": LINKS_FORMAT, **header})), **arrays})


def read_header(path: str | None) -> dict[str, Any]:
    """Return the header that `write_links` stored, or {} for any other file.

    A damaged file also gives {}: its error is reported when its links are read.
    """
    header: Any = {}
    if path and Path(path).suffix.lower() == ".npz":
        with (
            contextlib.suppress(OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile),
            open(path, "rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,
        ):
            if archive.zip and archive.zip.getinfo(f"{HEADER}.npy").file_size < MOST_HEADER_BYTES:
                header = json.loads(str(archive[HEADER]))
    if header and not (isinstance(header, dict) and header.get("format") in range(1, LINKS_FORMAT + 1)):
        raise InputError(f"{path} has a format newer than this release's, or none; upgrade zosga-torch")
    return header
