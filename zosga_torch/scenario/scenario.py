"""`Scenario`: a network, its power and its noise."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array
from zosga_torch.channel.links import CascadedLinks, Links
from zosga_torch.channel.model import Channel
from zosga_torch.channel.realization import is_black_box
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.compute import Compute, choose_device, choose_dtype
from zosga_torch.plugins import Tree
from zosga_torch.precoding.solution import Solution
from zosga_torch.scenario.composing import (
    as_tree,
    builtin_scenarios,
    resolved_scenario,
    run_defaults,
    unresolved_scenario,
)
from zosga_torch.scenario.keys import merged
from zosga_torch.scenario.link_reader import save
from zosga_torch.scenario.parsing import parse_scenario
from zosga_torch.scenario.precode import precode
from zosga_torch.scenario.recorded import RecordedSource, links_in_memory, require_no_reading
from zosga_torch.scenario.settings import RECORDED_DEFAULTS, SCENARIO_KINDS
from zosga_torch.scenario.source import Source


def build_source(tree: Tree, links: Links | CascadedLinks | None = None, is_stored: bool = False) -> Source:
    """Parse a scenario's settings, and build its kind of `Source`. `links` stand in for a recorded one's files.

    A run that `is_stored` goes on with settings for which a new one would be refused.
    """
    given = resolved_scenario(tree)
    settings, tree = parse_scenario(given)
    kind = SCENARIO_KINDS[settings.kind].load()  # by default RicianSource
    source = kind(settings, tree) if links is None else kind(settings, tree, links)
    if source.refusals and not is_stored:
        raise InputError(source.refusals[0])
    if given.get("noise_dbm") is None and settings.noise_dbm == RECORDED_DEFAULTS["noise_dbm"]:
        source.require_physical_units()
    return source


def _is_loadable(name: Any) -> bool:
    """Tell whether a dict's `name` is something to load, and not just the label of a whole tree of settings."""
    return name is not None and (not isinstance(name, str) or name in builtin_scenarios() or Path(name).is_file())


