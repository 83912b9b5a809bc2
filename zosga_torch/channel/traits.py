"""What holds of H as a function of c, and how trying a user's model finds that out."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import fixed_noise, real_product
from zosga_torch.channel.links import Links, subcarriers_of
from zosga_torch.channel.model import Channel, ChannelModel
from zosga_torch.channel.realization import BlackBox
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.tracking import ordinary_torch

# Each is a share of what c changes in H. Less than that is taken for rounding.
LEAST_BEND = 1e-3
LEAST_SLOPE_ERROR = 0.05
LEAST_JUMP = 0.05
SAME_NUMBERS = "Take all random numbers from its arguments, keep no state between calls, and do not mix simulations"


class Traits(NamedTuple):
    """What holds of H as a function of c."""

    is_linear: bool = True
    is_differentiable: bool = True
    can_be_off: bool = True
    """Whether c = 0 is a surface that reflects nothing."""
    has_separate_links: bool = True
    """Whether the links to the surfaces and from them are known, and not only what they make together."""
    is_black_box: bool = False
    bounces: bool = False
    """Whether signals pass from one surface to another. H is then linear in each, while the others stay as they are."""


class Description(NamedTuple):
    """The sizes and traits that a channel model turned out to have."""

    rows: int
    columns: int
    elements: int
    subcarriers: int
    traits: Traits


def fixed_phasors(streams: Streams, settings: int, elements: int) -> Tensor:
    """Return c `[settings, B, N]`, of unit size and the same in every run."""
    like = torch.empty(settings, streams.count, elements, dtype=streams.dtype.to_complex(), device=streams.device)
    return fixed_noise(like).sgn()


@torch.no_grad()
def traits_by_trial(
    effective: Callable[[Tensor], Tensor], gradient: Callable[[Tensor, Tensor], Tensor], c: Tensor
) -> Traits:
    """Try `effective` near two settings c `[2, B, N]`: is it linear, differentiable, and continuous at 0?"""
    h, other = effective(c)

    def at(setting: Tensor) -> Tensor:
        try:
            return effective(setting[None])[0]
        except torch.linalg.LinAlgError:
            return h * torch.nan

    change = (h - other).norm()
    rounding = 16 * torch.finfo(c.dtype).eps * h.norm()
    off = at(0 * c[0])
    bend = at(0.3 * c[0] + 0.6j * c[1]) - off - 0.3 * (h - off) - 0.6j * (other - off)
    jump = at(1e-4 * c[0]) - off

    nudge = 1e-2 * c[1]
    d = h - other
    measured = real_product(d, at(c[0] + nudge) - at(c[0] - nudge)).flatten(1).sum(-1)
    try:
        error = (2 * real_product(gradient(c[0], d), nudge).sum(-1) - measured).norm()
    except (RuntimeError, TypeError):  # as where it passes through NumPy
        error = measured.norm() * torch.nan
    return Traits(
        is_linear=bool(bend.norm() <= LEAST_BEND * change + rounding),
        is_differentiable=bool(error <= LEAST_SLOPE_ERROR * measured.norm() + rounding * change),
        can_be_off=bool(jump.norm() <= LEAST_JUMP * change + rounding),
    )


def _require_alike(name: str, key: str, together: Tensor, among_them: Tensor, alone: Tensor, remedy: str) -> None:
    """Refuse a model whose numbers for one simulation depend on the batch, or on the call."""
    if not together.isfinite().all():
        raise InputError(f"{name} returns NaN or infinite values in {key}")
    tolerance = 1e-3 * float(alone.abs().max())
    if among_them.shape != alone.shape or not torch.allclose(among_them, alone, rtol=1e-3, atol=tolerance):
        raise InputError(f"{name} gave one simulation two different {key} for the same step. {remedy}")


@torch.no_grad()
def _describe(model: ChannelModel, dtype: torch.dtype, device: torch.device) -> Description:
    name = f"{type(model).__name__}.links()"
    three = Streams(seed=0, first=0, count=3, dtype=dtype, device=device)
    third = Streams(seed=0, first=2, count=1, dtype=dtype, device=device)
    # The same step comes after other steps, and out of turn, so that a model with a memory shows.
    channel = Channel(model, three)
    channel.realize(Purpose.LEARNING, 0)
    together = channel.realize(Purpose.LEARNING, 1).detached()
    alone = Channel(model, third).realize(Purpose.LEARNING, 1).detached()
    if not isinstance(together, BlackBox):
        links = alone.for_caller(1)
        for key, whole, part in zip(Links._fields, together.for_caller(3), links, strict=True):
            _require_alike(name, f"{key} links", whole, whole[2:], part, SAME_NUMBERS)
        rows, columns = links.direct.shape[-2:]
        return Description(rows, columns, links.elements, subcarriers_of(links), Traits())

    require_count(f"{type(together.links).__name__}.elements, the number of elements,", together.elements)
    c = fixed_phasors(three, 2, together.elements)
    h = together.effective(c)
    remedy = f"{SAME_NUMBERS} or the leading axes of c"
    _require_alike(name, "effective channels", h, h[1:, 2:], alone.effective(c[1:, 2:]), remedy)
    traits = traits_by_trial(together.effective, together.gradient, c)._replace(
        has_separate_links=False, is_black_box=True
    )
    return Description(h.shape[-2], h.shape[-1], int(together.elements), h.shape[2:-2].numel(), traits)


def describe(model: ChannelModel) -> Description:
    """Try a user's model. Refuse one whose numbers would change with a shard, a resume or a method."""
    devices = [torch.device("cpu")]
    if torch.cuda.is_available():
        devices.append(torch.device("cuda"))
    errors = []  # the model's own tensors may tie it to one precision or device
    for dtype, device in itertools.product((torch.float64, torch.float32), devices):
        try:
            with ordinary_torch():
                return _describe(model, dtype, device)
        except RuntimeError as error:
            errors.append(error)
    raise errors[len(devices)]
