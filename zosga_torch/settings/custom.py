"""A scenario whose links come from the user's `ChannelModel`."""

import warnings

from zosga_torch.channel.base import Channel
from zosga_torch.channel.black_box import BlackBoxChannel, sample_of
from zosga_torch.channel.custom import ChannelModel
from zosga_torch.channel.fused import FusedCustomChannel, FusedStreams
from zosga_torch.checks import InputError, require_count
from zosga_torch.plugins import ANY_KEY, build, keywords_of, users_class
from zosga_torch.settings.keys import Tree
from zosga_torch.settings.migration import LATER_SCENARIO_KEYS
from zosga_torch.settings.parsing import SCENARIO_KEYS, typed
from zosga_torch.settings.plugins import require_at_hand
from zosga_torch.settings.schema import ScenarioSettings, SharedSettings
from zosga_torch.settings.source import Source

OF_THE_LINKS = ("subcarriers", "bandwidth_mhz")
"""They describe the links, so they mean the same to the user's class as to us."""


class CustomSource(Source):
    def __init__(self, settings: ScenarioSettings, tree: Tree) -> None:
        require_at_hand("scenario", tree)
        kind = users_class("scenario", tree["_target_"], ChannelModel)
        later = {key: tree[key] for key in LATER_SCENARIO_KEYS if tree.get(key) is not None}
        takes = set() if "_instance_" in tree else keywords_of(kind)
        theirs = {key: later.pop(key) for key in list(later) if takes & {key, ANY_KEY}}
        arguments = {key: value for key, value in tree.items() if key not in (*SCENARIO_KEYS, *LATER_SCENARIO_KEYS)}
        self._model = build("scenario", kind, arguments | theirs)
        sample = sample_of(self._model)
        for key, value in theirs.items():
            if key in OF_THE_LINKS:
                later |= {key: value} if sample.subcarriers > 1 and key != "subcarriers" else {}
                continue
            warnings.warn(
                f"scenario.{key} goes to {kind.__name__}, which takes an argument of that name, and is not the "
                "scenario's own setting. To set that, rename the argument, or give Scenario.load an instance",
                stacklevel=2,
            )
        surfaces = dict(self._model.surfaces or {"irs1": sample.elements})
        for count in surfaces.values():
            require_count("each of a ChannelModel's surfaces", count)
        shared = typed(SharedSettings, vars(settings) | later, "scenario.")
        super().__init__(shared, tree, sample.rows, sample.columns, surfaces, sample.subcarriers)
        if self.elements != sample.elements:
            raise InputError(
                f"the ChannelModel's surfaces have {self.elements} elements, and its links {sample.elements}"
            )
        self.traits = sample.traits

    def channel(self, streams: FusedStreams) -> Channel:
        return (BlackBoxChannel if self.traits.is_black_box else FusedCustomChannel)(self._model, streams)

    @property
    def is_first_format(self) -> bool:
        return super().is_first_format and not self.traits.is_black_box
