"""`RunPlan`: a run's checked settings, which build the `Parts` for any range of its simulations."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError
from zosga_torch.compute import Compute
from zosga_torch.methods.baselines import Deployment
from zosga_torch.objectives.checking import check_objective
from zosga_torch.objectives.choice import ROUNDS, objective_of
from zosga_torch.objectives.objective import Objective, extras_of, is_searched
from zosga_torch.objectives.sum_rate import MaxMin, SumRate
from zosga_torch.optimize.budget import require_precoder
from zosga_torch.optimize.problem import THOROUGH
from zosga_torch.plugins import Tree, is_ours
from zosga_torch.scenario.keys import require_objects_given
from zosga_torch.scenario.settings import CHOICES, DRAWS, DRAWS_PER_USER, GROUPS, RunSettings, WmmseSettings
from zosga_torch.scenario.source import Source
from zosga_torch.simulation.building import build_method
from zosga_torch.simulation.csi import Csi
from zosga_torch.simulation.parts import Parts
from zosga_torch.surface.active import AdjustableGains
from zosga_torch.surface.feasible import snap
from zosga_torch.surface.model import ElementModel, size_of
from zosga_torch.surface.network import Network
from zosga_torch.surface.surfaces import build_element

TRIED_ROUNDS = 2
TRIED_SIMULATIONS = 5
"""A trial before a run takes so many, the same in every shard."""


class Start(NamedTuple):
    """The first θ of a run's simulations."""

    values: Tensor
    """θ `[1, S]` for all simulations, or a row for each."""
    first: int = 0
    """The simulation of the first row."""

    def of(self, simulations: range) -> Tensor:
        """Return these simulations' rows. They repeat, as a trial may ask for simulations that the run lacks."""
        rows = torch.arange(simulations.start, simulations.stop, device="cpu") - self.first
        return self.values[rows % len(self.values)]

    def on(self, element: ElementModel, streams: Streams) -> Tensor:
        """Return θ of the streams' simulations, in their precision and as the surface can take it."""
        return snap(element.parameters, self.of(streams.simulations).to(streams.device, streams.dtype))


