"""An element model in its surroundings: the links and the coefficients c give H, and D gives the gradient in c."""

import warnings
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.realization import gradient_by_autograd
from zosga_torch.channel.traits import Traits, traits_by_trial
from zosga_torch.checks import InputError
from zosga_torch.plugins import PYTHON_OBJECT_PREFIX, Tree, build, is_ours, overrides, require_hooks_fit, users_class
from zosga_torch.surface import two_bounces
from zosga_torch.surface.active import Active
from zosga_torch.surface.catalogue import ELEMENTS
from zosga_torch.surface.model import ElementModel, Surroundings, size_of

HOPS = ("direct", "irs_user", "ap_irs")


ELEMENT_HOOKS = ("effective", "gradient", "gradient_in_theta", "placed_in", "folded", "reported")


def build_element(settings: Tree) -> ElementModel:
    """Build the element model that the settings name, by default `UnitAmplitude`."""
    target = settings.get("_target_")
    kind = users_class("surface", target, ElementModel) if target else ELEMENTS[settings["name"]].load()
    element = build("surface", kind, settings)
    require_hooks_fit(element, ElementModel, ELEMENT_HOOKS)
    return element


def reads_alike(surface: Tree, learned_with: Tree, size: int, elements: int) -> bool:
    """Tell whether a θ of that `size` means the same to both element models."""
    ours = build_element(surface)
    if size_of(ours, elements) != size:
        return False
    if PYTHON_OBJECT_PREFIX in repr(learned_with):  # a run stores no object
        return True
    try:
        theirs = build_element(learned_with)
    except InputError:  # the user's class is not at hand
        return True
    ranges = [[(p.lower, p.upper, p.periodic) for p in each.parameters] for each in (ours, theirs)]
    return ranges[0] == ranges[1]


