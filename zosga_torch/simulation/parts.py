"""The parts of a batch of simulations, and how one realization passes through them.

method ──θ──▶ surface and channel ──H──▶ objective ──rates, D──▶ method
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import State
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError
from zosga_torch.methods.baselines import Deployment
from zosga_torch.methods.method import Method, set_state, state_of
from zosga_torch.objectives.catalogue import sense_of
from zosga_torch.objectives.downlink import Downlink, side_by_side
from zosga_torch.objectives.objective import Objective, has_own_rates, precoder_of, value_of
from zosga_torch.plugins import is_ours
from zosga_torch.precoding.solution import Solution
from zosga_torch.replay.steps import StepNumber, SymbolicStep
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.csi import Csi, Observation
from zosga_torch.surface.network import Network

SCHEDULE = "objective."
"""Begins the names of the scheduler's tensors in a run's state."""
TRAJECTORY_MEAN = "trajectory.mean"
"""The name there of the mean value along a trajectory. All others are the method's."""
LEAST_PAIRED_ENTRIES = 8
"""The size of H from which two probes share one product. Below it, combining their c costs more than it saves."""


def joined(of_method: State, schedule: State) -> State:
    return of_method | {SCHEDULE + name: x for name, x in schedule.items()}


def split(state: State) -> tuple[State, State]:
    """Return the method's part of a run's state, and the scheduler's."""
    of_method = {name: x for name, x in state.items() if not name.startswith((SCHEDULE, TRAJECTORY_MEAN))}
    schedule = {name.removeprefix(SCHEDULE): x for name, x in state.items() if name.startswith(SCHEDULE)}
    return of_method, schedule


