"""Elements in their network: θ gives c, and c acts on the links. By default it does so as diag(c)."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from zosga_torch.arrays import real_product
from zosga_torch.channel.base import Channel, Traits
from zosga_torch.checks import InputError
from zosga_torch.surface.elements import ElementModel, IdealElement
from zosga_torch.surface.fused import fused_element


class Site(NamedTuple):
    """What elements may know of the network around them."""

    surfaces: dict[str, int]
    """The elements of each."""
    traits: Traits
    noise: list[float]
    is_behind: list[bool]
    """These two are for each row of H."""
    user_antennas: int
    subcarriers: int
    detunings: list[float] | None
    """Each subcarrier's offset over the carrier, if that is known."""
    like: Tensor
    """Real, in the run's precision and on its device."""
    backend: str

    def require_hops(self, amplitude: str) -> None:
        if not self.traits.has_hops:
            raise InputError(
                f"amplitude={amplitude} needs the links to the surface and from it, and this scenario has only what "
                "they make together; give Links, or use amplitude=unit"
            )

    def require_one_bounce(self, amplitude: str, cause: str) -> None:
        if self.traits.bounces:
            raise InputError(
                f"amplitude={amplitude} does not go with scenario.irs_irs, as {cause}; set "
                "scenario.irs_irs.blocked=true, or use amplitude=unit or connected"
            )


class Wiring(Protocol):
    def effective(self, channel: Channel, links: Any, c: Tensor) -> Tensor:
        """H `[P, B, ..., rows, columns]` for c `[P, B, N · width]`."""

    def gradient(self, channel: Channel, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """g = ∂F/∂conj(c) at c `[B, N · width]`."""


class Circuit(ElementModel):
    """A kind of surface. Its c has `width` numbers for each element in turn."""

    width = 1
    cell = 1
    """So many neighbours have one set of `parameters` together."""
    reaches_behind = radiates = False
    narrowing = 1.0
    """A probe must be narrower by this factor than where each parameter acts on its own."""
    ideal: IdealElement | None = None
    """Where c is just a phase for each element, which may be set freely."""

    def placed(self, site: Site) -> "Circuit":
        """It refuses a network that it cannot serve."""
        return self

    def effective(self, channel: Channel, links: Any, c: Tensor) -> Tensor:
        return channel.effective(links, c)

    def gradient(self, channel: Channel, links: Any, c: Tensor, d: Tensor) -> Tensor:
        return channel.gradient(links, c, d)

    def slope(self, theta: Tensor, g: Tensor) -> Tensor:
        """∂F/∂θ = 2 Re Σ conj(g) ∂c/∂θ, `[..., S]`, over each parameter's own element."""
        terms = real_product(g[..., None, :], self.derivative(theta).unflatten(-1, (-1, g.shape[-1]))).flatten(-2)
        return 2 * (terms if self.width == 1 else terms.unflatten(-1, (-1, self.width)).sum(-1))

    def shown(self, theta: Tensor, c: Tensor) -> Tensor:
        """A result's coefficients."""
        return c if self.width == 1 else c.unflatten(-1, (-1, self.width))

    def radiated(self, links: Any, c: Tensor, beams: Tensor) -> Tensor:
        """If it `radiates`: how many watts, `[P, B]`, under the precoder `[P, B, ..., M, streams]`."""
        raise NotImplementedError


class Diagonal(Circuit):
    """Any element model, with one coefficient for each element."""

    def __init__(self, inner: ElementModel) -> None:
        self._inner, self.parameters = inner, inner.parameters

    def placed(self, site: Site) -> Circuit:
        self._inner = fused_element(self._inner, site.backend)
        self.ideal = self._inner if isinstance(self._inner, IdealElement) else None
        return self

    def coefficients(self, theta: Tensor) -> Tensor:
        return self._inner.coefficients(theta)

    def start(self, uniform: Tensor) -> Tensor:
        return self._inner.start(uniform)

    def derivative(self, theta: Tensor) -> Tensor:
        return self._inner.derivative(theta)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        return self._inner.rounded(theta, bits)


def circuit_of(element: ElementModel) -> Circuit:
    return element if isinstance(element, Circuit) else Diagonal(element)


def size_of(element: ElementModel, elements: int) -> int:
    """S, the length of θ."""
    return len(element.parameters) * (elements // circuit_of(element).cell)
