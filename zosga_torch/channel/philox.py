"""Philox4x32-10, and the uniform and Gaussian numbers that its words make.

Stored results depend on every bit here. The kernels uniform.h and gaussian.h compute the same, and are checked
against this file at first use.
"""

import math

import torch
from torch import Tensor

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
