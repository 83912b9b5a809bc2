"""A caller's links in all their forms, as a flat batch that a search can take."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, require_finite
from zosga_torch.channel.links import AXES, BouncingLinks, CascadedLinks, Links, fits_sizes, in_bands
from zosga_torch.channel.realization import AnyLinks, CascadedRealization, Realization, gradient_by_autograd
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError, require_count
from zosga_torch.precoding.inputs import Batch, as_channel, common_batch
from zosga_torch.precoding.solver import MOST_ENTRIES

WORDS = {"k": "users", "n": "elements", "m": "antennas"}
LAYOUTS = (Links._fields, CascadedLinks._fields, BouncingLinks._fields)


class GivenLinks(NamedTuple):
    """Checked links. Their tensors have the axis N_f of subcarriers if and only if there are several."""

    tensors: dict[str, Tensor]
    """With all their batch axes. A black box has none."""
    own_axes: dict[str, int]
    batch: Batch
    rows: int
    columns: int
    elements: int
    traits: Traits
    like: Tensor
    """An empty real tensor in their precision and on their device."""
    original: Array
    """One of the caller's arrays, whose kind the results take."""
    realization: Callable[[dict[str, Tensor], Batch], AnyLinks] = lambda flat, _: _realization(flat, "auto")
    """From a flat batch of `tensors`, and the batch shape of all problems."""

    @property
    def is_black_box(self) -> bool:
        return not self.tensors


def as_links(links: Any, subcarriers: int | None, backend: str) -> GivenLinks:
    """Check the `links` of `optimize_surface`: arrays in one of the `LAYOUTS`, or a black box."""
    if subcarriers is not None:
        require_count("subcarriers", subcarriers)
    arrays = _named(links)
    if arrays is None:
        return _from_box(links, subcarriers or 1)
    return _from_arrays(arrays, isinstance(links, Links | CascadedLinks | BouncingLinks), subcarriers, backend)


def as_channel_alone(h: Array, subcarriers: int | None) -> GivenLinks:
    """Check the `h` of `optimize_precoder`, which has no surface."""
    if subcarriers is not None:
        require_count("subcarriers", subcarriers)
    channel = as_channel(h, check=True).detach()
    own_axes = 3 if (subcarriers or 1) > 1 else 2
    if own_axes == 3 and channel.shape[-3:-2] != (subcarriers,):
        raise InputError(f"h must have shape [..., {subcarriers}, users, antennas]; got {list(channel.shape)}")
    if channel.shape[-own_axes:].numel() > MOST_ENTRIES:
        raise InputError(f"one problem of h {list(channel.shape)} is past the limit of {MOST_ENTRIES:.1e} entries")
    return GivenLinks(
        tensors={"h": channel},
        own_axes={"h": own_axes},
        batch=tuple(channel.shape[:-own_axes]),
        rows=channel.shape[-2],
        columns=channel.shape[-1],
        elements=0,
        traits=Traits(),
        like=channel.real.new_empty(0),
        original=h,
    )


def _named(links: Any) -> dict[str, Any] | None:
    """Return the arrays of a tuple by their names, or None for a black box."""
    effective = getattr(type(links), "effective", None)
    if effective not in (None, Links.effective, CascadedLinks.effective, BouncingLinks.effective):
        return None
    if effective is None and hasattr(links, "effective"):
        return None
    if isinstance(links, dict) and any(links.keys() | {"direct"} == set(names) for names in LAYOUTS):
        return {"direct": None} | links
    for names in LAYOUTS:
        if isinstance(links, tuple | list) and len(links) == len(names):
            own_names = getattr(links, "_fields", names)
            return dict(zip(own_names if set(own_names) == set(names) else names, links, strict=True))
    raise InputError(
        "links must be (direct, irs_user, ap_irs), or (direct, cascaded), or an object with elements and effective(c); "
        f"got {type(links).__name__}. Without a direct link, give None for it"
    )


def _from_arrays(arrays: dict[str, Any], is_drawn: bool, subcarriers: int | None, backend: str) -> GivenLinks:
    """Check named links. With `is_drawn` they are one of our tuples, where a wideband link is `[B, N_f, ...]`."""
    given = {name: array for name, array in arrays.items() if array is not None or name != "direct"}
    tensors = {name: as_complex(name, array).detach() for name, array in given.items()}
    if is_drawn and max(link.ndim - len(AXES[name]) for name, link in tensors.items()) == 2:
        if subcarriers is None:
            raise InputError(
                "these links have two axes in front, as wideband ones do; say subcarriers=N_f for one setting on all "
                "N_f subcarriers, or subcarriers=1 if both are batch axes"
            )
        if subcarriers > 1:
            tensors = {name: x if name == "cascaded" else in_bands(x) for name, x in tensors.items()}
    count = subcarriers or 1
    sizes = _sizes(tensors, count)
    dtype = torch.complex128 if any(x.dtype == torch.complex128 for x in tensors.values()) else torch.complex64
    device = next((x.device for x in tensors.values() if not x.is_cpu), torch.device("cpu"))
    tensors.setdefault("direct", torch.zeros(sizes["k"], sizes["m"], dtype=dtype, device=device))

    batch: Batch = ()
    own_axes = {name: len(AXES[name]) + (count > 1) for name in tensors}
    for name, link in tensors.items():
        require_finite(name, link)
        batch = common_batch(batch, link.shape[: -own_axes[name]], name)
        link = link.to(device, dtype)
        tensors[name] = link[None] if link.ndim < own_axes[name] else link
    if count > 1:  # it gives H the axis, whatever the others have
        direct = tensors["direct"]
        tensors["direct"] = direct.expand(*direct.shape[:-3], count, -1, -1)
    has_bounces = "irs_irs" in tensors
    return GivenLinks(
        tensors=tensors,
        own_axes=own_axes,
        batch=batch,
        rows=sizes["k"],
        columns=sizes["m"],
        elements=sizes["n"],
        traits=Traits(is_linear=not has_bounces, has_separate_links="ap_irs" in tensors, bounces=has_bounces),
        like=torch.empty(0, dtype=dtype.to_real(), device=device),
        original=next((x for x in given.values() if isinstance(x, Tensor)), None),
        realization=lambda flat, _: _realization(flat, backend),
    )


