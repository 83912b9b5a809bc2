"""Random numbers as a pure function of the seed, the simulation, the step and their purpose.

Philox4x32-10 has the seed as its key, and (block, step, simulation, purpose) as its counter. Stored results depend on
every bit. The kernels uniform.h and gaussian.h compute the same, and are checked against this file at first use.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from zosga_torch.kernels.build import Build
from zosga_torch.kernels.launch import Kernel
from zosga_torch.kernels.loader import CHECKED_PROBLEMS, kernel_for
from zosga_torch.kernels.signature import COMPLEX, PROBLEMS, REAL, Field, Signature, Step, writes
from zosga_torch.replay.steps import StepNumber, counter_of

WORD = 0xFFFFFFFF
LATTICE_MULTIPLIER = 0x9E377311
"""One word w makes one complex Gaussian: Box-Muller's radius comes from w, and its angle from w times this.

The pairs form a lattice of 2³² points that is as even as a lattice gets: the continued fraction of
this number over 2³² has no term above 3. That is finer than single precision, at half the words.
"""


def philox(counter: list[Tensor], key: int) -> list[Tensor]:
    """Return four 32-bit words, held in int64, for the four broadcastable words of `counter`."""
    c0, c1, c2, c3 = counter
    k0 = key & WORD
    k1 = key >> 32
    for _ in range(10):
        a = c0 * 0xD2511F53  # may wrap; the 64 bits are still the product's
        b = c2 * 0xCD9E8D57
        c0 = ((b >> 32) ^ c1).bitwise_xor_(k0).bitwise_and_(WORD)
        c1 = b
        c2 = ((a >> 32) ^ c3).bitwise_xor_(k1).bitwise_and_(WORD)
        c3 = a
        k0 = (k0 + 0x9E3779B9) & WORD
        k1 = (k1 + 0xBB67AE85) & WORD
    return [c0, c1 & WORD, c2, c3 & WORD]


def as_uniform(words: Tensor, dtype: torch.dtype) -> Tensor:
    """Return a number in [0, 1) for each word. It is a multiple of 2⁻²⁴ in both precisions."""
    return (words >> 8).to(dtype) * 2**-24


def as_gaussian(words: Tensor, dtype: torch.dtype, scale: float) -> Tensor:
    """Return CN(0, scale²) for each word, by Box-Muller: scale · √(−ln a) · exp(2πj b) for uniform a and b."""
    a = (words >> 1).to(dtype).add_(0.5).mul_(2**-31)
    radius = a.log_().mul_(-scale * scale).sqrt_()
    angle = (words * LATTICE_MULTIPLIER).bitwise_and_(WORD).sub_(2**30).to(dtype).mul_(math.pi * 2**-31)
    return torch.complex(angle.cos().mul_(radius), angle.sin_().mul_(radius))


class Purpose(IntEnum):
    """What a stream of random numbers is for. Each has its own, so that none shifts another."""

    FIXED_LINKS = 0
    START = 1
    LEARNING = 2
    EVALUATION = 3
    MODEL = 4
    DIRECTION = 5
    OUTPUT = 6
    ESTIMATION = 7
    EVALUATION_ESTIMATION = 8
    USER_POSITIONS = 9
    BETWEEN_SURFACES = 10


PURPOSES = 256
"""Where one purpose needs several streams, each one's number goes above it in Philox's counter."""
WORDS_PER_BLOCK = 4

COUNTER: dict[str, Field] = {"seed": int, "first_simulation": int, "step": Step, "purpose": int}
UNIFORM = Signature("uniform", **COUNTER, blocks=int, values=writes(REAL, PROBLEMS, "blocks", 4))
GAUSSIAN = Signature("gaussian", **COUNTER, blocks=int, scale=float, values=writes(COMPLEX, PROBLEMS, "blocks", 4))


@dataclass(frozen=True)
class Streams:
    """The random numbers of the simulations `first` to `first + count`, one row each."""

    seed: int
    first: int
    count: int
    dtype: torch.dtype
    device: torch.device
    backend: str = "torch"

    @property
    def simulations(self) -> range:
        return range(self.first, self.first + self.count)

    def counter(self, purpose: int, step: StepNumber) -> dict[str, Any]:
        """Return the arguments by which a kernel finds its place in a stream."""
        return {"seed": self.seed, "first_simulation": self.first, "step": counter_of(step), "purpose": int(purpose)}

    def words(self, purpose: int, step: int, length: int) -> Tensor:
        """Return `[count, length]` whole numbers below 2³²."""
        block = torch.arange(math.ceil(length / WORDS_PER_BLOCK), device=self.device)
        simulation = torch.arange(self.first, self.first + self.count, device=self.device)[:, None]
        words = philox([block, block.new_full((), step), simulation, block.new_full((), int(purpose))], self.seed)
        return torch.stack(words, -1).flatten(1)[:, :length]

    def uniform(self, purpose: int, step: StepNumber, length: int) -> Tensor:
        """Return `[count, length]` numbers in [0, 1)."""
        kernel = kernel_for(Build(UNIFORM, self.dtype), check_uniform, self.backend, self.device)
        if kernel:
            return _launch(kernel, self, purpose, step, length)
        return as_uniform(self.words(purpose, step, length), self.dtype)

    def gaussian(self, purpose: int, step: StepNumber, length: int, scale: float = 1.0) -> Tensor:
        """Return `[count, length]` complex numbers of CN(0, scale²)."""
        kernel = kernel_for(Build(GAUSSIAN, self.dtype), check_gaussian, self.backend, self.device)
        if kernel:
            return _launch(kernel, self, purpose, step, length, scale=scale)
        return as_gaussian(self.words(purpose, step, length), self.dtype, scale)

    def normal(self, purpose: int, step: StepNumber, length: int) -> Tensor:
        """Return `[count, length]` real numbers of N(0, 1)."""
        pairs = self.gaussian(purpose, step, math.ceil(length / 2), math.sqrt(2))
        return torch.view_as_real(pairs).flatten(1)[:, :length]


def _launch(kernel: Kernel, streams: Streams, purpose: int, step: StepNumber, length: int, **others: float) -> Tensor:
    blocks = math.ceil(length / WORDS_PER_BLOCK)
    (values,) = kernel(streams.count, **streams.counter(purpose, step), blocks=blocks, **others)
    return values.flatten(1)[:, :length]


def streams_to_check(kernel: Kernel) -> Streams:
    """Return streams in plain torch, for a kernel's self-check."""
    return Streams(2**40 + 3, 5, CHECKED_PROBLEMS, kernel.build.dtype, kernel.device)


def check_uniform(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    streams = streams_to_check(kernel)
    yield _launch(kernel, streams, Purpose.START, 7, 139), streams.uniform(Purpose.START, 7, 139)


def check_gaussian(kernel: Kernel) -> Iterator[tuple[Tensor, Tensor]]:
    streams = streams_to_check(kernel)
    expected = streams.gaussian(Purpose.DIRECTION, 7, 139, 1.5)
    yield _launch(kernel, streams, Purpose.DIRECTION, 7, 139, scale=1.5), expected
