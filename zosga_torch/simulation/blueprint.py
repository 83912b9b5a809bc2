"""A run's settings, as what builds the boxes for any range of its simulations."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from zosga_torch.channel.fused import FusedStreams
from zosga_torch.channel.streams import Purpose
from zosga_torch.checks import InputError
from zosga_torch.clock import Clock
from zosga_torch.methods.policy import Policy
from zosga_torch.network import Network
from zosga_torch.objectives.choice import DEFAULT
from zosga_torch.objectives.scorer import Downlink
from zosga_torch.settings.compute import Compute
from zosga_torch.settings.plugins import build_element, build_method, build_objective, build_users_method
from zosga_torch.settings.schema import GROUPS, RunSettings
from zosga_torch.settings.source import Source
from zosga_torch.settings.start import Start, read_start
from zosga_torch.simulation.boxes import Boxes
from zosga_torch.storage.folder import FORMAT, NEWEST_FORMAT
from zosga_torch.surface.catalogue import FIRST_FORMAT_ELEMENTS
from zosga_torch.surface.circuit import circuit_of, size_of
from zosga_torch.surface.elements import ElementModel
from zosga_torch.surface.feasible import snap
from zosga_torch.surface.fused import FusedFeasibleSet

VETTED_SIMULATIONS = 5


def tuned_surfaces(surfaces: dict[str, int], tune: list[str] | None) -> list[str]:
    if tune is not None and (not isinstance(tune, list | tuple) or not tune or set(map(str, tune)) - set(surfaces)):
        raise InputError(f"method.tune must list some of the scenario's surfaces, [{','.join(surfaces)}]; got {tune}")
    return list(surfaces if tune is None else tune)


def start_of(settings: RunSettings, source: Source) -> Start | None:
    if settings.start is None:
        return None
    return read_start(settings.start, settings.amplitude, source.elements, settings.simulations)


@dataclass(frozen=True)
class Blueprint:
    settings: RunSettings
    source: Source
    start: Start | None
    """None is a random one."""
    compute: Compute

    @property
    def users_groups(self) -> list[str]:
        """Those with a class of the user's own."""
        return [group for group in GROUPS if "_target_" in getattr(self.settings, group)]

    @property
    def format(self) -> int:
        is_first = self.source.is_first_format and self.start is None and self.settings.objective == {"name": DEFAULT}
        is_first &= self.settings.amplitude["name"] in FIRST_FORMAT_ELEMENTS or "amplitude" in self.users_groups
        is_first &= not self.settings.method.get("adaptive") or "method" in self.users_groups
        return FORMAT if is_first else NEWEST_FORMAT

    def computing(self, **changes: Any) -> "Blueprint":
        return replace(self, compute=self.compute._replace(**changes))

    def streams(self, simulations: range) -> FusedStreams:
        return FusedStreams(self.settings.seed, simulations.start, len(simulations), *self.compute)

    def _first_setting(self, element: ElementModel, simulations: range) -> Tensor:
        (dtype, device, _), size = self.compute, size_of(element, self.source.elements)
        if self.start is not None:
            return snap(element.parameters, self.start.of(simulations).to(device, dtype))
        start = element.start(self.streams(simulations).uniform(Purpose.START, 0, size).contiguous()).detach()
        if start.shape != (len(simulations), size) or start.dtype != dtype:
            raise InputError(f"amplitude: start() must keep its input's shape and precision; got {start.dtype}")
        return start

    def _method(self, network: Network, downlink: Downlink, first: int) -> Policy:
        settings, theta, parameters = self.settings, network.tuned_start, network.element.parameters
        is_noisy = settings.estimation_error_db is not None
        if "method" not in self.users_groups:
            return build_method(
                settings.method, FusedFeasibleSet(parameters, theta, downlink.backend), network, is_noisy
            )
        common = {"parameters": parameters, "seed": settings.seed, "first_simulation": first}
        return build_users_method(settings.method, settings.objective, downlink, theta, is_noisy, **common)

    def boxes(self, simulations: range) -> Boxes:
        settings, source, streams = self.settings, self.source, self.streams(simulations)
        site, tuned = source.site(streams), tuned_surfaces(source.surfaces, settings.method.get("tune"))
        element = circuit_of(build_element(settings.amplitude)).placed(site)
        start = self._first_setting(element, simulations)
        network = Network(functools.partial(source.channel, streams), site, element, start, tuned)
        downlink = source.downlink(streams, settings.wmmse_options)
        method = self._method(network, downlink, simulations.start)
        return Boxes(
            network, build_objective(settings.objective, downlink), method, streams, settings.estimation_error_db
        )

    def vet(self) -> None:
        """Refuses boxes that do not fit each other."""
        boxes = self.boxes(range(VETTED_SIMULATIONS if "objective" in self.users_groups else 1))
        boxes.method.require(boxes.network)
        if "objective" in self.users_groups:
            h = boxes.network.realize(Purpose.LEARNING, Clock(0)).of_whole(boxes.network.start_coefficients[None])
            boxes.objective.check(h[0], boxes.error_db is not None)
