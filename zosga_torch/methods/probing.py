"""The width μ of ZoSGA's probes, in both its forms."""

from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.streams import PURPOSES, Purpose
from zosga_torch.checks import SettingError, require_count, require_positive
from zosga_torch.methods.catalogue import NARROW_SMOOTHING, WIDE_SMOOTHING
from zosga_torch.methods.context import Context
from zosga_torch.methods.measurements import PhaseWatch
from zosga_torch.methods.method import Method
from zosga_torch.surface.feasible import FeasibleSet, spacing_of

MOST_DIRECTIONS = 1024
LEAST_SMOOTHING_IN_ROUNDINGS = 256
LEAST_SHARE_OF_GAP = 0.1
"""On a discrete surface, μ must be at least this share of the gap between its levels."""


class Probing(NamedTuple):
    """How a method probes."""

    smoothing: float
    """μ, in units of `scales`."""
    directions: int
    scales: Tensor
    """Each parameter's, `[S]`."""


def _gaps(feasible: FeasibleSet) -> list[float]:
    """Return the gap between the levels of each kind of parameter, or 0 for a continuous one."""
    return [spacing_of(p, p.levels) if p.levels else 0 for p in feasible.parameters]


def _usual_smoothing(context: Context, is_always_wide: bool) -> float:
    """A wide probe stands out of errors, but blurs parameters that act together."""
    wide, narrowing, *_ = context.defaults
    if wide is None and not is_always_wide:
        return NARROW_SMOOTHING
    if context.feasible.is_discrete:
        return WIDE_SMOOTHING
    return WIDE_SMOOTHING * narrowing if wide is None else wide * narrowing**0.5


def prepare_to_probe(
    method: Method, smoothing: float | None, directions: int, is_always_wide: bool, share_of_gap: float
) -> Probing:
    """Check a new method's probes.

    Their μ is `smoothing`, or else what suits the channels, or on a discrete surface at least that share of the gap
    between its levels.
    """
    context = method.context
    feasible = context.feasible
    require_count("directions", directions, most=MOST_DIRECTIONS)
    gap = max(gap / p.scale for gap, p in zip(_gaps(feasible), feasible.parameters, strict=True))
    if smoothing is None:
        smoothing = max(_usual_smoothing(context, is_always_wide), share_of_gap * gap)
    require_positive("smoothing", smoothing)
    if smoothing < LEAST_SHARE_OF_GAP * gap:
        raise SettingError(
            f"smoothing (μ) of {smoothing:g} hardly ever reaches another level of this discrete surface, so nothing "
            f"would be learned; leave it out, or raise it to about {share_of_gap * gap:.2g}",
            "smoothing",
        )
    _require_above_rounding(feasible, smoothing)
    if feasible.is_discrete:
        _spread_between_levels(method)
    context.phase_watch = PhaseWatch(context.aligns)
    return Probing(float(smoothing), int(directions), feasible.scales())


def _require_above_rounding(feasible: FeasibleSet, smoothing: float) -> None:
    dtype = feasible.bounds.dtype
    largest = max(max(abs(p.lower), abs(p.upper)) / p.scale for p in feasible.parameters)
    least = LEAST_SMOOTHING_IN_ROUNDINGS * torch.finfo(dtype).eps * largest
    if smoothing < least:
        remedy = f"raise it above {least:.1e}"
        if dtype == torch.float32:
            remedy += " or use double precision"
        raise SettingError(
            f"smoothing (μ) of {smoothing:g} is lost to rounding in {dtype}, so nothing would be learned; {remedy}",
            "smoothing",
        )


def _spread_between_levels(method: Method) -> None:
    """Move θ off its levels, but not so far that it rounds to others.

    From exactly one of two levels, both probes would round to the same state, and θ would never move.
    """
    context = method.context
    theta = method.theta
    uniform = context.streams.uniform(Purpose.START + PURPOSES, 0, theta.shape[-1]).reshape(theta.shape)
    offsets = 0.9 * (uniform - 0.5) * context.feasible.for_each_element(_gaps(context.feasible))
    method.theta = context.feasible.wrap_or_clip(theta + offsets)
