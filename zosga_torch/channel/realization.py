"""One realization as a run or a search holds it: the links, with `effective(c)` and its `gradient`.

The equations are in links.py. Here c is `[P, B, N]` for P settings, or `[P, B, N_f, N]` with each subcarrier's own.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from zosga_torch.arrays import as_complex, as_tensor
from zosga_torch.channel.link_kernels import (
    COEFFICIENT_GRADIENT,
    EFFECTIVE,
    check_coefficient_gradient,
    check_effective,
    sized_build,
)
from zosga_torch.channel.links import (
    BouncingLinks,
    CascadedLinks,
    Links,
    coefficient_gradient,
    reflect,
    subcarriers_of,
)
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import kernel_for
from zosga_torch.kernels.signature import Signature
from zosga_torch.replay.differentiation import value_and_gradient


class AnyLinks(Protocol):
    """All that learning and searching ask of a realization, whatever its kind."""

    def effective(self, c: Tensor) -> Tensor:
        """Return H `[P, B, ..., rows, columns]` at P settings."""

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        """Return g = ∂F/∂conj(c) at one setting's c `[B, N]`, for D `[B, ..., rows, columns]`."""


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
    """With two bounces, H_s whole, or each surface's columns of it without its own rows, `[B, ..., N − N_i, N_i]`."""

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


def is_black_box(drawn: Any) -> bool:
    """Tell whether a model's result has an `effective` of its own."""
    return isinstance(drawn, tuple) and getattr(type(drawn), "effective", Links.effective) is not Links.effective


def with_fields(box: Any, fields: Any) -> Any:
    """Copy a named tuple with other fields. This bypasses its constructor, which a subclass may have changed."""
    other = tuple.__new__(type(box), fields)
    if hasattr(box, "__dict__"):
        vars(other).update(vars(box))
    return other


def _mapped(box: Any, change: Callable[[Tensor], Tensor]) -> Any:
    return with_fields(box, [change(field) if isinstance(field, Tensor) else field for field in box])


def gradient_by_autograd(effective: Callable[[Tensor], Tensor], c: Tensor, d: Tensor) -> Tensor:
    """Return g = ∂F/∂conj(c) at c `[B, N]`, for any function from c `[P, B, N]` to H."""
    _, g = value_and_gradient(lambda leaf: effective(leaf[None])[0], c, d)
    if g is None:
        raise RuntimeError("the effective channel does not depend on c in a way that autograd can follow")
    return g


@dataclass(frozen=True)
class BlackBox:
    """A user's named tuple, with the methods of a `Realization`."""

    links: Any

    @classmethod
    def of(cls, drawn: Any, streams: Streams) -> "BlackBox":
        """Bring the tuple's arrays to the run's precision and device."""

        def converted(field: Tensor) -> Tensor:
            if field.is_complex():
                return field.to(streams.device, streams.dtype.to_complex())
            return field.to(streams.device, streams.dtype if field.is_floating_point() else field.dtype)

        fields = [as_tensor("a link", field) if hasattr(field, "__array_interface__") else field for field in drawn]
        return cls(_mapped(with_fields(drawn, fields), converted))

    @property
    def elements(self) -> Any:
        return getattr(self.links, "elements", None)

    def effective(self, c: Tensor) -> Tensor:
        name = f"{type(self.links).__name__}.effective(c)"
        if c.ndim == 4 and c.shape[2] == 1:
            c = c[:, :, 0]
        h = as_complex(f"what {name} returns", self.links.effective(c.clone())).to(c.device, c.dtype)
        if h.shape[:2] != c.shape[:-1] or h.ndim not in (4, 5) or not h.numel():
            raise InputError(
                f"{name} must take c [..., B, N] to H [..., B, rows, columns] or [..., B, N_f, rows, columns]; it took "
                f"{list(c.shape)} to {list(h.shape)}"
            )
        return h[:, :, 0] if h.shape[2:-2] == (1,) else h

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return gradient_by_autograd(self.effective, c, d)

    def detached(self) -> "BlackBox":
        return BlackBox(_mapped(self.links, Tensor.detach))

    def for_caller(self, simulations: int) -> Any:
        if not isinstance(self.links, Links):
            return _mapped(self.links, Tensor.clone)
        direct, irs_user, ap_irs = self.links
        return with_fields(self.links, Realization(direct, irs_user, ap_irs, "torch").for_caller(simulations))
