"""`ElementModel`, the interface of every kind of surface: ours and the user's."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import real_product
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError
from zosga_torch.surface.feasible import Parameter, nearest_level, snap

TIE_MARGIN = 1e-5
"""A discrete θ lies halfway between two coarser levels, give or take rounding. All such ties must go the same way."""


class Surroundings(NamedTuple):
    """What an element model may know of the network around it."""

    surfaces: dict[str, int]
    """The number of elements of each surface."""
    traits: Traits
    noise: list[float]
    """In watts, for each row of H."""
    is_behind: list[bool]
    """Whether each row's user is behind the surfaces."""
    user_antennas: int
    subcarriers: int
    detunings: list[float] | None
    """Each subcarrier's offset over the carrier, if that is known."""
    like: Tensor
    """A real tensor in the run's precision and on its device."""
    backend: str

    def rows_behind(self) -> Tensor:
        """Return `is_behind` as a mask `[rows, 1]` for H."""
        return torch.tensor(self.is_behind, device=self.like.device)[:, None]

    def require_separate_links(self, name: str) -> None:
        if not self.traits.has_separate_links:
            raise InputError(
                f"surface={name} needs the links to the surface and from it, and these links have only what "
                "they make together; give them as Links(direct, irs_user, ap_irs)"
            )

    def require_one_bounce(self, name: str, cause: str) -> None:
        if self.traits.bounces:
            raise InputError(
                f"surface={name} does not go with scenario.irs_irs, as {cause}; set scenario.irs_irs.blocked=true"
            )


class ElementModel(ABC):
    """A kind of surface. It maps real parameters θ `[..., S]` to reflection coefficients c `[..., N]`.

    θ holds the first of `parameters` for all N elements, then the second, and so on. A subclass
    sets `parameters` and writes `coefficients`; all else has a general default.
    """

    parameters: tuple[Parameter, ...] = (Parameter(),)
    """The kinds of real parameter that each element has. By default, a phase."""
    traceable: bool = False
    """True promises that the class is plain torch and changes nothing. A run then records it, and is much faster."""

    group_size = 1  # so many neighbouring elements share one set of parameters
    reaches_behind = False  # whether it serves users behind the surface
    probe_narrowing = 1.0  # parameters that act together need a probe that is narrower by this factor

    @abstractmethod
    def coefficients(self, theta: Tensor) -> Tensor:
        """Return c `[..., N]`, complex. c_n may depend on element n's parameters only.

        With an `effective` of its own, a surface may have L numbers for each element in turn, `[..., N · L]`.
        """

    def start(self, uniform: Tensor) -> Tensor:
        """Return the first θ, from numbers `[..., S]` in [0, 1). By default it is uniform over the feasible set."""
        parts = zip(self.parameters, uniform.chunk(len(self.parameters), -1), strict=True)
        return snap(self.parameters, torch.cat([p.lower + (p.upper - p.lower) * part for p, part in parts], -1))

    def derivative(self, theta: Tensor) -> Tensor:
        """Return the derivative of c in each kind of parameter in turn, `[..., S]`. By default a central difference."""
        size = theta.shape[-1] // len(self.parameters)
        slopes = []
        for kind, parameter in enumerate(self.parameters):
            step = parameter.scale * torch.finfo(theta.dtype).eps ** (1 / 3)
            shift = theta.new_zeros(theta.shape[-1])
            shift[kind * size : (kind + 1) * size] = step
            slopes.append((self.coefficients(theta + shift) - self.coefficients(theta - shift)) / (2 * step))
        return torch.cat(slopes, -1)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        """Return c with `bits`-bit control. By default θ is rounded and then mapped, so an element can take it.

        Every periodic parameter goes to the nearest of 2^bits even steps; if none is periodic, the first one does.
        """
        is_rounded = [p.periodic for p in self.parameters]
        if not any(is_rounded):
            is_rounded[0] = True
        parts = zip(self.parameters, theta.chunk(len(self.parameters), -1), is_rounded, strict=True)
        rounded = [nearest_level(p, x, 2**bits, TIE_MARGIN) if wanted else x for p, x, wanted in parts]
        return self.coefficients(torch.cat(rounded, -1))

    def effective(self, links: Any, c: Tensor) -> Tensor:
        """Optional, for a surface that is more than diag(c): return H `[P, B, ..., rows, columns]` at P settings.

        c is `[P, B, N]`, or with subcarriers `[P, B, 1, N]`, so that it broadcasts against the links. `links` has
        `direct`, `irs_user` and `ap_irs` as in `Links`, and `links.effective(c)` is H_d + H_r diag(c) G.
        """
        return links.effective(c)

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """Optional: return g = ∂F/∂conj(c) at one setting's c `[B, N]`, for D `[B, ..., rows, columns]`.

        For an `effective` of your own it comes by default from autograd. `links.gradient(c, d)` is that of diag(c).
        """
        return links.gradient(c, d)

    def gradient_in_theta(self, theta: Tensor, g: Tensor) -> Tensor:
        """Optional: return ∂F/∂θ = 2 Re Σ conj(g) ∂c/∂θ, `[..., S]`. By default it rests on `derivative`."""
        by_kind = self.derivative(theta).unflatten(-1, (-1, g.shape[-1]))
        terms = real_product(g[..., None, :], by_kind).flatten(-2)
        if terms.shape[-1] > theta.shape[-1]:  # an element has several coefficients
            terms = terms.unflatten(-1, (theta.shape[-1], -1)).sum(-1)
        return 2 * terms

    def placed_in(self, surroundings: Surroundings) -> "ElementModel":
        """Optional: return the model to use in a run's network, or raise `ValueError` if it cannot serve that."""
        return self

    def folded(self, theta: Tensor) -> Tensor:
        """Optional: return a θ with the same c, in which no amplitude has passed through 0.

        Clipping there would strand an element: at amplitude 0 its phase has no gradient, and stays wrong.
        """
        return theta

    def reported(self, theta: Tensor, c: Tensor) -> Tensor:
        """Optional: return `Result.coefficients`. By default an element's L numbers get an axis of their own."""
        elements = theta.shape[-1] // len(self.parameters) * self.group_size
        return c if c.shape[-1] == elements else c.unflatten(-1, (elements, -1))


def size_of(element: ElementModel, elements: int) -> int:
    """Return S, the length of θ."""
    return len(element.parameters) * (elements // element.group_size)