@dataclass(frozen=True)
class RunPlan:
    """A run's settings, scenario, start and device: all that is settled before its first step."""

    settings: RunSettings
    source: Source
    start: Start | None
    """None is a random one."""
    compute: Compute

    def __post_init__(self) -> None:
        for group in CHOICES:
            require_objects_given(group, getattr(self.settings, group))

    @property
    def users_groups(self) -> list[str]:
        """The groups of settings that give a class, and not a name."""
        return [group for group in GROUPS if "_target_" in getattr(self.settings, group)]

    @property
    def csi(self) -> Csi:
        source = self.source
        bands = (source.subcarriers,) if source.subcarriers > 1 else ()
        shape = (*bands, source.rows, source.columns)
        return Csi(self.settings.estimation_error_db, source.pilot_variances, source.ageing, shape)

    def computing(self, **changes: Any) -> "RunPlan":
        """Return the plan with another precision, device or backend."""
        compute = self.compute._replace(**changes)
        if compute not in self._variants:
            self._variants[compute] = replace(self, compute=compute)
        return self._variants[compute]

    @functools.cached_property
    def _variants(self) -> dict[Compute, "RunPlan"]:
        """They are kept for what each has worked out."""
        return {}

    @functools.cached_property
    def _measurement_counts(self) -> set[int]:
        return set()

    def __str__(self) -> str:
        settings = self.settings
        return (
            f"{settings.method['name']} on {settings.scenario['name']} ({self.source}, {self.source.elements} "
            f"{settings.surface['name']} elements): {len(settings.simulation_range)} simulations x {settings.steps} "
            f"steps on {self.compute.device}, {self.compute.backend} backend"
        )

    def streams(self, simulations: range) -> Streams:
        return Streams(self.settings.seed, simulations.start, len(simulations), *self.compute)

    @functools.cached_property
    def for_trial(self) -> "RunPlan":
        """The plan on which a replay is held to Python. Rounding can send a long search to another optimum."""
        settings = self.settings
        if self._is_instantaneous:
            settings = replace(settings, method=settings.method | {"rounds": TRIED_ROUNDS})
        if "objective" in self.users_groups and is_searched(self.sample.objective):
            settings = replace(settings, objective=settings.objective | {ROUNDS: TRIED_ROUNDS})
        return self if settings is self.settings else replace(self, settings=settings)

    @functools.cached_property
    def sample(self) -> Parts:
        """The parts of one simulation, for every question about them. They take no step."""
        return self.parts(range(1))

    def lent_parts(self, simulations: range) -> Parts:
        """Return parts for a recording or a trial. Ours keep nothing but their state, and so are built only once."""
        if self.users_groups or simulations not in self._lent:
            self._lent[simulations] = self.parts(simulations)
        return self._lent[simulations]

    @functools.cached_property
    def _lent(self) -> dict[range, Parts]:
        return {}

    @property
    def has_users_method(self) -> bool:
        return "method" in self.users_groups and not is_ours(type(self.sample.method))

    def parts(self, simulations: range) -> Parts:
        settings = self.settings
        streams = self.streams(simulations)
        network = self._network(streams)
        if network.has_users_effective:
            network.traits = self._traits_of_users_effective
        objective = objective_of(settings.objective)
        downlink = self.source.downlink(streams, self._wmmse_for(objective), extras_of(objective))
        csi = self.csi
        method = build_method(settings, network, objective, downlink, self.source.power, simulations.start, csi)
        return Parts(
            network=network,
            objective=objective,
            downlink=downlink,
            method=method,
            deployment=method if isinstance(method, Deployment) else Deployment(),
            source=self.source,
            streams=streams,
            csi=csi,
            shares_scheduler="method" not in self.users_groups,
            measurement_counts=self._measurement_counts,
        )

    def _wmmse_for(self, objective: Objective) -> Tree:
        """Unless the run has settings of its own, `instantaneous` precodes as `optimize_surface` does."""
        is_thorough = self._is_instantaneous and self.settings.wmmse == WmmseSettings()
        return vars(THOROUGH if is_thorough and isinstance(objective, SumRate) else self.settings.wmmse)

    @property
    def evaluation_draws(self) -> int:
        """The least of noisy means is biased low, and more so the more users there are."""
        is_least = isinstance(self.sample.objective, MaxMin)
        return self.settings.evaluation_draws or (DRAWS_PER_USER * self.source.users if is_least else DRAWS)

    @property
    def _is_instantaneous(self) -> bool:
        return "method" not in self.users_groups and self.settings.method["name"] == "instantaneous"

    def check(self) -> None:
        """Refuse parts that do not fit each other."""
        has_users_objective = "objective" in self.users_groups
        parts = self.parts(range(TRIED_SIMULATIONS)) if has_users_objective else self.sample
        network = parts.network
        parts.method.check_network(network)
        parts.objective.check_downlink(parts.downlink, self.source.users, is_noisy=parts.csi.is_imperfect)
        if parts.deployment.needs_links:
            parts.csi.check_link_estimates(network, self.settings.surface["name"])
        if isinstance(network.element, AdjustableGains):
            _check_budget(parts, self.settings.method["name"])
        if has_users_objective:
            h = network.effective_of_all(network.realize(Purpose.LEARNING, 0), network.start_coefficients[None])
            check_objective(parts.objective, h[0], parts.downlink, is_noisy=parts.csi.is_imperfect)

    def _network(self, streams: Streams) -> Network:
        surroundings = self.source.surroundings(streams)
        tuned = tuned_surfaces(self.source.surfaces, self.settings.method.get("tune"))
        element = build_element(self.settings.surface).placed_in(surroundings)
        start = self._first_setting(element, streams)
        return Network(self.source.model_for(self.settings.steps), streams, element, surroundings, start, tuned)

    @functools.cached_property
    def _traits_of_users_effective(self) -> Traits:
        return self._network(self.streams(range(TRIED_SIMULATIONS))).traits_by_trial()

    def _first_setting(self, element: ElementModel, streams: Streams) -> Tensor:
        if self.start is not None:
            return self.start.on(element, streams)
        size = size_of(element, self.source.elements)
        start = element.start(streams.uniform(Purpose.START, 0, size).contiguous()).detach()
        if start.shape != (streams.count, size) or start.dtype != streams.dtype:
            raise InputError(f"surface: start() must keep its input's shape and precision; got {start.dtype}")
        return start


def tuned_surfaces(surfaces: dict[str, int], tune: list[str] | None) -> list[str]:
    if tune is None:
        return list(surfaces)
    if not isinstance(tune, list | tuple) or not tune or set(map(str, tune)) - set(surfaces):
        raise InputError(f"method.tune must list some of the scenario's surfaces, [{','.join(surfaces)}]; got {tune}")
    return list(tune)


def _check_budget(parts: Parts, method: str) -> None:
    """Refuse what cannot keep an active surface's budget."""
    if parts.deployment.is_static:
        raise InputError(
            f"{method} has one setting for all realizations, and what an active surface sends out changes with each, "
            "so it cannot keep surface.budget_dbm; leave that out and choose surface.gain_db by the result's "
            "radiated_power, or use method=instantaneous"
        )
    if not parts.network.tunes_all:
        raise InputError("surface.budget_dbm is shared by all surfaces, so all must be set; leave method.tune out")
    require_precoder(parts.objective)
