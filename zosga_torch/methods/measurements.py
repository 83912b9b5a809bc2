"""The channels that a testbed measures: their checks, and turning those that share no phase reference."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_tensor, squared
from zosga_torch.checks import InputError
from zosga_torch.precoding.inputs import as_channel
from zosga_torch.replay.steps import StepNumber, at_step

LEAST_DBM = -200
MOST_DBM = -20


def _refuse_decibels(readings: Tensor) -> None:
    if readings.is_complex() or not (readings < 0).all():
        return
    message = (
        "the channels are all real and negative, like readings in dBm; give amplitudes, 10 ** ((dBm - 30) / 20), with "
        "align_phase=True. If they are amplitudes already, make them complex"
    )
    if ((readings >= LEAST_DBM) & (readings <= MOST_DBM)).all():
        raise InputError(message)
    warnings.warn(message, stacklevel=4)


def as_channels(
    channels: Array, asked: int, theta: Tensor, subcarriers: int | None, check: bool, is_first: bool
) -> Tensor:
    """Return the measured channels `[asked, ..., rows, columns]`, in θ's precision and on its device."""
    if isinstance(channels, list | tuple) and channels and isinstance(channels[0], Tensor):
        channels = torch.stack(list(channels))
    given = as_tensor("channels", channels)
    h = as_channel(given, check, "channels").detach().to(theta.device, theta.dtype.to_complex())
    expected = [asked, *theta.shape[:-1]]
    if subcarriers == 1 and list(h.shape[:-2]) == [*expected, 1]:
        h = h[..., 0, :, :]
    if subcarriers and subcarriers > 1:
        expected.append(subcarriers)
    if list(h.shape[:-2]) != expected:
        message = f"channels must have shape {expected} + [users, antennas]; got {list(h.shape)}"
        if not subcarriers and list(h.shape[:-3]) == expected:
            message += ". Wideband channels need subcarriers=N_f"
        raise InputError(message)
    if check and is_first:
        _refuse_decibels(given)
    return h


WATCHED_STEPS = 200
WINDOW = 40
CHANNEL_MEMORY = 50
LEAST_SIMILARITY = 0.7
NO_REFERENCE = (
    "the channels of one step seem to share no phase reference, so little or nothing will be learned; pass "
    "align_phase=True"
)
NOTHING_TO_ALIGN_BY = (
    "align_phase needs probes that resemble the channel in service, and these do not, so little will be learned; "
    "ResponseFit needs a strong direct path for that, and AdaptiveZoSGA does not"
)


def turn_towards(reference: Tensor, h: Tensor) -> Tensor:
    """Return exp(−j angle(Σ conj(reference) ∘ H)), `[..., 1, 1]`. F does not change when all of H is turned."""
    overlap = (reference * h.conj()).flatten(-2).sum(-1)[..., None, None]
    size = torch.maximum(overlap.real.abs(), overlap.imag.abs())  # its square could underflow
    return torch.where(size > 0, overlap / size / squared(overlap / size).sqrt(), 1)


def no_mean_channel(theta: Tensor) -> Tensor:
    """Return the running mean of the channel in service, before there is any."""
    return theta.new_zeros((*theta.shape[:-1], 1, 1), dtype=theta.dtype.to_complex())


def aligned(mean: Tensor, channels: Tensor, d: Tensor, step: StepNumber) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new mean channel, and the channels and D after turning them to a common phase.

    The channel in service turns towards the mean of the earlier ones, so that running means hold. D turns with it, and
    each probe turns towards it.
    """
    turn = turn_towards(mean, channels[0])
    in_service = channels[0] * turn
    mean = mean + (in_service - mean) / at_step(step, lambda t: min(t + 1, CHANNEL_MEMORY))
    return mean, channels * turn_towards(in_service, channels), d * turn


def _power(h: Tensor) -> Tensor:
    return squared(h).sum((-2, -1))


def _cosine(a: Tensor, b: Tensor) -> Tensor:
    """Return the complex cosine similarity of two channels. Its angle is the turn from `b` to `a`."""
    return ((a * b.conj()).sum((-2, -1)) / (_power(a).sqrt() * _power(b).sqrt())).nan_to_num(0)


class ProbeStatistics(NamedTuple):
    """How two opposite probes lie about H, for each surface at one step, or as means over steps."""

    curvature: Tensor
    """|H₊ + H₋ − 2H|² / |H|²"""
    aligned_curvature: Tensor
    """The curvature after both probes are turned towards H."""
    turn: Tensor
    """The sum of those two angles."""
    turn_square: Tensor
    similarity: Tensor
    """|cos(H, H±)|, as a mean over both probes."""
    mutual_similarity: Tensor
    """|cos(H₊, H₋)|, where cos(A, B) = Σ A ∘ conj(B) / (‖A‖ ‖B‖)."""
    mutual_real: Tensor
    """Re cos(H₊, H₋)"""
    mutual_imag: Tensor
    """Im cos(H₊, H₋)"""

    @classmethod
    def of(cls, h: Tensor, probes: Tensor) -> "ProbeStatistics":
        turns = turn_towards(h, probes)
        turn = turns.prod(0).angle()[..., 0, 0]
        mutual = _cosine(probes[0], probes[1])
        return cls(
            curvature=_power(probes.sum(0) - 2 * h) / _power(h),
            aligned_curvature=_power((probes * turns).sum(0) - 2 * h) / _power(h),
            turn=turn,
            turn_square=turn.square(),
            similarity=_cosine(h, probes).abs().mean(0),
            mutual_similarity=mutual.abs(),
            mutual_real=mutual.real,
            mutual_imag=mutual.imag,
        )

    def show_random_phases(self, entries: int) -> Tensor:
        """Tell for each surface whether its measurements, of so many `entries`, each have a phase of their own."""
        # Opposite probes lie evenly about H, so their curvature is small or steady. Where turning them removes most of
        # it, and the turns go both ways, the measurements did the turning.
        goes_both_ways = (self.turn.square() < self.turn_square / 4) & (self.turn_square > 1e-8)
        were_turned = (self.aligned_curvature < self.curvature / 4) & goes_both_ways
        if entries == 1:  # two numbers are always parallel
            return were_turned
        # Probes that are unlike H show it by being parallel to each other, at ever new angles.
        are_parallel = self.mutual_similarity > (0.7 if entries >= 4 else 0.85)
        return were_turned | (are_parallel & (self.mutual_real.hypot(self.mutual_imag) < 0.3))


class PhaseWatch:
    """Warns, in the first steps, where the measurements' phases would stall the learning."""

    def __init__(self, aligns: bool) -> None:
        self._aligns = aligns
        self._steps = 0
        self._sums: Tensor | float = 0.0

    def observe(self, channels: Tensor) -> None:
        if self._steps >= WATCHED_STEPS or len(channels) < 3:
            return
        self._sums = self._sums + torch.stack(ProbeStatistics.of(channels[0], channels[1:3])).nan_to_num(0, 0, 0)
        self._steps += 1
        if self._steps % WINDOW:
            return
        means = ProbeStatistics(*self._sums / WINDOW)
        self._sums = 0.0
        if self._aligns:
            stalls = means.similarity < LEAST_SIMILARITY
        else:
            stalls = means.show_random_phases(channels.shape[-2:].numel())
        if stalls.float().mean() > 0.5:
            self._steps = WATCHED_STEPS
            warnings.warn(NOTHING_TO_ALIGN_BY if self._aligns else NO_REFERENCE, RuntimeWarning, stacklevel=3)
