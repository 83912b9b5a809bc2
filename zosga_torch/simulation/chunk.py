"""One chunk of simulations: it measures the channels that its method asks for, and scores settings."""

import math

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.base import Channel
from zosga_torch.channel.estimation import estimate
from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.links import Links
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.methods.bounds import Reactive
from zosga_torch.precoding.beams import Beams
from zosga_torch.precoding.budget import LinkBudget
from zosga_torch.precoding.rates import unit_rates
from zosga_torch.precoding.solver import Solver
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.plugins import build_element, build_method
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.statistics import ROUNDING_BITS
from zosga_torch.surface.fused import fused_element


def tuned_elements(surfaces: dict[str, int], tune: list[str] | None) -> list[int]:
    if tune is not None and (not isinstance(tune, list | tuple) or not tune or set(map(str, tune)) - set(surfaces)):
        raise InputError(f"method.tune must list some of the scenario's surfaces, [{','.join(surfaces)}]; got {tune}")
    owners = [name for name, elements in surfaces.items() for _ in range(elements)]
    return [n for n, name in enumerate(owners) if tune is None or name in tune]


class Chunk:
    """The method sees only the elements that learn. The others keep their start."""

    def __init__(self, settings: RunSettings, scenario: Scenario, compute: Compute, simulations: range) -> None:
        self.settings, self.scenario, self.compute, self.simulations = settings, scenario, compute, simulations
        self.streams = FusedStreams(settings.seed, simulations.start, len(simulations), *compute)
        self.element = fused_element(build_element(settings.amplitude), *compute)
        self.budget = LinkBudget.of(scenario.power, scenario.noise, scenario.weights, compute.device)
        self._channel: Channel | None = None
        self._drawn: dict[tuple[Purpose, int], Links] = {}
        kinds, elements = len(self.element.parameters), scenario.elements
        self.start = self.element.start(self.streams.uniform(Purpose.START, 0, kinds * elements).contiguous()).detach()
        if self.start.shape != (len(simulations), kinds * elements) or self.start.dtype != compute.dtype:
            raise InputError(f"amplitude: start() must keep its input's shape and precision; got {self.start.dtype}")
        self.start_coefficients = self.coefficients(self.start)
        tuned = tuned_elements(scenario._surfaces, settings.method.get("tune"))
        self._tuned, self._tunes_all = torch.tensor(tuned, device=compute.device), len(tuned) == elements
        self._tuned_parameters = torch.cat([self._tuned + kind * elements for kind in range(kinds)])
        self.method = build_method(
            settings.method,
            self,
            settings.estimation_error_db is not None,
            self.start[:, self._tuned_parameters],
            scenario.power,
            self.budget.noise,
            weights=self.budget.weights,
            parameters=self.element.parameters,
            wmmse=dict(vars(settings.wmmse)),
            seed=settings.seed,
            first_simulation=simulations.start,
            backend=compute.backend,
            check=False,
        )

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            self._channel = self.scenario._channel(self.streams)
        return self._channel

    def release(self) -> None:
        """Free the fixed links, by far the largest part. They are drawn again when needed."""
        self._channel = None

    def coefficients(self, theta: Tensor) -> Tensor:
        c = self.element.coefficients(theta)
        expected = (*theta.shape[:-1], theta.shape[-1] // len(self.element.parameters))
        if not isinstance(c, Tensor) or c.shape != expected or c.dtype != theta.dtype.to_complex():
            found = f"{c.dtype} {list(c.shape)}" if isinstance(c, Tensor) else type(c).__name__
            raise InputError(f"amplitude: coefficients() must be [..., N] and complex in θ's precision; got {found}")
        return c.detach()

    def links(self, purpose: Purpose, step: int) -> Links:
        """A model-based method asks for the same realization again."""
        if (purpose, step) not in self._drawn:
            self._drawn = {(purpose, step): self.channel.links(purpose, step).map(Tensor.detach)}
        return self._drawn[purpose, step]

    def _of_all_elements(self, c: Tensor) -> Tensor:
        return c if self._tunes_all else self.start_coefficients.expand(len(c), -1, -1).index_copy(-1, self._tuned, c)

    def effective(self, purpose: Purpose, step: int, coefficients: Tensor) -> Tensor:
        return self.channel.effective(self.links(purpose, step), self._of_all_elements(coefficients))

    def gradient(self, purpose: Purpose, step: int, d: Tensor) -> Tensor:
        g = self.channel.gradient(self.links(purpose, step), d)
        return g if self._tunes_all else g[:, self._tuned]

    def _true_rates(self, h: Tensor, precoder: Tensor) -> Tensor:
        """The users' rates `[..., K]` of a precoder that was made from an estimate of `h`."""
        return unit_rates(h * self.budget.noise.rsqrt().to(self.compute.dtype)[:, None], precoder)

    def step(self) -> tuple[Tensor, Tensor]:
        """Learn from one realization. Returns the sum rates `[B]` and the users' rates `[B, K]`."""
        method, step, error_db = self.method, self.method._counter(), self.settings.estimation_error_db
        c = self.coefficients(method.ask())
        if isinstance(method, Reactive):
            c = method.react(self, (Purpose.LEARNING, step), c[0])[None]
        h = self.effective(Purpose.LEARNING, step, c)
        solution = method.tell(h if error_db is None else estimate(h, error_db, self.streams, Purpose.ESTIMATION, step))
        self._drawn = {}
        if error_db is None:
            return solution.sum_rate, solution.rates
        rates = self._true_rates(h[0], solution.precoder)
        return (self.budget.weights.to(rates.dtype) * rates).sum(-1), rates

    def observed_step(self) -> Tensor:
        """A step, as `[B, 3 + K]`: the sum rate, the step size, the gradient's norm, and the users' rates."""
        sum_rates, user_rates = self.step()
        zeros, step_size, gradient = torch.zeros_like(sum_rates), self.method.step_size, self.method.gradient
        norms = math.nan if gradient is None else gradient.detach().square().sum(-1).sqrt()
        columns = [sum_rates, zeros + (math.nan if step_size is None else step_size), zeros + norms]
        return torch.cat([torch.stack(columns, -1), user_rates], -1)

    def learned(self) -> Tensor:
        """θ `[B, S]` of all elements."""
        return self.start.index_copy(-1, self._tuned_parameters, self.method.result().detach())

    def _reactions(self, method: Reactive, purpose: Purpose, draw: int, c: Tensor) -> Tensor:
        """A method that has no static setting fills in its result and that result's roundings."""
        reaction = method.react(self, (purpose, draw), c[0][:, self._tuned])
        settings = [reaction, *[method.rounded(reaction, bits) for bits in ROUNDING_BITS[: len(c) - 2]]]
        return torch.cat([c[:1], c[1:].index_copy(-1, self._tuned, torch.stack(settings))])

    def rates(self, purpose: Purpose, draw: int, c: Tensor) -> Tensor:
        """The users' rates `[P, B, K]` on one realization, for c `[P, B, N]`: the start, a result, its roundings."""
        if isinstance(self.method, Reactive) and len(c) > 1:
            c = self._reactions(self.method, purpose, draw, c)
        h, error_db = self.channel.effective(self.links(purpose, draw), c), self.settings.estimation_error_db
        options, backend, self._drawn = self.settings.wmmse_options, self.compute.backend, {}
        if error_db is None:
            return Solver(Beams(), self.budget, options, backend)(h).rates
        # Every setting meets the same errors, so that the gain stays a paired difference.
        errors = Purpose.ESTIMATION if purpose == Purpose.LEARNING else Purpose.EVALUATION_ESTIMATION
        seen = torch.cat([estimate(one[None], error_db, self.streams, errors, draw) for one in h])
        return self._true_rates(h, Solver(Beams(), self.budget, options, backend)(seen).precoder)

    def require_finite(self, is_finite: np.ndarray, when: str) -> None:
        if not is_finite.all():
            raise InputError(
                f"a non-finite value arose in simulation {self.simulations[int(is_finite.argmin())]} {when}; check "
                "scenario.power_dbm, scenario.noise_dbm and method.step_size, or try precision=double"
            )
