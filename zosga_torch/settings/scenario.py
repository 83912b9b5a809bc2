"""`Scenario`: a network, its power and its noise."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.channel.base import Channel
from zosga_torch.channel.custom import ChannelModel, sample_of
from zosga_torch.channel.fused import FusedStreams, channel_of
from zosga_torch.channel.geometry import RicianLaw, UserDrop, from_dbm
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.channel.recorded import RecordedLinks
from zosga_torch.checks import InputError, require_count, require_number
from zosga_torch.settings.composing import as_tree, resolved_scenario, unresolved_scenario
from zosga_torch.settings.compute import Compute, choose_device, choose_dtype
from zosga_torch.settings.config_files import builtin_scenarios, run_defaults
from zosga_torch.settings.idle_keys import warn_of_idle_keys
from zosga_torch.settings.keys import Tree, merged
from zosga_torch.settings.parsing import parse_scenario
from zosga_torch.settings.plugins import build_channel_model
from zosga_torch.settings.recorded import digest_of, links_in_memory, read_links, require_no_reading, split_off
from zosga_torch.settings.rician import INVERSE_DIRECT_GAIN, inverse_direct_gains, per_user, rician_law
from zosga_torch.settings.schema import MOST_DECIBELS, RecordedSettings, RicianSettings


def _is_loadable(name: Any) -> bool:
    """As against the label of a whole tree of settings."""
    return name is not None and (not isinstance(name, str) or name in builtin_scenarios() or Path(name).is_file())


class Scenario:
    """A network: the law of its links, its power, its noise and its users' weights.

    Make one with `Scenario.load` or `Scenario.from_links`.

    >>> scenario = Scenario.load("two_irs", power_dbm=10, irs_shape=[8, 8])
    >>> scenario
    Scenario(two_irs: 4 users, 6 antennas, 128 elements, 10 dBm)
    >>> scenario.channel(simulations=100).draw(0).effective(torch.ones(128)).shape
    torch.Size([100, 4, 6])
    """

    users: int
    """K"""
    antennas: int
    """M"""

    def __init__(self, tree: Tree, links: Links | CascadedLinks | None = None) -> None:
        """Internal. `tree` may hold interpolations, and `links` stand in for a recorded scenario's files."""
        self._unresolved, self._links = tree, links
        settings, self._tree = parse_scenario(resolved_scenario(tree))
        self._source: RicianLaw | RecordedLinks | ChannelModel
        if isinstance(settings, RicianSettings):
            law = self._source = rician_law(settings)
            warn_of_idle_keys(self._tree)
            self.users, self.antennas = law.users, law.antennas
            self._surfaces = {name: s.elements for name, s in zip(settings.surfaces, law.surfaces, strict=True)}
        elif isinstance(settings, RecordedSettings):
            links = links or read_links(settings)
            self._source = split_off(links, settings.held_out)
            self._measure(links.direct, self._source.samples.elements, None)
        else:
            self._source = build_channel_model(self._tree)
            sample = sample_of(self._source)
            self._measure(sample.direct, sample.elements, self._source.surfaces)
        require_number("scenario.power_dbm", settings.power_dbm, -MOST_DECIBELS, MOST_DECIBELS)
        weights, in_turn = settings.weights, False
        if isinstance(self._source, RicianLaw):
            weights = inverse_direct_gains(self._source) if weights == INVERSE_DIRECT_GAIN else weights
            in_turn = isinstance(self._source.user_places, UserDrop)
        self._noise_dbm = per_user(
            "scenario.noise_dbm", settings.noise_dbm, self.users, -MOST_DECIBELS, MOST_DECIBELS, in_turn
        )
        self._weights = per_user("scenario.weights", weights, self.users, 0, math.inf, in_turn)
        if not any(self._weights):
            raise InputError("scenario.weights are all 0; at least one user must count")
        self._converted: dict[tuple[torch.dtype, torch.device], RecordedLinks] = {}

    def _measure(self, direct: Tensor, elements: int, surfaces: Any) -> None:
        _, self.users, self.antennas = direct.shape
        self._surfaces = dict(surfaces or {"irs1": elements})
        for count in self._surfaces.values():
            require_count("each of a ChannelModel's surfaces", count)
        if self.elements != elements:
            raise InputError(f"the ChannelModel's surfaces have {self.elements} elements, and its links {elements}")

    @classmethod
    def load(cls, source: Any, /, **settings: Any) -> "Scenario":
        """A scenario with some of its settings changed.

        Args:
            source: A built-in name, the path of a YAML file, your `ChannelModel` (its class or an instance), or
                another `Scenario`. A dict has one of those as its `name`, beside settings.
            settings: The command line's `scenario.*` keys, with dicts for nested ones: `ap_irs={"exponent": 2}`.
                For a `ChannelModel` class, also the arguments that it is built with.
        """
        if isinstance(source, Scenario):
            if source._links is not None:
                require_no_reading(settings)
            return cls(unresolved_scenario(source._unresolved, as_tree(settings)), source._links)
        source, changes = as_tree(source), as_tree(settings)
        if isinstance(source, dict) and _is_loadable(source.get("name")) and "_target_" not in source:
            return cls.load(source.pop("name"), **merged(source, changes))
        return cls(unresolved_scenario(source, changes))

    @classmethod
    def from_links(cls, direct: Array, irs_user: Array = None, ap_irs: Array = None, **settings: Any) -> "Scenario":
        """Recorded links that are in memory, as with `scenario=recorded`. They are copied.

        Args:
            direct: H_d `[samples, K, M]`, or None if there is none. A `Links` alone gives all three.
            irs_user: H_r `[samples, K, N]`.
            ap_irs: G `[samples, N, M]`. A link without the first axis serves for all samples.
            settings: `power_dbm`, `noise_dbm`, `weights`, `held_out` and `name`.
        """
        if isinstance(direct, Links) and irs_user is None and ap_irs is None:
            direct, irs_user, ap_irs = direct
        require_no_reading(settings)
        return cls(unresolved_scenario("recorded", as_tree(settings)), links_in_memory(direct, irs_user, ap_irs))

    @property
    def name(self) -> str:
        return self._tree["name"]

    @property
    def elements(self) -> int:
        """N, of all surfaces together."""
        return sum(self._surfaces.values())

    @property
    def power(self) -> float:
        """P in watts."""
        return from_dbm(self._tree["power_dbm"])

    @property
    def noise(self) -> Tensor:
        """σ_k² in watts, `[K]`."""
        return torch.tensor([from_dbm(dbm) for dbm in self._noise_dbm], dtype=torch.float64, device="cpu")

    @property
    def weights(self) -> Tensor:
        """α_k, `[K]`."""
        return torch.tensor(self._weights, dtype=torch.float64, device="cpu")

    def channel(
        self,
        simulations: int | None = None,
        seed: int | None = None,
        *,
        device: torch.device | str = "cpu",
        precision: str | None = None,
    ) -> Channel:
        """The links of a batch of simulations. Its `draw(step)` returns their `Links` at that step.

        The arguments are those of `simulate`, with the same defaults, except that the device is the CPU.
        """
        given = {"simulations": simulations, "seed": seed, "precision": precision}
        keys: Tree = run_defaults() | {key: value for key, value in given.items() if value is not None}
        require_count("simulations", keys["simulations"])
        require_count("seed", keys["seed"], least=0, most=2**63 - 1)
        compute = Compute(choose_dtype(keys["precision"]), choose_device(str(device)), "auto")
        return self._channel(FusedStreams(int(keys["seed"]), 0, int(keys["simulations"]), *compute))

    def __repr__(self) -> str:
        sizes = f"{self.users} users, {self.antennas} antennas, {self.elements} elements"
        return f"Scenario({self.name}: {sizes}, {self._tree['power_dbm']:g} dBm)"

    def _channel(self, streams: FusedStreams) -> Channel:
        if not isinstance(self._source, RecordedLinks):
            return channel_of(self._source, streams)
        key, samples = (streams.dtype, streams.device), self._source.samples
        if key not in self._converted:
            converted = samples.map(lambda link: link.to(streams.device, streams.dtype.to_complex()).contiguous())
            self._converted = {key: self._source._replace(samples=converted)}
        return channel_of(self._converted[key], streams)

    def _digest(self, dtype: torch.dtype) -> str:
        """Identifies data that the settings only point to."""
        return digest_of(self._source.samples, dtype) if isinstance(self._source, RecordedLinks) else ""
