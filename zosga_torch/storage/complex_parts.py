"""Real and imaginary parts that were saved apart."""

import re
from collections.abc import Iterator

from zosga_torch.storage.stored import Listing, Stored

PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}
"""Each word for the real part, with the word for the imaginary part."""


def partner_names(name: str) -> Iterator[tuple[str, str]]:
    """If `name` could be a real part: what its imaginary part could be called, and what the whole would be."""
    folder, leaf = re.match(r"(.*[./])?(.*)", name, re.S).groups("")  # type: ignore[union-attr]
    for real, imaginary in (*PARTS.items(), ("real", "imaginary"), ("real", "img"), ("real", "im")):
        for match in re.finditer(real, leaf, re.I):
            before, word, after = leaf[: match.start()], match[0], leaf[match.end() :]
            if before and after and not (before[-1] in "_-" or word[0].isupper()):
                continue
            if not before and after and len(word) == 1 and after[0] != "_":
                continue
            whole = (folder + (before.rstrip("_-") + after if before else after.lstrip("_-"))).rstrip("./")
            for other in {imaginary, imaginary.upper(), imaginary.title()}:
                yield folder + before + other + after, whole


def joined(names: tuple[str, str], real: object, imaginary: object) -> Stored | None:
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
    """The whole takes the place of its parts."""
    result = dict(listing)
    for name in listing:
        for partner, whole in partner_names(name):
            if both := joined((name, partner), result.get(name), result.get(partner)):
                del result[name], result[partner]
                result[whole if whole and whole not in listing and whole not in result else f"{name}+{partner}"] = both
    return result
