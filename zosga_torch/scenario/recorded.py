"""The links of a recorded scenario: from the user's files or from memory, checked against each other."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_complex, require_finite, squared
from zosga_torch.channel.links import CascadedLinks, Links, axes_of, fitted_together, subcarriers_of
from zosga_torch.channel.model import Channel
from zosga_torch.channel.recorded import MOST_SAMPLES, Recorded, Trajectory
from zosga_torch.channel.streams import Purpose
from zosga_torch.channel.traits import Traits
from zosga_torch.checks import InputError
from zosga_torch.plugins import Tree
from zosga_torch.scenario.link_reader import LinkReader
from zosga_torch.scenario.settings import LINKS, RECORDED_DEFAULTS, RecordedSettings
from zosga_torch.scenario.source import Source, require_no_ageing
from zosga_torch.scenario.unused_keys import warn_of_wideband_keys

MOST_PHYSICAL_GAIN = 1e-3
"""That of a link of one metre."""
MOST_DEFAULT_SNR = 1e5


def require_no_reading(keys: Iterable[str]) -> None:
    """Refuse the keys that say how to read a file, where the links are in memory."""
    for key in keys:
        if key.partition(".")[0] in ("file", "has_direct", *LINKS):
            raise InputError(
                f"scenario.{key} says how to read a file, and these links are in memory; give Scenario.from_links the "
                "links as they should be, with None for no direct link"
            )


def _copied_link(key: str, given: Array) -> Tensor:
    """Return a checked copy of one link, with an axis of samples."""
    link = as_complex(key, given).detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
    own = LINKS[key][1].upper()
    if link.ndim - len(own) not in (0, 1, 2) or not link.numel():
        axes = ", ".join(own)
        raise InputError(f"{key} must be [samples, {axes}] or [samples, N_f, {axes}]; got {list(link.shape)}")
    require_finite(key, link)
    return link if link.ndim > len(own) else link[None]


def links_in_memory(direct: Array, **reflected: Array) -> Links | CascadedLinks:
    """Return checked copies of the arguments of `Scenario.from_links`: `irs_user` and `ap_irs`, or `cascaded`."""
    links = {} if direct is None else {"direct": _copied_link("direct", direct)}
    links |= {key: _copied_link(key, link) for key, link in reflected.items()}
    subcarriers = max((link.shape[1] for key, link in links.items() if "f" in axes_of(key, link)), default=1)
    for key, link in links.items():
        if "f" not in axes_of(key, link) and len(link) == subcarriers > 1:
            raise InputError(
                f"the first axis of {key} {list(link.shape)} could be samples or subcarriers; give {key}[:, None] "
                f"for samples, or {key}[None] for subcarriers"
            )
    return fitted_together(links, "the recorded links do not fit each other")


def split_off(links: Links | CascadedLinks, share: float) -> Recorded:
    """Return the model that keeps the last `share` of the samples for scoring."""
    samples = max(len(link) for link in links)
    held_out = round(samples * share) if samples > 1 else 0
    if samples > MOST_SAMPLES:
        raise InputError(f"scenario.file holds {samples:,} samples, past the limit of {MOST_SAMPLES:,}; keep a subset")
    if share and samples > 1 and not 0 < held_out < samples:
        raise InputError(
            f"scenario.held_out={share} of {samples} samples leaves {samples - held_out} to learn from and {held_out} "
            "to evaluate on; each needs at least one, or say scenario.held_out=0 to use all for both"
        )
    if isinstance(links, CascadedLinks):
        return Recorded(links.as_one_user(), held_out, cascaded_rows=links.direct.shape[-2])
    return Recorded(links, held_out)


def _model_of(links: Links | CascadedLinks, settings: RecordedSettings) -> Recorded:
    if settings.steps_per_sample is None:
        return split_off(links, settings.held_out or 0)
    return Trajectory(split_off(links, 0), settings.steps_per_sample)


def _check_pictures(settings: RecordedSettings, users: int, elements: int) -> None:
    """Check the keys that only the map and the picture of the phases use."""
    if settings.irs_shape is not None and math.prod(settings.irs_shape) != elements:
        raise InputError(f"scenario.irs_shape={settings.irs_shape} does not hold the links' {elements} elements")
    positions = settings.user_positions_m
    if positions is not None and len(positions) != users:
        raise InputError(f"scenario.user_positions_m has {len(positions)} entries for {users} users")


class RecordedSource(Source):
    """The source of stored links. `links` in memory stand in for the files."""

    model: Recorded

    def __init__(self, settings: RecordedSettings, tree: Tree, links: Links | CascadedLinks | None = None) -> None:
        reader = LinkReader(settings)
        if links is None:
            links = reader.links()
            counts = reader.user_antennas
            if len(set(counts.values())) > 1:
                found = ", ".join(f"{count} by {key}" for key, count in counts.items())
                raise InputError(f"a user's antennas number {found}; make them agree")
            settings = replace(settings, user_antennas=next(iter(counts.values()), None))
        if settings.carrier_ghz is not None:
            self.carrier = settings.carrier_ghz * 1e9
        self.links = links
        require_no_ageing(settings, "recorded links", "for users who move, use scenario.steps_per_sample")
        model = _model_of(links, settings)
        super().__init__(
            model,
            settings,
            tree,
            rows=links.direct.shape[-2],
            columns=links.direct.shape[-1],
            surfaces={"irs1": model.samples.elements},
            subcarriers=subcarriers_of(model.samples),
        )
        self.is_trajectory = settings.steps_per_sample is not None
        self.recorded = None if self.is_trajectory else model
        self.traits = Traits(has_separate_links=model.cascaded_rows is None)
        self.refusals += reader.refusals
        warn_of_wideband_keys(tree, self.subcarriers)
        _check_pictures(settings, self.users, self.elements)
        if settings.steps_per_sample and settings.held_out not in (0, RECORDED_DEFAULTS["held_out"]):
            self.refusals.append("scenario.held_out would be ignored beside scenario.steps_per_sample; leave it out")

    def require_physical_units(self) -> None:
        """Refuse links that are too strong for the default noise to be meant."""
        direct, *hops = (squared(link.to(torch.complex128)).mean() for link in self.links)
        gain = float(direct + self.elements * math.prod(hops))
        snr = gain * np.sum(self.power) / max(self.noise)
        if gain > MOST_PHYSICAL_GAIN and snr > MOST_DEFAULT_SNR:
            raise InputError(
                f"these links have a gain of {10 * math.log10(gain):.0f} dB, as normalized ones do, and the default "
                f"power and noise would give an SNR of {10 * math.log10(snr):.0f} dB; give scenario.power_dbm and "
                "scenario.noise_dbm, whose difference is the SNR for a gain of 1"
            )

    def model_for(self, steps: int) -> Recorded:
        return self.model.ending_after(steps)

    def for_scoring(self, channel: Channel, purpose: Purpose, draws: int, repeats: bool) -> tuple[Channel, int]:
        return self.model.for_scoring(channel, purpose, draws, repeats)

    def digest(self, dtype: torch.dtype) -> str:
        """Return a hash of the links in a run's precision. Stored runs depend on it."""
        digest = hashlib.sha256()
        for link in self.model.samples:
            digest.update(link.to(dtype.to_complex()).contiguous().numpy().data)
        return digest.hexdigest()
