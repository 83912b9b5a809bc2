"""The kernels of the equations in links.py: their arguments, and their checks at first use."""

from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.channel.links import Links, coefficient_gradient
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, Signature, reads, writes

LINK_AXES = {
    "direct": (PROBLEMS, "USERS", "ANTENNAS"),
    "irs_user": (PROBLEMS, "USERS", "elements"),
    "ap_irs": (PROBLEMS, "elements", "ANTENNAS"),
}
READS_LINKS = {name: reads(COMPLEX, *axes, anywhere=True) for name, axes in LINK_AXES.items()}
EFFECTIVE = Signature(
    "effective",
    **READS_LINKS,
    c=reads(COMPLEX, "settings", PROBLEMS, "elements"),
    h=writes(COMPLEX, "settings", PROBLEMS, "USERS", "ANTENNAS"),
)
COEFFICIENT_GRADIENT = Signature(
    "coefficient_gradient",
    irs_user=READS_LINKS["irs_user"],
    ap_irs=READS_LINKS["ap_irs"],
    d=reads(COMPLEX, PROBLEMS, "USERS", "ANTENNAS"),
    g=writes(COMPLEX, PROBLEMS, "elements"),
)


def sized_build(signature: Signature, users: int, antennas: int, dtype: torch.dtype) -> Build:
    return Build(signature, dtype, (("USERS", users), ("ANTENNAS", antennas)))


def _links_to_check(kernel: Kernel, elements: int = 23) -> Links:
    users, antennas = (int(value) for _, value in kernel.build.constants[:2])
    shapes = [(users, antennas), (users, elements), (elements, antennas)]
    return Links(*[check_values(kernel, CHECKED_PROBLEMS, *s, is_complex=True, seed=i) for i, s in enumerate(shapes)])


def _in_double(links: Links) -> Links:
    """Widen the links, as the caller's TF32 would spoil a reference in single precision."""
    return links.map(lambda link: link.to(torch.complex128))


def check_effective(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    links = _links_to_check(kernel)
    c = check_values(kernel, 3, *links.ap_irs.shape[:2], is_complex=True, seed=3)
    expected = _in_double(links).effective(c.to(torch.complex128)).to(c.dtype)
    yield kernel(CHECKED_PROBLEMS, **links._asdict(), c=c)[0], expected


def check_coefficient_gradient(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    links = _links_to_check(kernel)
    d = links.direct
    expected = coefficient_gradient(_in_double(links), d.to(torch.complex128)).to(d.dtype)
    yield kernel(CHECKED_PROBLEMS, irs_user=links.irs_user, ap_irs=links.ap_irs, d=d)[0], expected
