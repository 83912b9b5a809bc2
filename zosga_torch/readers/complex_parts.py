"""Real and imaginary parts that were saved apart."""

import re
from collections.abc import Iterator

from zosga_torch.readers.stored import Listing, Stored

PART_WORDS = (
    ("real", "imag"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("real", "imaginary"),
    ("real", "img"),
    ("real", "im"),
)
"""Each word for the real part, with a word for the imaginary part."""


def partner_names(name: str) -> Iterator[tuple[str, str]]:
    """Yield the possible names of the imaginary part and of the complex array, if `name` could be a real part.

    For example, H_re gives (H_im, H), (H_IM, H) and (H_Im, H).
    """
    folder, leaf = re.match(r"(.*[./])?(.*)", name, re.S).groups("")  # type: ignore[union-attr]
    for real, imaginary in PART_WORDS:
        for match in re.finditer(real, leaf, re.I):
            word = match[0]
            before = leaf[: match.start()]
            after = leaf[match.end() :]
            if before and after and not (before[-1] in "_-" or word[0].isupper()):
                continue  # inside another word, as in "direct"
            if not before and after and len(word) == 1 and after[0] != "_":
                continue  # only the first letter of a word, as in "rx"
            without_word = before.rstrip("_-") + after if before else after.lstrip("_-")
            whole = (folder + without_word).rstrip("./")
            for other in {imaginary, imaginary.upper(), imaginary.title()}:
                yield folder + before + other + after, whole


def joined(names: tuple[str, str], real: object, imaginary: object) -> Stored | None:
    """Return the complex array of two parts, or None unless both are real arrays of one shape."""
    if not (isinstance(real, Stored) and isinstance(imaginary, Stored)) or real.shape != imaginary.shape:
        return None
    if real.is_complex or imaginary.is_complex:
        return None
    return real._replace(
        itemsize=real.itemsize + imaginary.itemsize,
        is_complex=True,
        load=lambda: real.load() + 1j * imaginary.load(),
        notes=(*real.notes, *imaginary.notes, f"joined {names[0]} and {names[1]} as real and imaginary parts"),
    )


def with_parts_joined(listing: Listing) -> Listing:
    """Return the listing with each pair of real and imaginary parts replaced by their complex array."""
    result = dict(listing)
    for name in listing:
        for partner, whole in partner_names(name):
            array = joined((name, partner), result.get(name), result.get(partner))
            if array is None:
                continue
            del result[name], result[partner]
            is_free = whole and whole not in listing and whole not in result
            joined_name = whole if is_free else f"{name}+{partner}"
            result[joined_name] = array
    return result
