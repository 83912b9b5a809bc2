"""Response fit: estimate every element's response from a few probes. This method is ours, and not the paper's.

Where the surface reflects once, H = H_d + Σ_n c_n a_n whatever the propagation. One step, on one realization:

1. Observe H in service, and get D.
2. Probe c = u and c = −u for a pattern u of ±1. Half their difference is y = Σ_n u_n a_n.
3. Fit the mean responses ā_n to y (`fit_responses`).
4. What the fit leaves of y still varies with D, where the links are correlated (`covariance_term`).
5. Together they estimate g_n = E ∂F/∂conj(c_n) (`mean_gradient`). Set c_n to the state nearest in phase to g_n.

Complex numbers are pairs of reals here, and K × M channels are rows of 2 K M, so that each sum is one real product.
"""

import math
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.checks import InputError, require_count
from zosga_torch.methods.method import Method
from zosga_torch.methods.patterns import Patterns, patterns

RECENT = 4
"""D changes as θ does, so its means cover only the last quarter of the steps."""


def as_row(h: Tensor) -> Tensor:
    """`[..., 2 K M]` from `[..., K, M]`."""
    return torch.view_as_real(h).flatten(-3)


def inner_products(rows: Tensor, d: Tensor) -> Tensor:
    """Σ conj(row) ∘ D, `[..., rows, 2]`, for `[..., rows, 2 K M]` and D `[..., 2 K M]`."""
    turned = torch.stack([d[..., 1::2], -d[..., 0::2]], -1).flatten(-2)
    return rows @ torch.stack([d, turned], -1)


def fit_responses(responses: Tensor, u: Tensor, y: Tensor, share: Any) -> tuple[Tensor, Tensor]:
    """The residual r = y − Σ u_n ā_n, and then ā_n ← ā_n + share · u_n r / L.

    ā is `[..., L, 2 K M]`, u is `[L]` and y is `[..., 2 K M]`. The patterns are orthogonal, so this moves only
    the mean of this pattern's y, and by that share.
    """
    residual = y - (u[None] @ responses)[..., 0, :]
    return torch.addcmul(responses, u[:, None], (residual * (share / len(u)))[..., None, :]), residual


def covariance_term(residual: Tensor, deviation: Tensor) -> Tensor:
    """z = Σ conj(r) ∘ (D − D̄), `[..., 1, 2]`. The mean of u_n z is C_n, the covariance of a_n and D."""
    return inner_products(residual[..., None, :], deviation)


