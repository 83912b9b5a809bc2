"""The baselines that know the channel model, which ZoSGA does not."""

import functools
from typing import Any, Protocol

import torch
from torch import Tensor

from zosga_torch.arrays import Array, real_product, squared
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError, require_count, require_positive
from zosga_torch.methods.method import Method
from zosga_torch.methods.zosga import move
from zosga_torch.surface.elements import ElementModel, IdealElement


class Model(Protocol):
    """The links of the elements that learn, and the map from θ to c."""

    element: ElementModel

    def effective(self, purpose: Purpose, step: int, coefficients: Tensor) -> Tensor:
        """H `[P, B, K, M]` for coefficients `[P, B, N]`."""

    def gradient(self, purpose: Purpose, step: int, d: Tensor) -> Tensor:
        """g = ∂F/∂conj(c) `[B, N]` for D `[B, K, M]`."""


def exact_gradient(element: ElementModel, theta: Tensor, g: Tensor) -> Tensor:
    """∂F/∂θ = 2 Re(conj(g_n) ∂c_n/∂θ), `[..., S]`, for g = ∂F/∂conj(c) `[..., N]`."""
    derivatives = element.derivative(theta).unflatten(-1, (-1, g.shape[-1]))
    return 2 * real_product(g[..., None, :], derivatives).flatten(-2)


def onto_disc(pairs: Tensor) -> Tensor:
    """Π_disc(c) = c / max(1, |c|), for c as pairs of reals `[..., 2]`."""
    return pairs / squared(torch.view_as_complex(pairs)).sqrt().clamp(min=1)[..., None]


class ModelBasedMethod(Method):
    def __init__(self, theta: Array, power: Array, noise: Array, *, model: Model, **common: Any) -> None:
        super().__init__(theta, power, noise, **common)
        self._model = model


def require_free_phases(name: str, element: ElementModel) -> IdealElement:
    if not isinstance(element, IdealElement):
        raise InputError(f"{name} sets phases freely, so it needs amplitude=unit, adjustable or discrete")
    return element


class FirstOrder(ModelBasedMethod):
    """ZoSGA with the exact gradient of F in θ, and the step η₀ / (1 + t / decay_steps).

    By default each parameter's gradient is divided by its running root mean square, so that η₀ is in radians at any
    SNR and for any surface.
    """

    STEP_OVER_ZOSGA = 5
    """Without that, η₀ is 2 for a phase, and as many times ZoSGA's for any other parameter."""
    FIRST_STEP, MEMORY = 0.3, 100

    def __init__(
        self,
        theta: Array,
        power: Array,
        noise: Array,
        *,
        step_size: float | None,
        decay_steps: int,
        follows_gradient: bool,
        **common: Any,
    ) -> None:
        super().__init__(theta, power, noise, **common)
        self._require_continuous("first_order")
        require_count("decay_steps", decay_steps)
        self._first_step_size, self._step_units = self._step_sizes(step_size)
        self._decay_steps, self._normalises = decay_steps, follows_gradient and step_size is None
        if self._normalises:
            self._first_step_size = self.FIRST_STEP
            self._step_units = self._feasible.spread([parameter.scale for parameter in self._feasible.parameters])
            self.state, self.mean_square = (*self.state, "mean_square"), torch.zeros_like(self.theta)
        elif step_size is None:
            self._first_step_size *= self.STEP_OVER_ZOSGA

    def _normalised(self, gradient: Tensor) -> Tensor:
        memory = self._scheduled(lambda t: min(t + 1, self.MEMORY))
        self.mean_square = self.mean_square + (gradient.square() - self.mean_square) / memory
        return gradient / self.mean_square.sqrt().clamp(min=torch.finfo(gradient.dtype).tiny ** 0.5)

    def update(self, channels: Tensor, d: Tensor) -> None:
        g = self._model.gradient(Purpose.LEARNING, self._counter(), d)
        self.gradient = gradient = exact_gradient(self._model.element, self.theta, g)
        self.step_size = step_size = self._scheduled(lambda t: self._first_step_size / (1 + t / self._decay_steps))
        direction = self._normalised(gradient) if self._normalises else gradient
        self.theta = move(self.theta, direction, step_size * self._step_units, self.project)


class TtsSsco(ModelBasedMethod):
    """Stochastic successive convex approximation (Zhao, Wu, Zhao, Zhang, IEEE TWC 2021).

    It optimises c inside the unit disc on realizations of its own, and deploys c/|c|. With g their mean gradient:

        f ← (1−ρ) f + ρ g,  ρ = (t+1)^−0.8         c ← (1−γ) c + γ Π_disc(c + f/τ),  γ = 1/(t+1),  t = 1, 2, ...
    """

    state = ("theta", "relaxed", "average")

    def __init__(
        self, theta: Array, power: Array, noise: Array, *, iterations: int, samples: int, tau: float, **common: Any
    ) -> None:
        super().__init__(theta, power, noise, **common)
        require_count("iterations", iterations, most=2**20)
        require_count("samples", samples, most=2**11)
        require_positive("tau", tau)
        self._element = require_free_phases("tts_ssco", self._model.element)
        self.learning_steps, self._iterations, self._samples, self._tau = iterations, iterations, samples, tau
        # c and f as pairs of reals, whose arithmetic rounds the same at every place in a batch.
        self.relaxed = torch.view_as_real(self._model.element.coefficients(self.theta))
        self.average = torch.zeros_like(self.relaxed)

    def sample_gradient(self, index: int) -> Tensor:
        """g = ∂F/∂conj(c) on one of its own realizations, with W solved for that realization."""
        h = self._model.effective(Purpose.MODEL, index, torch.view_as_complex(self.relaxed)[None])[0]
        return self._model.gradient(Purpose.MODEL, index, self._precode(h)[1])

    def update(self, channels: Tensor, d: Tensor) -> None:
        if self._scheduled(lambda step: step >= self._iterations):
            self.step_size = self.gradient = None
            return
        gradients = (self.sample_gradient(self._counter() * self._samples + i) for i in range(self._samples))
        g = functools.reduce(torch.add, map(torch.view_as_real, gradients)) / self._samples
        rho, gamma = self._scheduled(lambda step: (step + 2) ** -0.8), self._scheduled(lambda step: 1 / (step + 2))
        self.average = (1 - rho) * self.average + rho * g
        target = onto_disc(self.relaxed + self.average / self._tau)
        self.relaxed = (1 - gamma) * self.relaxed + gamma * target
        self.step_size, self.gradient = gamma, g.flatten(-2)
        # Strided halves take atan2's scalar path throughout, which again rounds alike everywhere.
        phases = torch.atan2(self.relaxed[..., 1], self.relaxed[..., 0])
        self.theta = self.project(self._element.of_phase(phases))
