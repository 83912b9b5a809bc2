"""A beyond-diagonal surface: groups of L neighbours, each a symmetric unitary block Θ = Q diag(exp(jφ)) Qᵀ."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zosga_torch.checks import InputError, require_count
from zosga_torch.surface.catalogue import ConnectedOptions
from zosga_torch.surface.feasible import Parameter, nearest_level
from zosga_torch.surface.ideal import UnitAmplitude, phasor
from zosga_torch.surface.model import TIE_MARGIN, ElementModel, Surroundings

MAX_GROUP_SIZE = 64
MOST_COEFFICIENTS = 2**22
"""Of all blocks together. At this size, one step of one simulation takes seconds."""


def givens_layers(q: Tensor, rotations: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Rotate neighbouring columns of `q` `[..., rows, L]`, in L layers that begin at column 0 and 1 in turn.

    `rotations` is exp(j · angle), `[..., L(L − 1)/2]`.
    After each layer, this yields `q`, and the pairs of columns that it rotated as real and imaginary parts.
    """
    size = q.shape[-1]
    for layer in range(size):
        first = layer % 2
        count = (size - first) // 2
        if count == 0:
            continue
        end = first + 2 * count
        pairs = torch.complex(q[..., first:end:2], q[..., first + 1 : end : 2]) * rotations[..., None, :count]
        q = torch.cat([q[..., :first], torch.view_as_real(pairs).flatten(-2), q[..., end:]], -1)
        rotations = rotations[..., count:]
        yield q, pairs


def _blocks(phases: Tensor, rotations: Tensor, identity: Tensor) -> Tensor:
    """Return each group's Θ = Q diag(exp(jφ)) Qᵀ."""
    q = identity
    for after_layer, _ in givens_layers(identity, rotations):
        q = after_layer
    return q.to(phases.dtype) @ (phases[..., None] * q.mT)


@functools.lru_cache(maxsize=16)
def _paths(elements: int, group: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return for each entry of c the element that a wave leaves by, and the one that it entered by."""
    with torch.inference_mode(False):  # a later caller may differentiate
        entry = torch.arange(elements * group, device=device)
        return entry // group, entry // group**2 * group + entry % group


class Connected(ElementModel):
    """θ is `[L(L + 1)/2, groups]`, flattened: L phases, and then the rotations' angles. c is the rows of Θ."""

    traceable = True
    probe_narrowing = 0.1
    _backend = "torch"

    def __init__(self, group: int = ConnectedOptions.group) -> None:
        require_count("group", group, most=MAX_GROUP_SIZE)
        self.group_size = group
        self.parameters = (Parameter(),) * (group * (group + 1) // 2)

    def placed_in(self, surroundings: Surroundings) -> ElementModel:
        group = self.group_size
        sizes = surroundings.surfaces.values()
        for name, elements in surroundings.surfaces.items():
            if elements % group:
                fitting = [each for each in range(1, MAX_GROUP_SIZE + 1) if not any(size % each for size in sizes)]
                raise InputError(
                    f"surface.group={group} does not divide the {elements} elements of {name}; take one of "
                    f"{', '.join(map(str, fitting))}"
                )
        if group == 1:
            return UnitAmplitude().placed_in(surroundings)
        surroundings.require_separate_links("connected")
        entries = sum(sizes) * group
        if entries > MOST_COEFFICIENTS:
            raise InputError(
                f"surface.group={group} gives these surfaces {entries:,} coefficients, past the limit of "
                f"{MOST_COEFFICIENTS:,}; lower it or scenario.irs_shape"
            )
        self._backend = surroundings.backend
        return self

    def _factors(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each group's exp(jφ), its rotations' exp(jθ), and the identity."""
        size = self.group_size
        z = phasor(theta, self._backend).unflatten(-1, (len(self.parameters), -1)).mT
        identity = torch.eye(size, dtype=theta.dtype, device=theta.device).expand(*z.shape[:-1], -1, -1)
        return z[..., :size], z[..., size:], identity

    def coefficients(self, theta: Tensor) -> Tensor:
        return _blocks(*self._factors(theta)).flatten(-3)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """Round only the phases, as coarse rotations would just swap elements."""
        count = theta.shape[-1] // len(self.parameters) * self.group_size
        phases = nearest_level(self.parameters[0], theta[..., :count], 2**bits, TIE_MARGIN)
        return self.coefficients(torch.cat([phases, theta[..., count:]], -1))

    def gradient_in_theta(self, theta: Tensor, g: Tensor) -> Tensor:
        """Return ∂F/∂θ. With Γ = conj(g), a phase has −2 Im(exp(jφ) qᵀ Γ q), for its column q of Q.

        A rotation has 2 aᵀ (Y − Yᵀ) b, with Y = Re((Γ + Γᵀ) Θ), for its two columns a and b after its layer.
        """
        size = self.group_size
        phases, rotations, q = self._factors(theta)
        gamma = g.conj().unflatten(-1, (-1, size, size))
        y = ((gamma + gamma.mT) @ _blocks(phases, rotations, q)).real
        of_rotations = []
        # Rotating the columns of [I; Y − Yᵀ] gives a and b in the upper rows, and (Y − Yᵀ) b in the lower ones.
        for both, pairs in givens_layers(torch.cat([q, y - y.mT], -2), rotations):
            q = both[..., :size, :]
            of_rotations.append((pairs.real[..., :size, :] * pairs.imag[..., size:, :]).sum(-2))
        of_phases = -(phases * ((q.mT.to(gamma.dtype) @ gamma) * q.mT).sum(-1)).imag
        return 2 * torch.cat([of_phases, *of_rotations], -1).mT.flatten(-2)

    def _by_entry(self, links: Any) -> Any:
        """Return the links of a diagonal surface that has an element for each entry of Θ."""
        leaving, entering = _paths(links.elements, self.group_size, links.irs_user.device)
        irs_user = links.irs_user.index_select(-1, leaving)
        return replace(links, irs_user=irs_user, ap_irs=links.ap_irs.index_select(-2, entering))

    def effective(self, links: Any, c: Tensor) -> Tensor:
        return self._by_entry(links).effective(c)

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        return self._by_entry(links).gradient(c, d)