@dataclass(frozen=True)
class Parts:
    """The channel and the surface (`network`), the objective and the method of B simulations."""

    network: Network
    objective: Objective
    downlink: Downlink
    method: Method
    deployment: Deployment
    """It leaves c as it is, unless the method sets c for each realization."""
    source: Source
    streams: Streams
    csi: Csi
    """What the objective and the method get in place of the true H."""
    shares_scheduler: bool
    """Whether the method precodes with the weights of the run's fair scheduler. One that is given as a class has a
    scheduler of its own, as on a testbed."""
    measurement_counts: set[int]
    """How many settings the steps so far have asked for. All parts of a run share this set."""

    def step(self, state: State, step: StepNumber) -> tuple[Tensor, State]:
        """Learn from one realization. Return its metrics, and the new state.

        The metrics are `[B, 3 + K]`: the objective's value, the step size, the gradient's norm, and the users' rates.
        """
        method = self.method
        _, schedule = split(state)
        links = self.network.realize(Purpose.LEARNING, step)  # first, so that a replay reuses its scratch memory
        self.load(state, step)
        method.context.links = links

        observation = Observation(self.csi, self.network, links, Purpose.LEARNING, step)
        thetas = method.ask()
        self.measurement_counts.add(len(thetas))
        measured, h, precoder = self._measure(observation, links, thetas, schedule)
        solution = method.tell(measured)
        method.context.links = None

        value, rates = self._achieved(solution, measured[0], h, precoder)
        if schedule:
            schedule = self.objective.observe(self.downlink, schedule, step, rates)
            value = self.objective.utility(self.downlink, schedule["mean_rates"])
        new_state = joined(self._state_of_method(), schedule)
        if TRAJECTORY_MEAN in state:
            mean = state[TRAJECTORY_MEAN]
            new_state[TRAJECTORY_MEAN] = mean + (value - mean) / (step + 1)
        return self._metrics(value, rates), new_state

    def _measure(
        self, observation: Observation, links: Any, thetas: Tensor, schedule: State
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return H as it is measured at each setting, the true H at the first, and a precoder that the method brings.

        With a static surface and perfect CSI, both are just H = H_d + H_r diag(c(θ)) G.
        """
        c = self.network.coefficients(self._feasible(thetas))
        # Only a method that sets c for each realization changes it here.
        known_links = self._known_links(observation, links)
        c, precoder = self.deployment.in_step(self.network, known_links, self.downlink, schedule, c)
        c = self.network.of_all(c)  # adds the elements that are not tuned
        if self._needs_only_differences:
            true_channels = self.network.effective_of_pairs(links, c)
        else:
            true_channels = observation.true_channels(c)
        if self._estimates_links:
            measured = self.network.effective_of_all(observation.estimated_links, c)
        else:
            measured = observation.with_errors(c, true_channels)
        return measured, observation.when_sent(c[:1], true_channels[:1])[0], precoder

    def _achieved(
        self, solution: Solution, measured: Tensor, h: Tensor, precoder: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the objective's value and the users' rates on the true `h`, from the solution for the measured one."""
        value, rates = solution.sum_rate, solution.rates
        if precoder is None and self.csi.is_imperfect:
            has_precoder = solution.precoder.numel() > 0  # an objective with its own `rates` gives an empty one
            precoder = solution.precoder if has_precoder else self._precoder(measured, self.downlink)
        if precoder is not None:
            rates = self.downlink.mean_over_band(self.objective.evaluate(h, self.downlink, precoder))
            value = self.downlink.weighted_sum(rates)
        if self.objective.has_own_utility:
            value = self.sense * value_of(self.objective, h, self.downlink, precoder)
        return value, rates

    @property
    def _needs_only_differences(self) -> bool:
        """Whether a pair of probes shares one product. A GPU takes three settings at once, and would not gain."""
        is_exact = not self.csi.has_errors and self.csi.ageing is None
        method = self.method
        is_read_so = is_ours(type(method)) and method.reads_differences and not method.context.aligns
        pays = self.streams.device.type == "cpu" and math.prod(self.csi.shape) >= LEAST_PAIRED_ENTRIES
        return is_exact and is_read_so and self.network.is_linear and pays

    @property
    def _estimates_links(self) -> bool:
        return self.deployment.needs_links and self.csi.pilot_variances is not None

    def _known_links(self, observation: Observation, links: Any) -> Any:
        return observation.estimated_links if self._estimates_links else links

    def _feasible(self, settings: Tensor) -> Tensor:
        """Return a method's settings `[P, B, S]` as the surface can take them, whatever a user's class asks for."""
        method = self.method
        if is_ours(type(method)):
            return settings
        if settings.shape[1:] != method.theta.shape or settings.is_complex():
            raise InputError(
                f"{type(method).__name__}.settings() must return real settings [P, B, S], with [B, S] = "
                f"{list(method.theta.shape)}; got {settings.dtype} {list(settings.shape)}. Join them with torch.stack"
            )
        return method.context.feasible.project(settings.detach().to(method.theta.dtype))

    def _metrics(self, value: Tensor, rates: Tensor) -> Tensor:
        step_size = self.method.step_size
        gradient = self.method.gradient
        norms = math.nan if gradient is None else gradient.detach().square().sum(-1).sqrt()
        zeros = torch.zeros_like(value)
        columns = [value, zeros + (math.nan if step_size is None else step_size), zeros + norms]
        return torch.cat([torch.stack(columns, -1), rates], -1)

    def _precoder(self, h: Tensor, downlink: Downlink) -> Tensor:
        if has_own_rates(self.objective):
            return precoder_of(self.objective, h, downlink).detach()
        return self.objective.solve(h, downlink).precoder

    def first_schedule(self, *settings: int) -> State:
        """Return the scheduler's first state, `[B, *settings, K]`."""
        shape = (self.streams.count, *settings, len(self.downlink.budget.weights))
        return {name: self.network.start.new_zeros(shape) for name in self.objective.scheduler_state}

    def first_state(self) -> State:
        """Return the state of parts that have taken no step."""
        state = joined(self._state_of_method(), self.first_schedule())
        if self.source.is_trajectory:
            state[TRAJECTORY_MEAN] = self.network.start.new_zeros(self.streams.count)
        return state

    def _state_of_method(self) -> State:
        shared = self.objective.scheduler_state if self.shares_scheduler else ()
        return {name: x for name, x in state_of(self.method).items() if name not in shared}

    def load(self, state: State, step: StepNumber) -> None:
        """Bring the method to a state. A user's class that is there already is left alone, as it may hold more."""
        method = self.method
        own, schedule = split(state)
        context = method.context
        context.downlink = context.downlink._replace(serving=self.downlink.serving)
        if is_ours(type(method)) or isinstance(step, SymbolicStep):
            set_state(method, own | schedule if self.shares_scheduler else own)
            method.steps = step
        elif step != method.steps or any(getattr(method, name) is not x for name, x in own.items()):
            method.load_state_dict(method.state_dict() | own | {"steps": step})

    def scores(
        self, purpose: Purpose, counter: StepNumber, c: Tensor, schedule: State, step: StepNumber = None
    ) -> State:
        """Score coefficients `[P, B, N]` on one realization: those of the start, of a result and of its roundings.

        Each setting has a `schedule` of its own, `[P, B, K]`. The result has the users' `rates`, and where they apply
        `utility`, `infeasible`, `subcarrier_sum_rate` and `radiated_power`, each `[P, B, ...]`.
        """
        amplifier = None if has_own_rates(self.objective) else self.network.amplifier
        downlink = self.objective.scheduled(self.downlink, schedule)
        links = self.network.realize(purpose, counter, step)
        observation = Observation(self.csi, self.network, links, purpose, counter)
        known_links = self._known_links(observation, links)
        c, of_result = self.deployment.scored(self.network, known_links, self.downlink, schedule, c)
        h = self.network.effective_of_all(links, c)

        precoder = None
        if self.csi.is_imperfect:
            precoder = self._precoder(self._measured_alike(observation, c, h), downlink)
            h = observation.when_sent(c, h)
        elif amplifier or of_result is not None:
            precoder = self._precoder(h, downlink)
        if precoder is not None and of_result is not None:
            precoder = torch.cat([precoder[:1], of_result[None], precoder[2:]])
        scores = self.objective.scores(h, downlink, precoder)
        rates = scores["rates"]

        scores["rates"] = downlink.mean_over_band(rates)
        if rates.shape[2:-1].numel() > 1:
            scores["subcarrier_sum_rate"] = self.downlink.weighted_sum(rates)
        if amplifier and precoder is not None:
            scores["radiated_power"] = amplifier.radiated_power(links, c, side_by_side(precoder, h))[..., None]
        return scores

    def _measured_alike(self, observation: Observation, c: Tensor, h: Tensor) -> Tensor:
        """Return the estimates of the scored settings' H. All meet the same errors, so that a gain stays paired."""
        static = 1 if self._estimates_links else len(c)
        measured = [observation.with_errors(c[i, None], h[i, None]) for i in range(static)]
        if static < len(c):
            measured.append(self.network.effective_of_all(observation.estimated_links, c[static:]))
        return torch.cat(measured)

    def for_scoring(self, purpose: Purpose, draws: int) -> tuple["Parts", int]:
        """Return the parts to score with, and how many of the `draws` they need."""
        # Estimation errors are new at each visit to a recorded sample, and a scheduler shares time between visits.
        repeats = self.csi.has_errors or self.has_scheduler
        channel, draws = self.source.for_scoring(self.network.channel, purpose, draws, repeats)
        return replace(self, network=self.network.with_channel(channel)), draws

    def utility(self, scores: State) -> Tensor:
        """Return the value `[P, B]` that a run reports for mean `scores`."""
        if self.objective.has_own_utility:
            return self.sense * scores["utility"][..., 0]
        return self.objective.utility(self.downlink, scores["rates"])

    @property
    def sense(self) -> int:
        """1 if the reported value is F, and −1 if it is a power, which is −F."""
        return sense_of(self.objective.utility_unit)

    @property
    def has_scheduler(self) -> bool:
        return bool(self.objective.scheduler_state)

    @property
    def data(self) -> State:
        """The tensors that differ between simulations, and stay the same from step to step."""
        serving = self.downlink.serving
        return self.network.data | ({} if serving is None else {"downlink.serving": serving})

    def with_data(self, data: State) -> "Parts":
        """Return the parts with other `data`, as for a recording. They share the method, which is then theirs."""
        network = self.network.with_data(data)
        self.method.context.network = network
        return replace(self, network=network, downlink=self.downlink._replace(serving=data.get("downlink.serving")))

    def require_finite(self, is_finite: np.ndarray, when: str) -> None:
        if not is_finite.all():
            simulation = self.streams.simulations[int(is_finite.argmin())]
            own = (
                ""
                if is_ours(type(self.objective))
                else f"that {type(self.objective).__name__} and its derivative give no NaN, "
            )
            raise InputError(
                f"a non-finite value arose in simulation {simulation} {when}; check {own}scenario.power_dbm, "
                "scenario.noise_dbm and method.step_size, or try precision=double"
            )


class Chunk:
    """The parts of the simulations that step at once, and how far they have learned."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        self.state = parts.first_state()
        self.steps = 0

    def trial_step(self) -> Tensor:
        """Take one step in Python, as a trial before a run does. The run's own steps are `LearningSteps`."""
        metrics, self.state = self.parts.step(self.state, self.steps)
        self.steps += 1
        return metrics

    def snapshot(self) -> State:
        """Return a copy of the state, which a user's method may change in place."""
        return {name: tensor.clone() for name, tensor in self.state.items()}

    def method(self) -> Method:
        """Return the method, as it is after these steps."""
        self.parts.load(self.state, self.steps)
        return self.parts.method

    def learned(self) -> Tensor:
        """Return θ `[B, S]` of all elements, as the surface can take it."""
        method = self.method()
        theta = method.result().detach()
        if not is_ours(type(method)):
            theta = method.context.feasible.project(theta)
        return self.parts.network.whole_setting(theta)