def mean_gradient(responses: Tensor, mean_d: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """g_n = Σ conj(ā_n) ∘ D̄ + w C_n, `[..., N, 2]`.

    C counts as far as it stands out of its own noise: w = max(0, 1 − noise / mean |C|²).
    """
    size = covariance.square().flatten(-2).sum(-1) / covariance.shape[-2]
    trust = (1 - noise / size.clamp(min=torch.finfo(size.dtype).tiny)).clamp(min=0)
    return inner_products(responses, mean_d) + trust[..., None, None] * covariance


class ResponseFit(Method):
    """An ask/tell optimiser that needs far fewer probes than ZoSGA, has nothing to tune, and drives discrete surfaces.

    It assumes more: that θ is each element's phase, and that the surface reflects once. `ask` gives θ and two
    opposite patterns of two states. So the first `Parameter` must be periodic, with its range as one turn of phase,
    or have two levels. Any other kind of parameter stays at its start.

    Args:
        memory: Follow a channel whose statistics change, by forgetting what is older than about this many steps.
            It should be at least twice the number of elements.

    The other arguments are those of `Method`.

    >>> import numpy as np
    >>> from zosga_torch import Parameter
    >>> optimiser = ResponseFit(np.zeros(4), power=1.0, parameters=[Parameter(levels=2)])
    >>> for _ in range(8):  # a direct path and four reflected ones, of which two arrive inverted
    ...     channels = 1 + np.exp(1j * optimiser.ask()) @ [0.1, -0.1, -0.1, 0.1]
    ...     solution = optimiser.tell(channels[:, None, None])
    >>> np.cos(optimiser.result())
    array([ 1., -1., -1.,  1.])
    """

    state = ("theta", "responses", "mean_d", "covariance", "covariance_noise")
    _has_opposite_probes = True

    def __init__(
        self, theta: Array, power: Array, noise: Array = 1.0, *, memory: int | None = None, **common: Any
    ) -> None:
        super().__init__(theta, power, noise, **common)
        self._phase, self._elements = self._feasible.parameters[0], self._feasible.elements
        if not (self._phase.periodic or self._phase.levels == 2):
            raise InputError(
                "response_fit must know the phase of each state, so its parameter must be periodic or have two levels; "
                "for another, such as a varactor's, use zosga_adaptive (AdaptiveZoSGA)"
            )
        if memory is not None:
            require_count("memory", memory)
        self._memory = memory or math.inf
        batch = self.theta.shape[:-1]
        self.responses = self.mean_d = self.theta.new_empty((*batch, 0))  # K and M come with the first channels
        self.covariance = self.theta.new_zeros((*batch, self._elements, 2))
        self.covariance_noise = self.theta.new_zeros(batch)
        # The probes' two states are the lower end and this many turns further: half of one, unless the levels are odd.
        levels, span = self._phase.levels or 2, self._phase.upper - self._phase.lower
        self._far_turns, self._turn = levels // 2 / levels, span if self._phase.periodic else 2 * span

    @property
    def _patterns(self) -> Patterns:
        return patterns(self._elements, self._streams.seed)

    def _pattern(self) -> Tensor:
        return self._scheduled(self._patterns.at)

    @property
    def _is_in_quadrature(self) -> bool:
        """Aligning hides the part of y that would turn H. Every other round then probes ±ju, which shows it."""
        return self._aligns and (self._phase.levels or 4) % 4 == 0 and self.steps // self._patterns.order % 2 == 1

    def _with_turns(self, turns: Tensor) -> Tensor:
        """The nearest setting to phases `[..., N]`, which count turns from the parameter's lower end."""
        if not self._phase.periodic:  # two states, half a turn apart
            turns = (turns - turns.round()).abs()
        return self.project(torch.cat([self._phase.lower + self._turn * turns, self.theta[..., self._elements :]], -1))

    def settings(self) -> Tensor:
        u = self._pattern()[: self._elements].expand(*self.theta.shape[:-1], -1)
        turns = [(1 - sign * u) * (self._far_turns / 2) for sign in (1, -1)]
        return torch.stack([self.theta, *[self._with_turns(t + 0.25 if self._is_in_quadrature else t) for t in turns]])

    def update(self, channels: Tensor, d: Tensor) -> None:
        difference = (channels[1] - channels[2]) * (-1j if self._is_in_quadrature else 1)
        u, y, d, order = self._pattern(), as_row(difference) / 2, as_row(d), self._patterns.order
        if not self.responses.numel():
            self.responses, self.mean_d = y.new_zeros((*y.shape[:-1], order, y.shape[-1])), d
        share = self._scheduled(lambda t: min(1.0, max(1 / (t // order + 1), order / self._memory)))
        recent = self._scheduled(lambda t: min(1.0, RECENT / min(t + 1, self._memory)))
        self.responses, residual = fit_responses(self.responses, u, y, share)
        z = covariance_term(residual, d - self.mean_d)
        self.mean_d = self.mean_d + recent * (d - self.mean_d)
        self.covariance = self.covariance + recent * (u[: self._elements, None] * z - self.covariance)
        fresh_noise = (recent * z[..., 0, :]).square().sum(-1)
        self.covariance_noise = (1 - recent) * (1 - recent) * self.covariance_noise + fresh_noise
        g = mean_gradient(self.responses[..., : self._elements, :], self.mean_d, self.covariance, self.covariance_noise)
        # States that are not opposite turn every response by one angle.
        self.theta = self._with_turns(torch.atan2(g[..., 1], g[..., 0]) / (2 * math.pi) + (self._far_turns - 0.5) / 2)
