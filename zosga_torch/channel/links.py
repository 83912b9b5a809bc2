"""The three links of one realization, and the effective channel that they make.

The kernels effective.h and coefficient_gradient.h compute the same, and are checked against this file at first use.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, like
from zosga_torch.checks import InputError

AXES = {"direct": "km", "irs_user": "kn", "ap_irs": "nm", "cascaded": "knm", "irs_irs": "nn"}
"""Each link's own axes: k for the users, n for the elements, and m for the antennas."""


def as_coefficients(c: Array, elements: int, device: torch.device) -> Tensor:
    c = as_complex("c", c).to(device)
    if c.ndim == 0 or c.shape[-1] != elements:
        raise InputError(f"c must have shape [..., {elements}], a coefficient for each element; got {list(c.shape)}")
    return c


def entries_of(users: int, antennas: int, elements: int) -> int:
    """Return the number of complex entries in one realization of the three links."""
    return users * antennas + elements * (users + antennas)


def in_bands(link: Tensor) -> Tensor:
    """Return a link with the axis N_f. One that lacks it is the same on all subcarriers."""
    return link[:, None] if link.ndim == 3 else link


def for_bands(c: Tensor, link: Tensor) -> Tensor:
    """Return c `[..., B, N]` so that it broadcasts against a wideband link `[B, N_f, ...]`.

    Links with a second batch axis in front of B have as many axes, and are known by a c that fits only that.
    """
    is_batch = c.ndim > 1 and len(link) > 1 and c.shape[-2] not in (1, len(link))
    return c if c.ndim == 1 or is_batch else c[..., None, :]


def reflect(links: "Links", c: Tensor) -> Tensor:
    """Return H = H_d + H_r diag(c) G, where c broadcasts against all but the last two axes of the links."""
    reflected = links.irs_user * c[..., None, :]
    # Unlike @, einsum does not copy G for each of c's leading axes.
    return links.direct + torch.einsum("...kn,...nm->...km", reflected, links.ap_irs.to(reflected.dtype))


class Links(NamedTuple):
    """One realization for each of B simulations, as complex amplitude gains. Several surfaces concatenate along N.

    Wideband links have the axis N_f of subcarriers after B. So has their H, and c has none.
    """

    direct: Tensor
    """H_d `[B, K, M]`, from the access point to the users."""
    irs_user: Tensor
    """H_r `[B, K, N]`, from the surfaces to the users."""
    ap_irs: Tensor
    """G `[B, N, M]`, from the access point to the surfaces."""

    @property
    def elements(self) -> int:
        """N"""
        return self.irs_user.shape[-1]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Links":
        """Return the links with a function applied to each, as in `links.map(torch.Tensor.requires_grad_)`."""
        return type(self)(*[change(link) for link in self])

    def effective(self, c: Array) -> Tensor:
        """Return H = H_d + H_r diag(c) G, `[..., B, K, M]`, for reflection coefficients c `[..., B, N]` or `[N]`.

        It is differentiable in c and in the links.

        >>> links = Links(torch.ones(1, 1, 1), torch.ones(1, 1, 2), torch.ones(1, 2, 1))
        >>> links.effective(torch.tensor([1j, -1]))
        tensor([[[0.+1.j]]])
        """
        c = as_coefficients(c, self.irs_user.shape[-1], self.irs_user.device)
        links = Links(*self[:3])
        if max(link.ndim for link in links) != 4:
            return reflect(links, c)
        banded = for_bands(c, max((link for link in links if link.ndim == 4), key=len))
        has_second_batch_axis = banded is c and c.ndim > 1
        return reflect(links if has_second_batch_axis else links.map(in_bands), banded)


