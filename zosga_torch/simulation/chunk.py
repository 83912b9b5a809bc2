"""One chunk of simulations: it measures the channels that its method asks for."""

import math

import torch
from torch import Tensor

from zosga_torch.channel.estimation import estimate
from zosga_torch.channel.links import Links
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.plugins import build_method
from zosga_torch.settings.scenario import Scenario
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.scoring import Scorer


def tuned_elements(surfaces: dict[str, int], tune: list[str] | None) -> list[int]:
    if tune is not None and (not isinstance(tune, list | tuple) or not tune or set(map(str, tune)) - set(surfaces)):
        raise InputError(f"method.tune must list some of the scenario's surfaces, [{','.join(surfaces)}]; got {tune}")
    owners = [name for name, elements in surfaces.items() for _ in range(elements)]
    return [n for n, name in enumerate(owners) if tune is None or name in tune]


class Chunk(Scorer):
    """The method sees only the elements that learn. The others keep their start."""

    def __init__(self, settings: RunSettings, scenario: Scenario, compute: Compute, simulations: range) -> None:
        super().__init__(settings, scenario, compute, simulations)
        kinds, elements = len(self.element.parameters), scenario.elements
        self.start = self.element.start(self.streams.uniform(Purpose.START, 0, kinds * elements).contiguous()).detach()
        if self.start.shape != (len(simulations), kinds * elements) or self.start.dtype != compute.dtype:
            raise InputError(
                f"amplitude: start() must keep the shape and precision of its input; got {self.start.dtype}"
            )
        self.start_coefficients = self.coefficients(self.start)
        tuned = tuned_elements(scenario._surfaces, settings.method.get("tune"))
        self._tuned, self.tunes_all = torch.tensor(tuned, device=compute.device), len(tuned) == elements
        self._tuned_parameters = torch.cat([self._tuned + kind * elements for kind in range(kinds)])
        self._drawn: dict[tuple[Purpose, int], Links] = {}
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

    def _links_at(self, purpose: Purpose, step: int) -> Links:
        """A model-based method asks for the same realization twice."""
        if (purpose, step) not in self._drawn:
            self._drawn = {(purpose, step): self.links(purpose, step)}
        return self._drawn[purpose, step]

    def effective(self, purpose: Purpose, step: int, coefficients: Tensor) -> Tensor:
        if not self.tunes_all:
            everything = self.start_coefficients.expand(len(coefficients), -1, -1)
            coefficients = everything.index_copy(-1, self._tuned, coefficients)
        return self.channel.effective(self._links_at(purpose, step), coefficients)

    def gradient(self, purpose: Purpose, step: int, d: Tensor) -> Tensor:
        g = self.channel.gradient(self._links_at(purpose, step), d)
        return g if self.tunes_all else g[:, self._tuned]

    def step(self) -> tuple[Tensor, Tensor]:
        """Learn from one realization. Returns the sum rates `[B]` and the users' rates `[B, K]`."""
        step, error_db = self.method._counter(), self.settings.estimation_error_db
        h = self.effective(Purpose.LEARNING, step, self.coefficients(self.method.ask()))
        seen = h if error_db is None else estimate(h, error_db, self.streams, Purpose.ESTIMATION, step)
        solution = self.method.tell(seen)
        self._drawn = {}
        if error_db is None:
            return solution.sum_rate, solution.rates
        rates = self.true_rates(h[0], solution.precoder)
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
