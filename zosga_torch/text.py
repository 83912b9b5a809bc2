"""Text to and from a user: decoding their files, and quoting a path for their shell."""

import codecs
import os
import shlex
import subprocess
from pathlib import Path

from zosga_torch.checks import InputError

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(path: Path, comment: str) -> str:
    """Return the file's text, read as UTF-8 or as its byte-order mark says.

    `comment` has the characters that begin a comment.
    """
    content = path.read_bytes()
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    text = content.decode(encoding, errors="replace")
    # A legacy code page cannot be told from its bytes. It is harmless as long as it stays in comments.
    if "\0" in text or "\ufffd" in text:
        for number, line in enumerate(text.splitlines(), 1):
            before, undecodable, _ = line.partition("\ufffd")
            is_in_comment = any(character in before for character in comment)
            if "\0" in line or (undecodable and not is_in_comment):
                raise InputError(f"line {number} of {path} is not UTF-8; save the file as UTF-8")
    return text


def for_a_shell(path: Path | str) -> str:
    """Return a path as it must be typed on this system's command line."""
    return subprocess.list2cmdline([str(path)]) if os.name == "nt" else shlex.quote(str(path))
