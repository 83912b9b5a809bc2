"""A beyond-diagonal surface: groups of L neighbours, each a symmetric unitary block Θ = Q diag(exp(jφ)) Qᵀ."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.links import Links
from zosga_torch.checks import InputError, require_count
from zosga_torch.surface.catalogue import ConnectedOptions
from zosga_torch.surface.circuit import Circuit, Diagonal, Site
from zosga_torch.surface.elements import TIE_MARGIN, UnitAmplitude
from zosga_torch.surface.feasible import Parameter, nearest
from zosga_torch.surface.fused import fused_phasor

MOST_GROUP = 64


def brick_wall(q: Tensor, turns: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Turns neighbouring columns of `q` `[..., rows, L]` by exp(jθ) `[..., L(L − 1)/2]`, in L alternating layers.

    After each, it yields `q`, and the pairs that it turned as real and imaginary parts.
    """
    size = q.shape[-1]
    for first in (layer % 2 for layer in range(size)):
        if count := (size - first) // 2:
            end = first + 2 * count
            pairs = torch.complex(q[..., first:end:2], q[..., first + 1 : end : 2]) * turns[..., None, :count]
            q = torch.cat([q[..., :first], torch.view_as_real(pairs).flatten(-2), q[..., end:]], -1)
            turns = turns[..., count:]
            yield q, pairs


@functools.lru_cache(maxsize=16)
def _paths(elements: int, group: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each entry of c, the element that a wave leaves by, and the one that it entered by."""
    with torch.inference_mode(False):
        entry = torch.arange(elements * group, device=device)
        return entry // group, entry // group**2 * group + entry % group


class Connected(Circuit):
    """θ is each group's L phases and then its rotations, every one for all groups in turn. c is the rows of Θ."""

    narrowing = 0.1

    def __init__(self, group: int = ConnectedOptions.group) -> None:
        require_count("group", group, most=MOST_GROUP)
        self.width = self.cell = group
        self.parameters, self._phasor = (Parameter(),) * (group * (group + 1) // 2), fused_phasor("torch")

    def placed(self, site: Site) -> Circuit:
        for name, elements in site.surfaces.items():
            if elements % self.cell:
                fitting = [
                    size for size in range(1, MOST_GROUP + 1) if not any(n % size for n in site.surfaces.values())
                ]
                raise InputError(
                    f"amplitude.group={self.cell} does not divide the {elements} elements of {name}; take one of "
                    f"{', '.join(map(str, fitting))}"
                )
        if self.cell == 1:
            return Diagonal(UnitAmplitude()).placed(site)
        site.require_hops("connected")
        self._phasor = fused_phasor(site.backend)
        return self

    def _parts(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of each group: exp(jφ), the rotations' exp(jθ), and the identity."""
        z, size = self._phasor(theta).unflatten(-1, (len(self.parameters), -1)).mT, self.cell
        identity = torch.eye(size, dtype=theta.dtype, device=theta.device).expand(*z.shape[:-1], -1, -1)
        return z[..., :size], z[..., size:], identity

    @staticmethod
    def _blocks(phases: Tensor, turns: Tensor, q: Tensor) -> Tensor:
        for after_layer, _ in brick_wall(q, turns):
            q = after_layer
        return q.to(phases.dtype) @ (phases[..., None] * q.mT)

    def coefficients(self, theta: Tensor) -> Tensor:
        return self._blocks(*self._parts(theta)).flatten(-3)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """Only the phases: coarse rotations would just swap elements."""
        count = theta.shape[-1] // len(self.parameters) * self.cell
        phases = nearest(self.parameters[0], theta[..., :count], 2**bits, TIE_MARGIN)
        return self.coefficients(torch.cat([phases, theta[..., count:]], -1))

    def slope(self, theta: Tensor, g: Tensor) -> Tensor:
        """With Γ = conj(g), a phase has −2 Im(exp(jφ) qᵀ Γ q), for its column q of Q.

        A rotation has 2 aᵀ (Y − Yᵀ) b, with Y = Re((Γ + Γᵀ) Θ), for its two columns a and b of the wall so far.
        """
        (phases, turns, q), size = self._parts(theta), self.cell
        gamma = g.conj().unflatten(-1, (-1, size, size))
        y, slopes = ((gamma + gamma.mT) @ self._blocks(phases, turns, q)).real, []
        for both, pairs in brick_wall(torch.cat([q, y - y.mT], -2), turns):
            q = both[..., :size, :]
            slopes.append((pairs.real[..., :size, :] * pairs.imag[..., size:, :]).sum(-2))
        of_phases = -(phases * ((q.mT.to(gamma.dtype) @ gamma) * q.mT).sum(-1)).imag
        return 2 * torch.cat([of_phases, *slopes], -1).mT.flatten(-2)

    def _by_entry(self, links: Links) -> Links:
        """Each entry of Θ is an element of a diagonal surface."""
        leaving, entering = _paths(links.elements, self.cell, links.irs_user.device)
        return Links(links.direct, links.irs_user.index_select(-1, leaving), links.ap_irs.index_select(-2, entering))

    def effective(self, channel: Channel, links: Links, c: Tensor) -> Tensor:
        return channel.effective(self._by_entry(links), c)

    def gradient(self, channel: Channel, links: Links, c: Tensor, d: Tensor) -> Tensor:
        return channel.gradient(self._by_entry(links), c, d)
