"""Counter-based random numbers: a pure function of seed, simulation, step and purpose.

Philox4x32-10 has the seed as its key and (block, step, simulation, purpose) as its counter. Stored
results depend on this layout. The kernels uniform.h and gaussian.h compute the same, and are checked
against this file at first use.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

WORD = 0xFFFFFFFF
LATTICE_MULTIPLIER = 0x9E377311
"""One word w makes one complex Gaussian: Box-Muller's radius comes from w, and its angle from w times this.

The pairs form a lattice of 2³² points that is as even as a lattice gets: the continued fraction of
this number over 2³² has no term above 3. That is finer than single precision, at half the words.
"""


class Purpose(IntEnum):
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


def philox(counter: list[Tensor], key: int) -> list[Tensor]:
    """Four 32-bit words, held in int64, for the four broadcastable words of `counter`."""
    c0, c1, c2, c3 = counter
    k0, k1 = key & WORD, key >> 32
    for _ in range(10):
        a, b = c0 * 0xD2511F53, c2 * 0xCD9E8D57  # may wrap; the 64 bits are still the product's
        c0, c1, c2, c3 = (
            ((b >> 32) ^ c1).bitwise_xor_(k0).bitwise_and_(WORD),
            b,
            ((a >> 32) ^ c3).bitwise_xor_(k1).bitwise_and_(WORD),
            a,
        )
        k0, k1 = (k0 + 0x9E3779B9) & WORD, (k1 + 0xBB67AE85) & WORD
    return [c0, c1 & WORD, c2, c3 & WORD]


@dataclass(frozen=True)
class Streams:
    """The random numbers of the simulations `first` to `first + count`, one row each."""

    seed: int
    first: int
    count: int
    dtype: torch.dtype
    device: torch.device

    def words(self, purpose: int, step: int, length: int) -> Tensor:
        """`[count, length]` whole numbers below 2³²."""
        block = torch.arange(-(-length // 4), device=self.device)
        simulation = torch.arange(self.first, self.first + self.count, device=self.device)[:, None]
        words = philox([block, block.new_full((), step), simulation, block.new_full((), int(purpose))], self.seed)
        return torch.stack(words, -1).flatten(1)[:, :length]

    def uniform(self, purpose: int, step: int, length: int) -> Tensor:
        """`[count, length]` in [0, 1), multiples of 2⁻²⁴ in both precisions."""
        return (self.words(purpose, step, length) >> 8).to(self.dtype) * 2**-24

    def gaussian(self, purpose: int, step: int, length: int, scale: float = 1.0) -> Tensor:
        """`[count, length]`, CN(0, scale²), by Box-Muller: scale · √(−ln a) · exp(2πj b) for uniform a and b."""
        word = self.words(purpose, step, length)
        radius = (word >> 1).to(self.dtype).add_(0.5).mul_(2**-31).log_().mul_(-scale * scale).sqrt_()
        angle = (word * LATTICE_MULTIPLIER).bitwise_and_(WORD).sub_(2**30).to(self.dtype).mul_(math.pi * 2**-31)
        return torch.complex(angle.cos().mul_(radius), angle.sin_().mul_(radius))

    def normal(self, purpose: int, step: int, length: int) -> Tensor:
        """`[count, length]`, real N(0, 1)."""
        pairs = self.gaussian(purpose, step, -(-length // 2), math.sqrt(2))
        return torch.view_as_real(pairs).flatten(1)[:, :length]