class CascadedLinks(NamedTuple):
    """Links of which only the products are known, as after channel estimation."""

    direct: Array
    """H_d `[B, K, M]`"""
    cascaded: Array
    """H_r,kn G_nm, `[B, K, N, M]`"""

    @property
    def elements(self) -> int:
        """N"""
        return self.cascaded.shape[-2]

    def as_one_user(self) -> Links:
        """Return the same sums as the links of one user with K · M antennas, so that all code for `Links` serves."""
        ap_irs = self.cascaded.transpose(-3, -2).flatten(-2)
        ones = ap_irs.new_ones(*[1] * (ap_irs.ndim - 1), ap_irs.shape[-2])
        return Links(self.direct.flatten(-2)[..., None, :], ones, ap_irs)

    def effective(self, c: Array) -> Array:
        """Return H_km = H_d,km + Σ_n c_n H_r,kn G_nm, as in `Links.effective`. NumPy links give a NumPy array."""
        tensors = CascadedLinks(as_complex("direct", self.direct), as_complex("cascaded", self.cascaded))
        h = tensors.as_one_user().effective(c)[..., 0, :].unflatten(-1, tensors.direct.shape[-2:])
        return like(self.direct, h)


class BouncingLinks(NamedTuple):
    """The three `Links`, and the link between the surfaces."""

    direct: Tensor
    irs_user: Tensor
    ap_irs: Tensor
    irs_irs: Tensor
    """H_s `[B, N, N]`: symmetric, and zero within a surface."""

    @property
    def elements(self) -> int:
        return self.irs_user.shape[-1]

    def effective(self, c: Array) -> Tensor:
        """Return H = H_d + H_r C G + H_r C H_s C G, with C = diag(c), as in `Links.effective`."""
        rows = Links(self.irs_user, self.irs_user, self.irs_irs).effective(c)
        c = as_coefficients(c, self.elements, rows.device)
        return reflect(Links(self.direct, rows, self.ap_irs), for_bands(c, self.direct) if self.direct.ndim == 4 else c)


def coefficient_gradient(links: Links, d: Tensor) -> Tensor:
    """Return g_n = ∂F/∂conj(c_n) = Σ_km conj(H_r,kn G_nm) D_km, `[..., N]`, for D `[..., K, M]`."""
    return (links.irs_user.conj() * (d @ links.ap_irs.mH)).sum(-2)


def axes_of(key: str, link: Tensor) -> str:
    """Return the letters of a link's axes: b for the batch, f if it has subcarriers, and then its own."""
    return f"bf{AXES[key]}" if link.ndim > 1 + len(AXES[key]) else f"b{AXES[key]}"


def fits_sizes(shape: Sequence[int], axes: str, sizes: dict[str, int]) -> bool:
    """Tell whether a link's shape agrees with the `sizes` of its axes so far, and add those that are new.

    A link that all simulations or all subcarriers share has a length of 1 along b or f.
    """
    if len(shape) != len(axes) or 0 in shape:
        return False
    lengths = [(axis, length) for axis, length in zip(axes, shape, strict=True) if length != 1 or axis not in "bf"]
    return all(sizes.setdefault(axis, length) == length for axis, length in lengths)


def fitted_together(links: Mapping[str, Tensor], demand: str, **sizes: int) -> Any:
    """Return `Links` or `CascadedLinks`, all with the axis N_f, or if there is only one subcarrier, all without it.

    Each link is `[B or 1, ...]` or `[B or 1, N_f or 1, ...]`, and `direct` may be missing. Links that do not fit each
    other, or the known `sizes`, are refused with the `demand`.
    """
    for key, link in links.items():
        if not fits_sizes(link.shape, axes_of(key, link), sizes):
            found = ", ".join(f"{name} [{', '.join(axes_of(name, x))}] = {list(x.shape)}" for name, x in links.items())
            raise InputError(f"{demand}; got {found}")
    fitted = {key: link if "f" in axes_of(key, link) else link[:, None] for key, link in links.items()}
    if "direct" not in links:
        fitted["direct"] = torch.zeros(1, 1, sizes["k"], sizes["m"], dtype=torch.complex64, device="cpu")
    kind = CascadedLinks if "cascaded" in links else Links
    return kind(**{key: link if "f" in sizes else link[:, 0] for key, link in fitted.items()})


def subcarriers_of(links: Iterable[Tensor]) -> int:
    return max(link.shape[1] if link.ndim == 4 else 1 for link in links)