class Surfaces:
    """All surfaces of a network, with the users' sides and any bounce between them."""

    def __init__(self, element: ElementModel, surroundings: Surroundings) -> None:
        self.element = element
        self.surroundings = surroundings
        self.traits = surroundings.traits
        """What holds of H as a function of c."""
        self.amplifier = element if isinstance(element, Active) else None
        """The element model, if it adds noise and sends out power of its own."""
        self.has_users_effective = overrides(element, ElementModel, "effective") and not is_ours(type(element))
        if self.has_users_effective:
            surroundings.require_one_bounce(type(element).__name__, "its effective(links, c) knows no second surface")
        self._is_behind = None if element.reaches_behind else _rows_out_of_reach(surroundings)

    def coefficients(self, theta: Tensor) -> Tensor:
        """Return the element model's c for θ `[..., S]`, and refuse a wrong shape or type."""
        element = self.element
        c = element.coefficients(theta)
        elements = theta.shape[-1] // len(element.parameters) * element.group_size
        if isinstance(c, Tensor) and c.dtype == theta.dtype.to_complex() and c.shape[:-1] == theta.shape[:-1]:
            may_be_wider = overrides(element, ElementModel, "effective") and c.numel() > 0
            if c.shape[-1] == elements or (may_be_wider and c.shape[-1] % elements == 0):
                return c.detach()
        found = f"{c.dtype} {list(c.shape)}" if isinstance(c, Tensor) else type(c).__name__
        raise InputError(f"surface: coefficients() must be [..., N] and complex in θ's precision; got {found}")

    def effective(self, links: Any, c: Tensor) -> Tensor:
        """Return H `[P, B, ..., rows, columns]` for coefficients `[P, B, N]`."""
        return self.effective_of_all(links, c)

    def effective_of_all(self, links: Any, c: Tensor) -> Tensor:
        """Return H for the coefficients of all elements. For users behind them, the surfaces are switched off."""
        if self._is_behind is None:
            return self._reflected(links, c).detach()
        h = self._reflected(links, torch.cat([c, torch.zeros_like(c[:1])])).detach()
        return torch.where(self._is_behind, h[-1:], h[:-1])

    @property
    def is_linear(self) -> bool:
        """Whether H = H_d + H_r diag(c) G is known to hold. A trial of a user's class only shows that it is close."""
        traits = self.traits
        return not (traits.bounces or traits.is_black_box or overrides(self.element, ElementModel, "effective"))

    def effective_of_pairs(self, links: Any, c: Tensor) -> Tensor:
        """Return H at c₀, and for each later pair c₊, c₋ two channels that differ by H(c₊) − H(c₋).

        Where H `is_linear`, those at c₀ + c₊ − c₋ and at c₀ do. So a pair takes one product, and not two.
        """
        first = c[:1]
        h = self.effective_of_all(links, torch.cat([first, first + (c[1::2] - c[2::2])]))
        return torch.stack([h[0], *[each for shifted in h[1:] for each in (shifted, h[0])]])

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        """Return g = ∂F/∂conj(c) at c `[B, N]`, for D `[B, ..., rows, columns]`."""
        if self._is_behind is not None:
            d = d.masked_fill(self._is_behind, 0)
        return self._reflected_gradient(links, c, d)

    def _reflected(self, links: Any, c: Tensor) -> Tensor:
        if self.traits.bounces:
            return two_bounces.effective(self.element, links, c)
        if self.has_users_effective:
            return self._users_effective(links, c)
        return self.element.effective(links, c)

    def _reflected_gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        if self.traits.bounces:
            return two_bounces.gradient(self.element, links, c, d)
        if self.has_users_effective and not overrides(self.element, ElementModel, "gradient"):
            return gradient_by_autograd(lambda leaf: self._users_effective(links, leaf), c, d)
        return self.element.gradient(links, c, d)

    def _users_effective(self, links: Any, c: Tensor) -> Tensor:
        name = type(self.element).__name__
        subcarriers = self.surroundings.subcarriers
        try:
            h = self.element.effective(links, c[:, :, None].clone() if subcarriers > 1 else c.clone())
        except AttributeError as error:
            if error.obj is links and error.name in HOPS:
                self.surroundings.require_separate_links(name)
            raise
        expected = [*c.shape[:2], subcarriers] if subcarriers > 1 else [*c.shape[:2]]
        expected.append(len(self.surroundings.noise))
        if not isinstance(h, Tensor) or not h.is_complex() or list(h.shape[:-1]) != expected:
            found = f"{h.dtype} {list(h.shape)}" if isinstance(h, Tensor) else type(h).__name__
            raise InputError(f"{name}.effective(links, c) must return a complex H {expected} + [columns]; got {found}")
        return h.to(c.dtype)

    def traits_on(self, links: Any, c: Tensor, width: int) -> Traits:
        """Try near c `[B, N · width]` what holds of H as a function of c."""
        both = torch.stack([c, c.roll(width, -1) * 1j])
        found = traits_by_trial(
            lambda x: self._reflected(links, x), lambda *x: self._reflected_gradient(links, *x), both
        )
        return found._replace(has_separate_links=self.traits.has_separate_links, is_black_box=self.traits.is_black_box)

    def require_differentiable(self, method: str) -> None:
        if not self.traits.is_differentiable:
            raise InputError(
                f"{method} differentiates the links' effective(c), and autograd does not give its slope; write it "
                "in torch without detaching, or use zosga_adaptive, which needs no derivative"
            )


def _rows_out_of_reach(surroundings: Surroundings) -> Tensor | None:
    """Return the mask of the rows of H whose users are behind the surfaces, if there are any."""
    if not any(surroundings.is_behind):
        return None
    if not surroundings.traits.can_be_off:
        raise InputError(
            "user_sides=back takes the links' effective(c) at c = 0, where it is not finite or not "
            "continuous; model the sides within it instead"
        )
    if all(surroundings.is_behind):
        warnings.warn(
            "all users are behind the surfaces, which only surface=star reaches, so there is nothing to learn",
            stacklevel=2,
        )
    return surroundings.rows_behind()
