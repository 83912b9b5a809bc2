"""The three links of one realization, and the effective channel that they make.

The kernels effective.h and coefficient_gradient.h compute the same, and are checked against this file at first use.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex
from zosga_torch.checks import InputError


def as_coefficients(c: Array, elements: int, device: torch.device) -> Tensor:
    c = as_complex("c", c).to(device)
    if c.ndim == 0 or c.shape[-1] != elements:
        raise InputError(f"c must have shape [..., {elements}], a coefficient for each element; got {list(c.shape)}")
    return c


def entries_of(users: int, antennas: int, elements: int) -> int:
    """The complex numbers in one realization of the three links."""
    return users * antennas + elements * (users + antennas)


class Links(NamedTuple):
    """One realization for each of B simulations, as complex amplitude gains. Several surfaces concatenate along N."""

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
        """Each link changed, such as by `links.map(torch.Tensor.requires_grad_)`."""
        return type(self)(*[change(link) for link in self])

    def effective(self, c: Array) -> Tensor:
        """H = H_d + H_r diag(c) G, `[..., B, K, M]`, for reflection coefficients c `[..., B, N]` or `[N]`.

        It is differentiable in c and in the links.

        >>> links = Links(torch.ones(1, 1, 1), torch.ones(1, 1, 2), torch.ones(1, 2, 1))
        >>> links.effective(torch.tensor([1j, -1]))
        tensor([[[0.+1.j]]])
        """
        reflected = self.irs_user * as_coefficients(c, self.irs_user.shape[-1], self.irs_user.device)[..., None, :]
        # Unlike @, einsum does not copy G for each of c's leading axes.
        return self.direct + torch.einsum("...kn,...nm->...km", reflected, self.ap_irs.to(reflected.dtype))


class CascadedLinks(NamedTuple):
    """Links of which only the products are known, as after channel estimation."""

    direct: Tensor
    """H_d `[B, K, M]`"""
    cascaded: Tensor
    """H_r,kn G_nm, `[B, K, N, M]`"""

    def as_one_user(self) -> Links:
        """The same sums as links of one user with K · M antennas, so that all code for `Links` serves."""
        ap_irs = self.cascaded.transpose(1, 2).flatten(2)
        return Links(self.direct.flatten(1)[:, None], ap_irs.new_ones(1, 1, ap_irs.shape[1]), ap_irs)

    def effective(self, c: Array) -> Tensor:
        """H_km = H_d,km + Σ_n c_n H_r,kn G_nm, as in `Links.effective`."""
        return self.as_one_user().effective(c)[..., 0, :].unflatten(-1, self.direct.shape[1:])


def coefficient_gradient(links: Links, d: Tensor) -> Tensor:
    """g_n = ∂F/∂conj(c_n) = Σ_km conj(H_r,kn G_nm) D_km, `[B, N]`, for D `[B, K, M]`."""
    return (links.irs_user.conj() * (d @ links.ap_irs.mH)).sum(-2)
