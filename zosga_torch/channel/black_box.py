"""Links of which only `effective(c)` is known, and what trying that out shows of them."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import as_complex, as_tensor, fixed_noise, real_product
from zosga_torch.channel.base import Traits
from zosga_torch.channel.custom import ChannelModel, CustomChannel
from zosga_torch.channel.links import Links, subcarriers_of
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.clock import Clock
from zosga_torch.tracking import ordinary_torch

LEAST_BEND, LEAST_SLOPE_ERROR, LEAST_JUMP = 1e-3, 0.05, 0.05
"""As shares of what c changes in H: less than this is taken for rounding."""


def is_black_box(drawn: Any) -> bool:
    return isinstance(drawn, tuple) and getattr(type(drawn), "effective", Links.effective) is not Links.effective


def _with_fields(box: Any, fields: Any) -> Any:
    """It bypasses the constructor, which a subclass may have changed."""
    other = tuple.__new__(type(box), fields)
    if hasattr(box, "__dict__"):
        vars(other).update(vars(box))
    return other


def _mapped(box: Any, change: Callable[[Tensor], Tensor]) -> Any:
    return _with_fields(box, [change(field) if isinstance(field, Tensor) else field for field in box])


class BlackBoxChannel(CustomChannel):
    def _in_precision(self, field: Tensor) -> Tensor:
        real = self.streams.dtype
        dtype = real.to_complex() if field.is_complex() else real if field.is_floating_point() else field.dtype
        return field.to(self.streams.device, dtype)

    def links(self, purpose: Purpose, clock: Clock) -> Any:
        drawn = self.drawn(purpose, clock)
        if isinstance(drawn, Links):
            return _mapped(_with_fields(drawn, self._checked(drawn)), self._in_precision)
        fields = [as_tensor("a link", field) if hasattr(field, "__array_interface__") else field for field in drawn]
        return _mapped(_with_fields(drawn, fields), self._in_precision)

    def detached(self, links: Any) -> Any:
        return _mapped(links, Tensor.detach)

    def _handed_out(self, links: Any) -> Any:
        return (
            _with_fields(links, super()._handed_out(Links(*links)))
            if isinstance(links, Links)
            else _mapped(links, Tensor.clone)
        )

    def effective(self, links: Any, c: Tensor) -> Tensor:
        name = f"{type(links).__name__}.effective(c)"
        h = as_complex(f"what {name} returns", links.effective(c.clone())).to(c)
        if h.shape[:2] != c.shape[:-1] or h.ndim not in (4, 5) or not h.numel():
            raise InputError(
                f"{name} must take c [..., B, N] to H [..., B, rows, columns] or [..., B, F, rows, columns]; it took "
                f"{list(c.shape)} to {list(h.shape)}"
            )
        h = h[:, :, 0] if h.shape[2:-2] == (1,) else h
        return h if c.requires_grad else h.detach()

    def gradient(self, links: Any, c: Tensor, d: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = c.detach().requires_grad_()
            return torch.autograd.grad(self.effective(links, leaf[None])[0], leaf, d)[0]


class Sample(NamedTuple):
    """What a model turned out to be."""

    rows: int
    columns: int
    elements: int
    subcarriers: int
    traits: Traits


def fixed_phasors(streams: Streams, settings: int, elements: int) -> Tensor:
    """c `[settings, B, N]`, of unit size and the same in every run."""
    like = torch.empty(settings, streams.count, elements, dtype=streams.dtype.to_complex(), device=streams.device)
    return fixed_noise(like).sgn()


def _traits(channel: BlackBoxChannel, links: Any, c: Tensor) -> Traits:
    def at(c: Tensor) -> Tensor:
        try:
            return channel.effective(links, c[None])[0]
        except torch.linalg.LinAlgError:
            return h * torch.nan

    h, other = channel.effective(links, c)
    change, rounding = (h - other).norm(), 16 * torch.finfo(c.dtype).eps * h.norm()
    off = at(0 * c[0])
    bend = at(0.3 * c[0] + 0.6j * c[1]) - off - 0.3 * (h - off) - 0.6j * (other - off)
    jump = at(1e-4 * c[0]) - off

    nudge, d = 1e-2 * c[1], h - other
    measured = real_product(d, at(c[0] + nudge) - at(c[0] - nudge)).flatten(1).sum(-1)
    try:
        error = (2 * real_product(channel.gradient(links, c[0], d), nudge).sum(-1) - measured).norm()
    except (RuntimeError, TypeError):  # as where it passes through NumPy
        error = measured.norm() * torch.nan
    return Traits(
        bool(bend.norm() <= LEAST_BEND * change + rounding),
        bool(error <= LEAST_SLOPE_ERROR * measured.norm() + rounding * change),
        bool(jump.norm() <= LEAST_JUMP * change + rounding),
        has_hops=False,
        is_black_box=True,
    )


def _require_alike(name: str, key: str, whole: Tensor, part: Tensor, remedy: str) -> None:
    if not whole.isfinite().all():
        raise InputError(f"{name} returns NaN or infinite values in {key}")
    if whole.shape != part.shape or not torch.allclose(whole, part, rtol=1e-3, atol=1e-3 * float(part.abs().max())):
        raise InputError(f"{name} gave one simulation two different {key} for the same step. {remedy}")


def _sample(model: ChannelModel, dtype: torch.dtype, device: torch.device) -> Sample:
    name = f"{type(model).__name__}.links()"
    remedy = "Take all random numbers from its arguments, keep no state between calls, and do not mix simulations"
    three, last = (Streams(0, first, count, dtype, device) for first, count in ((0, 3), (2, 1)))
    if not is_black_box(CustomChannel(model, three).drawn(Purpose.LEARNING, Clock(0))):
        wholes, parts = (CustomChannel(model, streams).draw(0).map(Tensor.detach) for streams in (three, last))
        for key, whole, part in zip(Links._fields, wholes, parts, strict=True):
            _require_alike(name, f"{key} links", whole[2:] + 0 * whole.sum(), part, remedy)
        return Sample(parts.direct.shape[-2], parts.direct.shape[-1], parts.elements, subcarriers_of(parts), Traits())

    channel, alone = (BlackBoxChannel(model, streams) for streams in (three, last))
    links, own = (each.detached(each.links(Purpose.LEARNING, Clock(0))) for each in (channel, alone))
    require_count(f"{type(links).__name__}.elements, the number of elements,", getattr(links, "elements", None))
    c = fixed_phasors(three, 2, links.elements)
    h, part = channel.effective(links, c), alone.effective(own, c[1:, 2:])
    _require_alike(name, "effective channels", h[1:, 2:] + 0 * h.sum(), part, f"{remedy} or the leading axes of c")
    return Sample(h.shape[-2], h.shape[-1], int(links.elements), h.shape[2:-2].numel(), _traits(channel, links, c))


def sample_of(model: ChannelModel) -> Sample:
    """It refuses a model whose numbers would change with a shard, a resume or a method."""
    errors = []  # the model's own tensors may tie it to one precision or device
    devices = [torch.device(name) for name in ("cpu", *["cuda"] * torch.cuda.is_available())]
    for place in itertools.product((torch.float64, torch.float32), devices):
        try:
            with ordinary_torch():
                return _sample(model, *place)
        except RuntimeError as error:
            errors.append(error)
    raise errors[len(devices)]
