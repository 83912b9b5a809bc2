"""Measurements that share no phase reference: each channel arrives turned by an angle of its own."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.clock import Clock

WATCHED_STEPS, WINDOW, CHANNEL_MEMORY = 200, 40, 50
LEAST_LIKENESS = 0.7
NO_REFERENCE = (
    "the channels of one step seem to share no phase reference, so little or nothing will be learned; pass "
    "align_phase=True"
)
NOTHING_TO_ALIGN_BY = (
    "align_phase needs probes that resemble the channel in service, and these do not, so little will be learned; "
    "ResponseFit needs a strong direct path for that, and AdaptiveZoSGA does not"
)


def turn_towards(reference: Tensor, h: Tensor) -> Tensor:
    """exp(−j angle(Σ conj(reference) ∘ H)), `[..., 1, 1]`. F does not change when all of H is turned."""
    overlap = (reference * h.conj()).flatten(-2).sum(-1)[..., None, None]
    size = torch.maximum(overlap.real.abs(), overlap.imag.abs())  # its square could underflow
    return torch.where(size > 0, overlap / size / squared(overlap / size).sqrt(), 1)


def unaligned_start(theta: Tensor) -> Tensor:
    """The mean channel before there is any."""
    return theta.new_zeros((*theta.shape[:-1], 1, 1), dtype=theta.dtype.to_complex())


def aligned(mean: Tensor, channels: Tensor, d: Tensor, clock: Clock) -> tuple[Tensor, Tensor, Tensor]:
    """The three anew. The channel in service turns towards the earlier ones, so that means hold. The probes follow."""
    stacked = channels.flatten(mean.ndim - 1, -2)  # all subcarriers turn together
    turn = turn_towards(mean, stacked[0])
    in_service = stacked[0] * turn
    mean = mean + (in_service - mean) / clock.scheduled(lambda t: min(t + 1, CHANNEL_MEMORY))
    turned = stacked * turn_towards(in_service, stacked), d.flatten(mean.ndim - 2, -2) * turn
    return mean, turned[0].reshape(channels.shape), turned[1].reshape(d.shape)


def _cosine(a: Tensor, b: Tensor) -> Tensor:
    """Complex: its angle is the turn from `b` to `a`."""
    return (
        (a * b.conj()).sum((-2, -1)) / (squared(a).sum((-2, -1)).sqrt() * squared(b).sum((-2, -1)).sqrt())
    ).nan_to_num(0)


class Signs(NamedTuple):
    """Of each surface at one step, or their means."""

    bend: Tensor
    """|H₊ + H₋ − 2H|² / |H|²"""
    aligned_bend: Tensor
    turn: Tensor
    turn_square: Tensor
    likeness: Tensor
    """Of the probes to H."""
    mutual_likeness: Tensor
    mutual_real: Tensor
    mutual_imag: Tensor

    @classmethod
    def of(cls, h: Tensor, probes: Tensor) -> "Signs":
        turns, power, mutual = turn_towards(h, probes), squared(h).sum((-2, -1)), _cosine(probes[0], probes[1])
        raw, aligned = (squared(pair.sum(0) - 2 * h).sum((-2, -1)) / power for pair in (probes, probes * turns))
        turn, likeness = turns.prod(0).angle()[..., 0, 0], _cosine(h, probes).abs().mean(0)
        return cls(raw, aligned, turn, turn.square(), likeness, mutual.abs(), mutual.real, mutual.imag)

    def show_turning(self, entries: int) -> Tensor:
        """Opposite probes lie evenly about H, so their bend is small or steady. Where turning them removes most of
        it, and the turns go both ways, the measurements did the turning. Probes that are unlike H show it by being
        parallel to each other at ever new angles, which one number always is.
        """
        both_ways = (self.turn.square() < self.turn_square / 4) & (self.turn_square > 1e-8)
        spin = (self.mutual_likeness > (0.7 if entries >= 4 else 0.85)) & (
            self.mutual_real.hypot(self.mutual_imag) < 0.3
        )
        return ((self.aligned_bend < self.bend / 4) & both_ways) | (spin & (entries > 1))


class PhaseWatch:
    """Warns, in the first steps, where the measurements' phases would stall the learning."""

    def __init__(self, aligns: bool) -> None:
        self._aligns, self._steps = aligns, 0
        self._sums: Tensor | float = 0.0

    def observe(self, channels: Tensor) -> None:
        if self._steps >= WATCHED_STEPS or len(channels) < 3:
            return
        self._sums = self._sums + torch.stack(Signs.of(channels[0], channels[1:3])).nan_to_num(0, 0, 0)
        self._steps += 1
        if self._steps % WINDOW:
            return
        signs, self._sums = Signs(*self._sums / WINDOW), 0.0
        stalls = signs.likeness < LEAST_LIKENESS if self._aligns else signs.show_turning(channels.shape[-2:].numel())
        if stalls.float().mean() > 0.5:
            self._steps = WATCHED_STEPS
            warnings.warn(NOTHING_TO_ALIGN_BY if self._aligns else NO_REFERENCE, RuntimeWarning, stacklevel=3)
