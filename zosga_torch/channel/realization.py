"""One realization as a run holds it: the links, with `effective(c)` and its `gradient` by kernel.

The equations are in links.py. In all of this file, c is `[P, B, N]` for P settings, or `[P, B, N_f, N]` with each
subcarrier's own.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.links import (
    BouncingLinks,
    CascadedLinks,
    Links,
    coefficient_gradient,
    reflect,
    subcarriers_of,
)
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.choosing import kernel_for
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


def spans_of(sizes: Iterable[int]) -> list[range]:
    """Return each surface's range of elements, from their numbers."""
    return [range(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Realization:
    """The three links of B simulations, as in `Links`. One that all share may have a first axis of 1."""

    direct: Tensor
    irs_user: Tensor
    ap_irs: Tensor
    backend: str
    between: tuple[Tensor, ...] = ()
    """With two bounces, each surface's columns of H_s without its own rows, `[B, ..., N − N_i, N_i]`."""

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.direct, self.irs_user, self.ap_irs))

    @property
    def elements(self) -> int:
        return self.irs_user.shape[-1]

    def _kernel(self, signature: Signature, self_check: Any, operand: Tensor) -> Kernel | None:
        build = sized_build(signature, self.irs_user.shape[-2], self.ap_irs.shape[-1], self.direct.dtype.to_real())
        return kernel_for(build, self_check, self.backend, self.direct.device, *self, operand)

    def effective(self, c: Tensor) -> Tensor:
        """Return H = H_d + H_r diag(c) G, `[P, B, ..., rows, columns]`."""
        links = Links(*self)
        is_wideband = self.direct.ndim == 4
        if is_wideband and c.ndim == 3:
            c = c[:, :, None]
        kernel = self._kernel(EFFECTIVE, check_effective, c)
        if not kernel:
            return reflect(links, c)
        if not is_wideband:
            return kernel(c.shape[1], **links._asdict(), c=c)[0]
        batch = (c.shape[1], max(subcarriers_of(links), c.shape[2]))
        c = c.expand(-1, *batch, -1).flatten(1, 2)
        return kernel(c.shape[1], **_band_by_band(links, batch)._asdict(), c=c)[0].unflatten(1, batch)

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        """Return g = ∂F/∂conj(c) at one setting's c, `[B, N]` or `[B, N_f, N]`, for D `[B, ..., rows, columns]`."""
        kernel = self._kernel(COEFFICIENT_GRADIENT, check_coefficient_gradient, d)
        if not kernel:
            g = coefficient_gradient(Links(*self), d)
        elif d.ndim == 3:
            g = kernel(len(d), irs_user=self.irs_user, ap_irs=self.ap_irs, d=d)[0]
        else:
            batch = (d.shape[0], d.shape[1])
            flat_d, irs_user, ap_irs = _band_by_band(Links(d, self.irs_user, self.ap_irs), batch)
            g = kernel(len(flat_d), irs_user=irs_user, ap_irs=ap_irs, d=flat_d)[0].unflatten(0, batch)
        return g if g.ndim == c.ndim else g.sum(1)

    def detached(self) -> "Realization":
        return replace(self, **Links(*self).map(Tensor.detach)._asdict())

    def for_caller(self, simulations: int) -> Any:
        """Return copies with a row for each simulation, so that a caller may change them or ask for their gradient."""
        batch = (simulations, subcarriers_of(self))
        expanded = [link.expand(*batch[: link.ndim - 2], -1, -1) for link in self]
        links = Links(*[link.clone(memory_format=torch.contiguous_format) for link in expanded])
        if not self.between:
            return links
        columns = []
        for span, others in zip(spans_of(each.shape[-1] for each in self.between), self.between, strict=True):
            own = others.new_zeros(*others.shape[:-2], len(span), len(span))
            columns.append(torch.cat([others[..., : span.start, :], own, others[..., span.start :, :]], -2))
        irs_irs = torch.cat(columns, -1).expand(*links.direct.shape[:-2], -1, -1).clone()
        return BouncingLinks(**links._asdict(), irs_irs=irs_irs)


@dataclass(frozen=True)
class CascadedRealization:
    """Links of which only the products are known. They are held in the form of `CascadedLinks.as_one_user`."""

    as_one_user: Realization
    rows: int

    @property
    def elements(self) -> int:
        return self.as_one_user.elements

    def _by_row(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(-1, (self.rows, -1))

    def effective(self, c: Tensor) -> Tensor:
        return self._by_row(self.as_one_user.effective(c)[..., 0, :])

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return self.as_one_user.gradient(c, d.flatten(-2)[..., None, :])

    def detached(self) -> "CascadedRealization":
        return self

    def for_caller(self, simulations: int) -> CascadedLinks:
        direct, _, products = self.as_one_user.for_caller(simulations)
        cascaded = self._by_row(products).transpose(-3, -2).contiguous()
        return CascadedLinks(self._by_row(direct[..., 0, :]).clone(), cascaded)


def _band_by_band(links: Links, batch: tuple[int, int]) -> Links:
    """Make each subcarrier of each simulation a problem of the kernels."""
    return links.map(lambda x: x[0] if x.shape[:2] == (1, 1) else x.expand(*batch, -1, -1).flatten(0, 1))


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
