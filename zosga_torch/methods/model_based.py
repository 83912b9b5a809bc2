"""The baselines that know the channel model, which ZoSGA does not."""

import functools

import torch
from torch import Tensor

from zosga_torch.arrays import as_pairs, from_pairs, squared
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError, require_count, require_positive
from zosga_torch.methods.policy import Context, State, Update
from zosga_torch.methods.rule import Observation, Rule
from zosga_torch.methods.zosga import move
from zosga_torch.network import Network
from zosga_torch.surface.feasible import FeasibleSet


def onto_disc(c: Tensor) -> Tensor:
    """Π_disc(c) = c / max(1, |c|)"""
    return c / squared(c).sqrt().clamp(min=1)


def phase_of(z: Tensor) -> Tensor:
    # Strided halves take atan2's scalar path throughout, which rounds alike all over a batch.
    return torch.atan2(z.imag, z.real)


def require_free_phases(name: str, network: Network) -> None:
    network.require_linear(name, instead="first_order")
    network.require_differentiable(name)
    if network.element.ideal is None:
        raise InputError(
            f"{name} sets one phase for each element, freely, so it needs amplitude=unit, adjustable, discrete or "
            "active; use first_order"
        )


class FirstOrder(Rule):
    """ZoSGA with the exact gradient of F in θ, and the step η₀ / (1 + t / decay_steps).

    By default each parameter's gradient is divided by its running root mean square, so that η₀ is in radians at any
    SNR and for any surface.
    """

    STEP_OVER_ZOSGA = 5
    """Without that, η₀ is 2 for a phase, and as many times ZoSGA's for any other parameter."""
    FIRST_STEP, MEMORY = 0.3, 100

    def __init__(
        self, feasible: FeasibleSet, *, step_size: float | None, decay_steps: int, follows_gradient: bool
    ) -> None:
        super().__init__(feasible)
        feasible.require_continuous("first_order")
        require_count("decay_steps", decay_steps)
        self._first_step_size, self._step_units = feasible.step_sizes(step_size)
        self._decay_steps, self._normalises = decay_steps, follows_gradient and step_size is None
        if self._normalises:
            self._first_step_size, self._step_units = self.FIRST_STEP, feasible.scales()
        elif step_size is None:
            self._first_step_size *= self.STEP_OVER_ZOSGA

    def require(self, network: Network) -> None:
        network.require_differentiable("first_order")

    def start(self, theta: Tensor, context: Context) -> State:
        return {"theta": theta} | ({"mean_square": torch.zeros_like(theta)} if self._normalises else {})

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        theta, network, clock = state["theta"], context.oracle.network, context.clock
        g = context.oracle.realization.gradient(network.coefficients(theta), seen.d)
        direction = gradient = network.element.slope(theta, g)
        if self._normalises:
            memory, mean_square = clock.scheduled(lambda t: min(t + 1, self.MEMORY)), state["mean_square"]
            mean_square = mean_square + (gradient.square() - mean_square) / memory
            direction = gradient / mean_square.sqrt().clamp(min=torch.finfo(gradient.dtype).tiny ** 0.5)
            state = state | {"mean_square": mean_square}
        step_size = clock.scheduled(lambda t: self._first_step_size / (1 + t / self._decay_steps))
        theta = move(theta, direction, step_size * self._step_units, context.project)
        return Update(state | {"theta": theta}, step_size, gradient)


class TtsSsco(Rule):
    """Stochastic successive convex approximation (Zhao, Wu, Zhao, Zhang, IEEE TWC 2021).

    It optimises c inside the unit disc on realizations of its own, and deploys c/|c|. With g their mean gradient:

        f ← (1−ρ) f + ρ g,  ρ = (t+1)^−0.8         c ← (1−γ) c + γ Π_disc(c + f/τ),  γ = 1/(t+1),  t = 1, 2, ...
    """

    def __init__(self, feasible: FeasibleSet, *, iterations: int, samples: int, tau: float) -> None:
        super().__init__(feasible)
        require_count("iterations", iterations, most=2**20)
        require_count("samples", samples, most=2**11)
        require_positive("tau", tau)
        self.learning_steps, self._iterations, self._samples, self._tau = iterations, iterations, samples, tau

    def require(self, network: Network) -> None:
        require_free_phases("tts_ssco", network)

    def start(self, theta: Tensor, context: Context) -> State:
        relaxed = as_pairs(context.oracle.network.coefficients(theta))
        return {"theta": theta, "relaxed": relaxed, "average": torch.zeros_like(relaxed)}

    def sample_gradient(self, c: Tensor, context: Context, sample: int) -> Tensor:
        """g = ∂F/∂conj(c) on one of its own realizations, with W solved for that realization."""
        realization = context.oracle.network.realize(Purpose.MODEL, context.clock.every(self._samples, sample))
        return realization.gradient(c, context.oracle.objective.solve(realization.effective(c[None])[0]).d)

    def update(self, state: State, context: Context, seen: Observation) -> Update:
        clock, c, f = context.clock, from_pairs(state["relaxed"]), from_pairs(state["average"])
        if clock.scheduled(lambda step: step >= self._iterations):
            return Update(state)
        g = (
            functools.reduce(torch.add, (self.sample_gradient(c, context, i) for i in range(self._samples)))
            / self._samples
        )
        rho, gamma = clock.scheduled(lambda step: (step + 2) ** -0.8), clock.scheduled(lambda step: 1 / (step + 2))
        f = (1 - rho) * f + rho * g
        c = (1 - gamma) * c + gamma * onto_disc(c + f / self._tau)
        theta = context.project(context.oracle.network.element.ideal.of_phase(phase_of(c)))
        return Update({"theta": theta, "relaxed": as_pairs(c), "average": as_pairs(f)}, gamma, as_pairs(g).flatten(-2))
