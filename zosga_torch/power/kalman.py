"""A square-root extended Kalman filter on the amplitude r = |Σ a_n z_n|, for B surfaces and K users.

Its state is the mean of a, and a root L of the covariance LᵀL of a's real and imaginary parts. The noise's variance
is α + β |h|², and it weighs 50 hypotheses about those two. A large surface is cut into blocks, whose errors are
taken to be independent.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.arrays import as_pairs, from_pairs, squared

MOST_IN_A_BLOCK = 1025
OUTLIER = 9.0
"""A squared error counts as at most so many times its variance."""
TINY = 1e-12


def blocks_of(paths: int) -> tuple[int, int]:
    """Return the number of blocks, and the real numbers in each."""
    blocks = math.ceil(paths / MOST_IN_A_BLOCK)
    return blocks, 2 * math.ceil(paths / blocks)


@dataclass
class AmplitudeFilter:
    """Amplitudes are in units of the first readings' mean."""

    mean: Tensor
    """`[B, K, 1 + N]`, complex."""
    root: Tensor
    """`[B, K, blocks, size, size]`"""
    log_weights: Tensor
    """`[B, K, 50]`"""
    spread: Tensor
    """The variance of the amplitude at random settings, `[B, K]`."""

    def __post_init__(self) -> None:
        spread = self.spread[..., None]
        self._alphas = spread * spread.new_tensor([2.0**-i for i in range(10) for _ in range(5)])
        self._betas = spread.new_tensor([0.001 * 3.0**k for _ in range(10) for k in range(-1, 4)])

    @classmethod
    def first(cls, spread: Tensor, normal: Tensor) -> "AmplitudeFilter":
        """Return the prior. `normal` `[B, K, 1 + N, 2]` moves its mean off the saddle at 0."""
        blocks, size = blocks_of(normal.shape[-2])
        deviations = _prior_deviations(spread, normal.shape[-2])
        mean = from_pairs(0.1 * deviations * normal)
        mean[..., 0] = 1
        root = _in_blocks(deviations, blocks, size).diag_embed()
        return cls(mean, root, spread.new_zeros(*spread.shape, 50), spread)

    def _real(self, x: Tensor) -> Tensor:
        return _in_blocks(as_pairs(x), *self.root.shape[2:4])

    def _complex(self, x: Tensor) -> Tensor:
        return from_pairs(x.flatten(-2).unflatten(-1, (-1, 2)))[..., : self.mean.shape[-1]]

    def _projections(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return |h|², L g for the direction g that changes |h|, and the variance of h across that direction."""
        h = (self.mean * z[..., None, :]).sum(-1)
        along = z.conj()[..., None, :] * torch.polar(torch.ones_like(h.real), h.angle())[..., None]
        directions = torch.stack([self._real(along), self._real(1j * along)], -2)
        f, across = (directions @ self.root.mT).unbind(-2)
        return squared(h), f, across.square().sum((-2, -1))

    def power(self, z: Tensor) -> Tensor:
        """Return the |h|² `[B, K]` that it expects at z `[B, 1 + N]`."""
        power, _, across = self._projections(z)
        return power + across + TINY

    @property
    def noise(self) -> Tensor:
        """The variance of a reading at a random setting, `[B, K]`."""
        return (self.log_weights.softmax(-1) * (self._alphas + self._betas)).sum(-1)

    def tell(self, z: Tensor, amplitudes: Tensor) -> None:
        power, f, across = self._projections(z)
        power = power + across + TINY
        error = amplitudes - power.sqrt()
        by_block = f.square().sum(-1)
        known = by_block.sum(-1) + across.square() / (2 * power)
        noises = self._alphas + self._betas * power[..., None]
        variances = noises + known[..., None]
        surprises = (error.square()[..., None] / variances).clamp(max=OUTLIER)
        kept = 1 - 1 / (2 * (z.shape[-1] - 1))
        self.log_weights = kept * self.log_weights - (variances.log() + surprises) / 2
        variance = known + (self.log_weights.softmax(-1) * noises).sum(-1)
        variance = torch.maximum(variance, error.square() / OUTLIER)[..., None]

        gain = f[..., None, :] @ self.root
        self.mean = self.mean + self._complex(gain[..., 0, :]) * (error[..., None] / variance)
        factor = 1 / (variance + (variance * (variance - by_block).clamp(min=0)).sqrt())
        self.root.flatten(0, 2).baddbmm_((f * factor[..., None]).flatten(0, 2)[..., None], gain.flatten(0, 2), alpha=-1)

    def sample(self, normal: Tensor, temperature: float) -> Tensor:
        """Return gains `[B, K, 1 + N]` from the posterior, widened by a factor. `normal` is `[B, K, blocks, size]`."""
        return self.mean + temperature * self._complex((normal[..., None, :] @ self.root)[..., 0, :])

    def forget(self, rho: float) -> None:
        """Let the gains move back towards the prior, keeping a correlation ρ."""
        direct = self.mean[..., 0].clone()
        self.mean = self.mean * rho
        self.mean[..., 0] = direct
        prior = _in_blocks(_prior_deviations(self.spread, self.mean.shape[-1]), *self.root.shape[2:4]).square()
        for root, variances in zip(self.root.flatten(0, 2), prior.flatten(0, 2), strict=True):
            covariance = root.double().T @ root.double() * rho**2
            covariance.diagonal().add_((1 - rho**2) * variances + TINY)
            root.copy_(torch.linalg.cholesky(covariance, upper=True))


def _prior_deviations(spread: Tensor, paths: int) -> Tensor:
    """Return σ `[B, K, 1 + N, 2]`. The direct path is real, as a common phase cannot be seen."""
    deviations = (2 * spread / (paths - 1)).sqrt()[..., None, None].repeat(1, 1, paths, 2)
    deviations[..., 0, 0] = spread.sqrt()
    deviations[..., 0, 1] = 0
    return deviations


def _in_blocks(pairs: Tensor, blocks: int, size: int) -> Tensor:
    flat = pairs.flatten(-2)
    if flat.shape[-1] < blocks * size:
        flat = torch.nn.functional.pad(flat, (0, blocks * size - flat.shape[-1]))
    return flat.unflatten(-1, (blocks, size))
