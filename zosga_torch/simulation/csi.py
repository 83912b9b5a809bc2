"""Channel state information (CSI): what the access point knows of a realization, and how old that is."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.imperfect import Ageing, AgeingLinks, EstimatedLinks, relative_deviation, white_errors
from zosga_torch.channel.streams import PURPOSES, Purpose
from zosga_torch.checks import InputError
from zosga_torch.methods.catalogue import WIDE_SMOOTHING
from zosga_torch.replay.steps import StepNumber
from zosga_torch.surface.network import Network

AGEING_SMOOTHING = 1.5
MOST_SMOOTHING = 1.0


@dataclass(frozen=True)
class Csi:
    """How a run's measurements fall short of the true channel. With all None, they do not."""

    error_db: float | None
    """The error of an estimate of H, against the channel's own power."""
    pilot_variances: Sequence[float] | None
    """The error of an estimate from pilots, in each row of H."""
    ageing: Ageing | None
    shape: tuple[int, ...]
    """Of one simulation's H."""

    def __post_init__(self) -> None:
        if self.error_db is not None and self.pilot_variances is not None:
            raise InputError(
                "estimation_error_db and scenario.pilot_power_dbm both set the estimates' errors; leave one of them out"
            )

    @property
    def has_errors(self) -> bool:
        return self.error_db is not None or self.pilot_variances is not None

    @property
    def is_imperfect(self) -> bool:
        """Whether the precoder is found for another channel than the one it is sent over."""
        return self.has_errors or (self.ageing is not None and self.ageing.delay > 0)

    @property
    def wide_smoothing(self) -> float | None:
        """The μ at which a probe stands out of errors and ageing. It is None where probes are exact."""
        if self.ageing is None or not self.ageing.probe_gap:
            return WIDE_SMOOTHING if self.has_errors else None
        # Ageing adds a variance of (1 − ρ)/μ² to the slope, and a wide probe costs about μ².
        return float(np.clip(AGEING_SMOOTHING * self.ageing.loss_between_probes**0.25, WIDE_SMOOTHING, MOST_SMOOTHING))

    def check_link_estimates(self, network: Network, surface: str) -> None:
        """Refuse a network whose links N + 1 patterns of pilots do not determine."""
        if self.pilot_variances is None:
            return
        obstacles = {
            "two bounces": network.traits.bounces,
            f"surface={surface}": network.element.group_size > 1 or network.amplifier or network.has_users_effective,
            "an effective channel that is not linear in c": not network.traits.is_linear,
        }
        for what, applies in obstacles.items():
            if applies:
                raise InputError(
                    f"with scenario.pilot_power_dbm, instantaneous estimates H = H_d + Σ c_n a_n from N + 1 patterns, "
                    f"and that does not describe {what}; leave the pilots out, or use a static method"
                )


class Observation:
    """One realization, as it is measured and as it is when the access point transmits. c is that of all elements."""

    def __init__(self, csi: Csi, network: Network, links: Any, purpose: Purpose, counter: StepNumber) -> None:
        self._csi = csi
        self._network = network
        self._links = links
        self._streams = network.channel.streams
        self._purpose = Purpose.ESTIMATION if purpose == Purpose.LEARNING else Purpose.EVALUATION_ESTIMATION
        self._counter = counter
        self._later = csi.ageing and AgeingLinks(csi.ageing, network.channel, links, purpose, counter)
        # It is drawn before the probes' links, so that it does not depend on their number.
        self._when_sent = self._later.at([csi.ageing.delay])[0] if self._later and csi.ageing else links

    def when_sent(self, c: Tensor, h: Tensor) -> Tensor:
        """Return the true H `[P, B, ...]` after the delay. `h` is that at the first measurement."""
        return h if self._when_sent is self._links else self._network.effective_of_all(self._when_sent, c)

    def true_channels(self, c: Tensor) -> Tensor:
        """Return the true H at each of a step's settings, which are measured one after the other."""
        ageing = self._csi.ageing
        if not (self._later and ageing and ageing.probe_gap):
            return self._network.effective_of_all(self._links, c)
        later = self._later.at([turn * ageing.probe_gap for turn in range(len(c))])
        return torch.cat([self._network.effective_of_all(links, c[i, None]) for i, links in enumerate(later)])

    def with_errors(self, c: Tensor, h: Tensor) -> Tensor:
        """Return the estimates of the channels `[P, B, ...]`, each with errors of its own."""
        csi = self._csi
        place = (self._streams, self._purpose, self._counter)
        if csi.error_db is not None:
            return h + white_errors(h, relative_deviation(h, csi.error_db), *place)
        if csi.pilot_variances is None:
            return h
        errors = white_errors(h, self._tensor(np.sqrt(csi.pilot_variances)[:, None]), *place)
        if amplifier := self._network.amplifier:
            is_behind = self._network.surroundings.rows_behind()
            errors = torch.where(is_behind, errors, amplifier.whitened(self._links, c, errors))
        return h + errors

    @functools.cached_property
    def estimated_links(self) -> Any:
        """The links from least squares on N + 1 orthogonal patterns, or without pilots the true ones."""
        if self._csi.pilot_variances is None:
            return self._links
        network = self._network
        # A STAR surface with users on both sides sends half of each pilot's energy either way.
        is_split = network.element.reaches_behind and len(set(network.surroundings.is_behind)) > 1
        shares = np.append(1, network.is_tuned * (2 if is_split else 1)) / (1 + network.is_tuned.sum())
        deviations = self._tensor(np.sqrt(np.outer(shares, self._csi.pilot_variances)))
        purpose = self._purpose + PURPOSES
        return EstimatedLinks.drawn(self._links, self._csi.shape, deviations, self._streams, purpose, self._counter)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self._streams.dtype, device=self._streams.device)
