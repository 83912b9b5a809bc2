"""The channel model of stored samples.

The kernel sample.h computes `pick` too, and is checked against it at first use.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from zosga_torch.channel.links import Links
from zosga_torch.channel.model import Channel, ChannelModel, Random
from zosga_torch.channel.realization import CascadedRealization, Realization
from zosga_torch.channel.streams import Purpose, Streams, streams_to_check
from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, check_values, kernel_for
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Signature, reads, shares, writes
from zosga_torch.replay.steps import StepNumber, at_step

MOST_SAMPLES = 2**20
"""Keeps a draw by a 24-bit uniform number close to even."""
GOLDEN_SHARE = 0.618
SAMPLE = Signature(
    "sample",
    recorded=shares(COMPLEX, "samples", "entries"),
    uniform=reads(REAL, PROBLEMS),
    link=writes(COMPLEX, PROBLEMS, "entries"),
)


def pick(samples: Tensor, uniform: Tensor, backend: str) -> Tensor:
    """Return the samples ⌊uniform · len(samples)⌋, `[B, ...]`, for numbers `[B]` in [0, 1)."""
    kernel = kernel_for(Build(SAMPLE, uniform.dtype), check_sample, backend, uniform.device)
    if not kernel:
        return samples[(uniform.double() * len(samples)).long()]
    return kernel(len(uniform), recorded=samples.flatten(1), uniform=uniform)[0].unflatten(1, samples.shape[1:])


def even_stride(samples: int) -> int:
    """Return a stride that meets every sample before any twice, and keeps any few in a row far apart."""
    return next(s for s in itertools.count(round(samples * GOLDEN_SHARE)) if math.gcd(s, samples) == 1)


class Recorded(ChannelModel):
    """Stored links. To learn, each simulation draws a sample at each step. To score, they take the samples in turn.

    Args:
        samples: A link's first axis counts the samples, or is 1 for a link that is stored once.
        held_out: So many of the last samples are only for scoring. With none, that sees all.
        cascaded_rows: The rows of H, where the samples are cascaded links in the form of one user's.
    """

    traceable = True

    def __init__(self, samples: Links, held_out: int, cascaded_rows: int | None = None) -> None:
        self.samples = samples
        self.held_out = held_out
        self.cascaded_rows = cascaded_rows
        self.total = max(len(link) for link in samples)
        self._converted: dict[tuple[torch.dtype, torch.device], Links] = {}

    def ending_after(self, steps: int) -> "Recorded":
        """Return the model for a run that learns for so many steps."""
        return self

    def span(self, purpose: int) -> range:
        """Return the samples that serve a purpose."""
        if purpose == Purpose.EVALUATION and self.held_out:
            return range(self.total - self.held_out, self.total)
        return range(self.total - self.held_out)

    def for_scoring(self, channel: Channel, purpose: Purpose, draws: int, repeats: bool) -> tuple[Channel, int]:
        """Return a channel that takes the samples in turn, and how many of the `draws` it needs.

        Each sample counts once, or with `repeats` in as many whole passes as fit.
        """
        samples = len(self.span(purpose))
        if draws >= samples:
            draws = samples * (draws // samples if repeats else 1)
        streams = channel.streams
        simulations = torch.arange(streams.first, streams.first + streams.count, device=streams.device)
        first_sample = simulations * (draws * even_stride(samples) % samples) % samples
        return channel.with_data({"first_sample": first_sample.to(streams.dtype)}), draws

    def turn(self, first_sample: Tensor, purpose: int, draw: StepNumber) -> Tensor:
        """Return the place `[B]` within `span(purpose)` of the sample that each simulation is scored on."""
        samples = len(self.span(purpose))
        stride = even_stride(samples)
        place = first_sample + at_step(draw, lambda number: number * stride % samples)
        return torch.where(place < samples, place, place - samples)

    def _samples_for(self, streams: Streams) -> Links:
        key = (streams.dtype, streams.device)
        if key not in self._converted:
            dtype = streams.dtype.to_complex()
            self._converted = {key: self.samples.map(lambda link: link.to(streams.device, dtype).contiguous())}
        return self._converted[key]

    def _choice(self, fixed: Random, fresh: Random) -> Tensor:
        """Return each simulation's sample `[B]`, as a share of the way through the span."""
        if "first_sample" not in fixed.precomputed:
            return fresh.uniform(1)[:, 0]
        place = self.turn(fixed.precomputed["first_sample"], fresh.purpose, fresh.counter)
        return (place + 0.5) / len(self.span(fresh.purpose))

    def links(self, fixed: Random, fresh: Random) -> Any:
        backend = fresh.streams.backend
        span = self.span(fresh.purpose)
        uniform = self._choice(fixed, fresh)
        direct, irs_user, ap_irs = (
            link if len(link) == 1 else pick(link[span.start : span.stop], uniform, backend)
            for link in self._samples_for(fresh.streams)
        )
        links = Realization(direct, irs_user, ap_irs, backend)
        return links if self.cascaded_rows is None else CascadedRealization(links, self.cascaded_rows)


class Trajectory(Recorded):
    """Stored links in their order, each for some steps. All simulations go the same way, and stay where it ends."""

    def __init__(self, recorded: Recorded, steps_per_sample: int) -> None:
        super().__init__(recorded.samples, 0, recorded.cascaded_rows)
        self.steps_per_sample = steps_per_sample
        self.visited = self.total
        """The number of samples that it passes."""

    def ending_after(self, steps: int) -> "Trajectory":
        other = copy.copy(self)
        other.visited = min(self.total, math.ceil(steps / self.steps_per_sample))
        return other

    def for_scoring(self, channel: Channel, purpose: Purpose, draws: int, repeats: bool) -> tuple[Channel, int]:
        """Scoring comes after the last step, so it meets the last place anyway."""
        return channel, draws if repeats else 1

    def _choice(self, fixed: Random, fresh: Random) -> Tensor:
        place = at_step(fresh.step, lambda step: min(step // self.steps_per_sample, self.visited - 1))
        return (0 * fresh.uniform(1)[:, 0] + place + 0.5) / self.total


def check_sample(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    samples = check_values(kernel, 7, 37, is_complex=True)
    uniform = streams_to_check(kernel).uniform(Purpose.LEARNING, 0, 1)[:, 0]
    yield kernel(CHECKED_PROBLEMS, recorded=samples, uniform=uniform)[0], pick(samples, uniform, "torch")