class Scenario:
    """A network: the law of its links, its power, its noise and its users' weights.

    Make one with `Scenario.load`, `Scenario.from_links` or `Scenario.from_sionna`.

    >>> scenario = Scenario.load("two_irs", power_dbm=10, irs_shape=[8, 8])
    >>> scenario
    Scenario(two_irs: 4 users, 6 antennas, 128 elements, 10 dBm)
    >>> scenario.channel(simulations=100).draw(0).effective(torch.ones(128)).shape
    torch.Size([100, 4, 6])
    """

    def __init__(self, tree: Tree, links: Links | CascadedLinks | None = None) -> None:
        """Internal."""
        self._unresolved = tree
        self._links = links
        self._source = build_source(tree, links)
        self.users: int = self._source.users
        """K"""
        self.antennas: int = self._source.columns
        """M, of all access points together."""

    @classmethod
    def load(cls, source: Any, /, **settings: Any) -> "Scenario":
        """Return a scenario with some of its settings changed.

        Args:
            source: A built-in name, the path of a YAML file, your `ChannelModel` (its class or an instance), or
                another `Scenario`. A dict has one of those as its `name`, beside settings.
            settings: The command line's `scenario.*` keys, with dicts for nested ones: `ap_irs={"exponent": 2}`.
                For a `ChannelModel` class, also the arguments that it is built with.
        """
        if isinstance(source, Scenario):
            tree = source._unresolved  # noqa: SLF001
            links = source._links  # noqa: SLF001
            if links is not None:
                require_no_reading(settings)
            return cls(unresolved_scenario(tree, as_tree(settings)), links)
        source = as_tree(source)
        changes = as_tree(settings)
        if isinstance(source, dict) and _is_loadable(source.get("name")) and "_target_" not in source:
            return cls.load(source.pop("name"), **merged(source, changes))
        return cls(unresolved_scenario(source, changes))

    @classmethod
    def from_links(cls, direct: Array, irs_user: Array = None, ap_irs: Array = None, **settings: Any) -> "Scenario":
        """Return a scenario of recorded links that are in memory, as with `scenario=recorded`. They are copied.

        Args:
            direct: H_d `[samples, K, M]`, or None if there is none. A `Links` alone gives all three, and so do
                the cascaded links of `estimate_links`.
            irs_user: H_r `[samples, K, N]`.
            ap_irs: G `[samples, N, M]`. A link without the first axis serves for all samples. A wideband one is
                `[samples, N_f, ...]` or `[1, N_f, ...]`.
            settings: Those of `scenario=recorded`, such as `power_dbm`, `noise_dbm`, `weights` and `held_out`.
                With `user_antennas`, K counts all receive antennas, user after user.
        """
        if is_black_box(direct) and not isinstance(direct, CascadedLinks):
            raise InputError(
                f"recorded links make H = H_d + H_r diag(c) G, and {type(direct).__name__} has its own effective(c); "
                "give its ChannelModel to Scenario.load instead"
            )
        given = {"direct": direct, "irs_user": irs_user, "ap_irs": ap_irs}
        if isinstance(direct, Links | CascadedLinks) and irs_user is None and ap_irs is None:
            given = direct._asdict()
        require_no_reading(settings)
        return cls(unresolved_scenario("recorded", as_tree(settings)), links_in_memory(**given))

    @classmethod
    def from_sionna(
        cls,
        scene: Any,
        *,
        ap_position_m: Array,
        surface: Mapping[str, Any],
        user_positions_m: Array,
        antennas: int = 1,
        samples: int = 1,
        jitter_m: float = 0,
        **settings: Any,
    ) -> "Scenario":
        """Trace links in a scene of Sionna RT, and return them as a recorded scenario.

        It needs the extra `rt`, and leaves the scene as it was.

        Args:
            scene: From `sionna.rt.load_scene`. Its `frequency` is the carrier. Its own devices are not used.
            surface: `position_m`, `shape`, `along_row`, `across_rows` and `spacing`, as in a scenario file. Its front
                is the access point's side.
            user_positions_m: `[K, 3]`, or `[samples, K, 3]`.
            antennas: Of the access point.
            samples: The placements of the users.
            jitter_m: In each, a user is somewhere on a level disc of this radius.
            settings: Those of `from_links`; `subcarriers` and `bandwidth_mhz`; `ap_axis`, `ap_spacing`, `user_axis`
                and `user_spacing`; `progress`; and the options of Sionna's path solver, such as `max_depth`. Its
                `seed` also places the users, and `refraction` is off by default.
        """
        from zosga_torch.scenario.traced import SceneTracer

        surface = as_tree(surface)
        settings = as_tree(settings)
        tracer = SceneTracer(scene, ap_position_m, surface, user_positions_m, antennas, samples, jitter_m, settings)
        require_no_reading(settings)
        tree = unresolved_scenario("recorded", tracer.settings)
        return cls(tree, tracer.trace(build_source(tree, tracer.blank)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write recorded links to an .npz file, for `scenario=recorded scenario.file=PATH`.

        It keeps their axes, their geometry, and settings such as the power, the noise and the weights.
        """
        source = self._source
        if not isinstance(source, RecordedSource):
            raise InputError(
                f"{self.name} is a law, and has no recorded links to save; record some with "
                "Scenario.from_links(scenario.channel(SAMPLES).draw(0))"
            )
        tree = source.tree | {"user_antennas": source.user_antennas}
        save(Path(path).expanduser(), source.links, tree)

    @property
    def name(self) -> str:
        return self._source.tree["name"]

    @property
    def elements(self) -> int:
        """N, of all surfaces together."""
        return self._source.elements

    @property
    def power(self) -> Any:
        """P in watts: a number, or a tensor `[T]` where each access point has its own budget."""
        power = self._source.power
        return torch.tensor(power, dtype=torch.float64, device="cpu") if isinstance(power, list) else power

    @property
    def noise(self) -> Tensor:
        """σ_k² in watts, `[K]`."""
        return torch.tensor(self._source.noise, dtype=torch.float64, device="cpu")

    @property
    def weights(self) -> Tensor:
        """α_k, `[K]`."""
        return torch.tensor(self._source.weights, dtype=torch.float64, device="cpu")

    def channel(
        self,
        simulations: int | None = None,
        seed: int | None = None,
        *,
        device: torch.device | str = "cpu",
        precision: str | None = None,
    ) -> Channel:
        """Return the channel of a batch of simulations. Its `draw(step)` returns their `Links` at that step.

        With `serving=nearest`, its `serving` `[B, T, K]` says which access point serves each user.

        The arguments are those of `simulate`, with the same defaults, except that the device is the CPU.
        """
        given = {"simulations": simulations, "seed": seed, "precision": precision}
        keys: Tree = run_defaults() | {key: value for key, value in given.items() if value is not None}
        require_count("simulations", keys["simulations"])
        require_count("seed", keys["seed"], least=0, most=2**63 - 1)
        compute = Compute(choose_dtype(keys["precision"]), choose_device(str(device)), "auto")
        streams = Streams(int(keys["seed"]), 0, int(keys["simulations"]), *compute)
        channel = Channel(self._source.model, streams)
        channel.serving = self._source.serving(streams)
        return channel

    def precode(self, h: Array, **options: Any) -> Solution:
        """Solve this scenario's own problem for effective channels `[..., rows, columns]`.

        It is `wmmse`, or for users with several antennas `wmmse_mimo`, with the scenario's power, noise, weights,
        streams, budgets and serving. Wideband channels have the axis N_f before their rows. So has the precoder, and
        the rates are the means over it.

        Args:
            options: Their `iterations`, `tol`, `init`, `update`, `restarts`, `gradient`, `backend`, `seed` and
                `check`. `power`, `noise`, `weights` and `serving` `[..., T, K]` replace the scenario's. Dropped users
                with `serving=nearest` need their channel's `serving`.

        >>> scenario = Scenario.load("two_aps", user_antennas=2)
        >>> scenario.precode(scenario.channel(5).draw(0).effective(torch.ones(400))).precoder.shape
        torch.Size([5, 8, 12, 2])
        """
        return precode(self._source, h, options)

    def __repr__(self) -> str:
        source = self._source
        dbm = "/".join(f"{round(10 * math.log10(watts) + 30, 9) + 0:g}" for watts in np.ravel(source.power))
        return f"Scenario({self.name}: {source}, {self.elements} elements, {dbm} dBm)"


def source_of(scenario: Scenario) -> Source:
    return scenario._source  # noqa: SLF001
