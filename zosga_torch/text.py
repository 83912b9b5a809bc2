"""The one place where a user's text file becomes text."""

import codecs
from pathlib import Path

from zosga_torch.checks import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(path: Path, comment: str) -> str:
    """UTF-8, or what a byte-order mark says. `comment` has the characters that begin a comment."""
    content = path.read_bytes()
    encoding = next((name for mark, name in MARKS if content.startswith(mark)), "utf-8")
    text = content.decode(encoding, errors="replace")
    # A legacy code page cannot be told from its bytes. It is harmless as long as it stays in comments.
    if "\0" in text or "\ufffd" in text:
        for number, line in enumerate(text.splitlines(), 1):
            before, unknown, _ = line.partition("\ufffd")
            if "\0" in line or (unknown and not any(mark in before for mark in comment)):
                raise InputError(f"line {number} of {path} is not UTF-8; save the file as UTF-8")
    return text
