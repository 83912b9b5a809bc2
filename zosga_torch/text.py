"""Text to and from a user: reading their files, and quoting a path for their shell."""

import json
import os
import shlex
import subprocess
from pathlib import Path

from zosga_torch.checks import InputError


def read_text(path: Path, most_bytes: int) -> str:
    """Return a file in UTF-8, UTF-16 or UTF-32. A legacy code page leaves U+FFFD, which is harmless in a comment."""
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path} is past the limit of {most_bytes >> 20} MiB; split it")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    return content.decode(json.detect_encoding(content), errors="replace")


def for_a_shell(path: Path | str) -> str:
    """Return a path as it must be typed on this system's command line."""
    return subprocess.list2cmdline([str(path)]) if os.name == "nt" else shlex.quote(str(path))
