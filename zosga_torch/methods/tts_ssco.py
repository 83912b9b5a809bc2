"""Two-timescale stochastic successive convex optimization: Zhao, Wu, Zhao and Zhang, IEEE TWC 2021."""

import functools
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_pairs, from_pairs
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import require_count, require_number
from zosga_torch.methods.baselines import ideal_element
from zosga_torch.methods.context import network_of
from zosga_torch.methods.method import Method, add_state, log_step, step_of
from zosga_torch.precoding.linear import positive
from zosga_torch.replay.steps import at_step
from zosga_torch.surface.ideal import phase_of
from zosga_torch.surface.network import Network


def surrogate_optimum(c: Tensor, f: Tensor, tau: float) -> Tensor:
    """Return Π_disc(c + f/τ) = (τ c + f) / max(τ, |τ c + f|). Where both τ and f are 0, c stays."""
    moved = tau * c + f
    size = moved.abs().clamp(min=tau)
    return torch.where(size > 0, moved / positive(size), c)


class TtsSsco(Method):
    """TTS-SSCO optimises c inside the unit disc on realizations of its own, and deploys c/|c|.

    With g their mean gradient:

        f ← (1−ρ) f + ρ g,  ρ = (t+1)^−0.8         c ← (1−γ) c + γ Π_disc(c + f/τ),  γ = 1/(t+1),  t = 1, 2, ...

    As τ → 0, Π_disc(c + f/τ) becomes f/|f|, which suits any size of gradient.
    """

    traceable = True
    advice_on_standstill = "leave method.tau at 0, which suits any scale"
    relaxed: Tensor
    """c, as pairs of reals."""
    average: Tensor
    """f, as pairs of reals."""

    def __init__(
        self, theta: Array, power: Array, noise: Array, *, iterations: int, samples: int, tau: float, **common: Any
    ) -> None:
        super().__init__(theta, power, noise, **common)
        require_count("iterations", iterations, most=2**20)
        require_count("samples", samples, most=2**11)
        require_number("tau", tau, least=0)
        self.learning_steps = iterations
        self._samples = samples
        self._tau = tau
        relaxed = as_pairs(network_of(self).coefficients(self.theta))
        add_state(self, {"relaxed": relaxed, "average": torch.zeros_like(relaxed)})

    def check_network(self, network: Network) -> None:
        network.require_differentiable("tts_ssco")
        ideal_element("tts_ssco", network)

    def sample_gradient(self, c: Tensor, sample: int) -> Tensor:
        """Return g = ∂F/∂conj(c) on one of the method's own realizations, with W solved for that realization."""
        context = self.context
        network = network_of(self)
        assert context.step_downlink is not None
        step = step_of(self)
        links = network.realize(Purpose.MODEL, step * self._samples + sample, step)  # it does not see the future
        solution = context.objective.solve(network.effective(links, c[None])[0], context.step_downlink)
        return network.gradient(links, c, solution.d)

    def update(self, channels: Tensor, d: Tensor) -> None:
        step = step_of(self)
        if step >= self.learning_steps:
            log_step(self, None, None)
            return
        c = from_pairs(self.relaxed)
        gradients = (self.sample_gradient(c, sample) for sample in range(self._samples))
        g = functools.reduce(torch.add, gradients) / self._samples
        rho = at_step(step, lambda t: (t + 2) ** -0.8)
        gamma = at_step(step, lambda t: 1 / (t + 2))
        f = (1 - rho) * from_pairs(self.average) + rho * g
        c = (1 - gamma) * c + gamma * surrogate_optimum(c, f, self._tau)

        self.average = as_pairs(f)
        self.relaxed = as_pairs(c)
        self.theta = self.project(ideal_element("tts_ssco", network_of(self)).with_phases(phase_of(c)))
        log_step(self, gamma, as_pairs(g).flatten(-2))