def _sizes(tensors: dict[str, Tensor], subcarriers: int) -> dict[str, int]:
    """Return K, N and M, and refuse links that do not fit each other."""
    sizes: dict[str, int] = {}
    for name, link in tensors.items():
        axes = AXES[name]
        if not fits_sizes(link.shape[-len(axes) :], axes, sizes):
            wanted = ", ".join(f"{key} [..., {', '.join(WORDS[axis] for axis in AXES[key])}]" for key in tensors)
            found = ", ".join(f"{key} {list(x.shape)}" for key, x in tensors.items())
            raise InputError(f"the links must be {wanted}; got {found}")
        if subcarriers > 1 and link.ndim > len(axes) and link.shape[-len(axes) - 1] not in (1, subcarriers):
            raise InputError(
                f"with subcarriers={subcarriers}, {name} must have that axis, or one of length 1, before its last "
                f"{len(axes)}; got {list(link.shape)}"
            )
    entries = subcarriers * max(sizes["n"] * (sizes["k"] + sizes["m"]), sizes["k"] * sizes["m"])
    if entries > MOST_ENTRIES:
        raise InputError(
            f"one problem of {sizes['k']} users, {sizes['n']} elements and {sizes['m']} antennas has {entries:.1e} "
            f"entries, past the limit of {MOST_ENTRIES:.1e}; check the order of the links' axes"
        )
    return sizes


def _realization(tensors: dict[str, Tensor], backend: str) -> AnyLinks:
    if "cascaded" in tensors:
        as_one_user = CascadedLinks(tensors["direct"], tensors["cascaded"]).as_one_user()
        return CascadedRealization(Realization(*as_one_user, backend=backend), tensors["direct"].shape[-2])
    between = (tensors["irs_irs"],) if "irs_irs" in tensors else ()
    return Realization(tensors["direct"], tensors["irs_user"], tensors["ap_irs"], backend, between)


@dataclass(frozen=True)
class CallersBox:
    """An object with `effective(c)`. It gets c with the batch axes of all problems, as it cannot be cut into chunks."""

    box: Any
    batch: Batch
    own_axes: int

    def _one(self, c: Tensor) -> Tensor:
        h = as_complex("what links.effective(c) returns", self.box.effective(c.reshape(*self.batch, -1).clone()))
        if h.shape[: -self.own_axes] != self.batch:
            raise InputError(
                f"links.effective(c) must keep the batch axes of c; it took {[*self.batch, c.shape[-1]]} to "
                f"{list(h.shape)}"
            )
        return h.reshape(-1, *h.shape[-self.own_axes :]).to(c.dtype)

    def effective(self, c: Tensor) -> Tensor:
        return torch.stack([self._one(setting) for setting in c])

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return gradient_by_autograd(self.effective, c, d)


def _first_channel(box: Any) -> Tensor:
    """Return H at c = 1. The box's own tensors may tie it to double precision, or to a device."""
    fields = box if isinstance(box, tuple) else getattr(box, "__dict__", {}).values()
    held = [x for x in fields if isinstance(x, Tensor)]
    if isinstance(box, torch.nn.Module):
        held = [*box.parameters(), *box.buffers()]
    ones = torch.ones(int(box.elements), dtype=torch.complex64, device=held[0].device if held else None)
    with contextlib.suppress(RuntimeError):
        return as_complex("what links.effective(c) returns", box.effective(ones))
    return as_complex("what links.effective(c) returns", box.effective(ones.to(torch.complex128)))


def _from_box(box: Any, subcarriers: int) -> GivenLinks:
    require_count("links.elements, the number of elements,", getattr(box, "elements", None))
    h = _first_channel(box).detach()
    own_axes = 3 if subcarriers > 1 else 2
    if h.ndim < own_axes or not math.prod(h.shape[-2:]) or (subcarriers > 1 and h.shape[-3] != subcarriers):
        wanted = f"{subcarriers}, users, antennas" if subcarriers > 1 else "users, antennas"
        raise InputError(f"links.effective(c) must return H [..., {wanted}] for c [N]; got {list(h.shape)}")
    require_finite("links.effective(c)", h)
    like = h.real.new_empty(0)
    return GivenLinks(
        tensors={},
        own_axes={},
        batch=tuple(h.shape[:-own_axes]),
        rows=h.shape[-2],
        columns=h.shape[-1],
        elements=int(box.elements),
        traits=Traits(has_separate_links=False, is_black_box=True),
        like=like,
        original=like,
        realization=lambda _, batch: CallersBox(box, batch, own_axes),
    )
