"""A scenario whose links come from the user's `ChannelModel`."""

from zosga_torch.channel.model import ChannelModel
from zosga_torch.channel.traits import describe
from zosga_torch.checks import InputError, require_count
from zosga_torch.plugins import ANY_KEY, Tree, build, keywords_of, users_class
from zosga_torch.scenario.keys import require_objects_given
from zosga_torch.scenario.settings import AGEING_KEYS, SCENARIO_KEYS, SHARED_KEYS, ScenarioSettings, SharedSettings
from zosga_torch.scenario.source import Source, require_no_ageing
from zosga_torch.scenario.unused_keys import warn_of_wideband_keys
from zosga_torch.typed import typed

OF_THE_LINKS = ("subcarriers", "bandwidth_mhz")
"""These keys describe the links, so they mean the same to the user's class as to us."""


class CustomSource(Source):
    """The source of a user's model. A key that the class takes as an argument goes to it, and is not ours."""

    def __init__(self, settings: ScenarioSettings, tree: Tree) -> None:
        require_objects_given("scenario", tree)
        kind = users_class("scenario", tree["_target_"], ChannelModel)
        taken = set() if "_instance_" in tree else keywords_of(kind)
        given = {key: tree[key] for key in SHARED_KEYS if tree.get(key) is not None}
        theirs = {key: value for key, value in given.items() if taken & {key, ANY_KEY}}
        ours = {key: value for key, value in given.items() if key not in theirs}
        arguments = {key: value for key, value in tree.items() if key not in (*SCENARIO_KEYS, *SHARED_KEYS)}
        model = build("scenario", kind, arguments | theirs)
        found = describe(model)

        if "bandwidth_mhz" in theirs and found.subcarriers > 1:
            ours["bandwidth_mhz"] = theirs["bandwidth_mhz"]
        surfaces = dict(model.surfaces or {"irs1": found.elements})
        for count in surfaces.values():
            require_count("each of a ChannelModel's surfaces", count)
        shared = typed(SharedSettings, vars(settings) | ours, "scenario.")
        require_no_ageing(shared, kind.__name__, "let your links() move with fresh.step instead")
        super().__init__(
            model,
            shared,
            tree,
            rows=found.rows,
            columns=found.columns,
            surfaces=surfaces,
            subcarriers=found.subcarriers,
        )
        if self.elements != found.elements:
            raise InputError(
                f"the ChannelModel's surfaces have {self.elements} elements, and its links {found.elements}"
            )
        warn_of_wideband_keys(ours, self.subcarriers)
        self.traits = found.traits
        self.refusals += [
            f"scenario.{key} would go to {kind.__name__}, which takes an argument of that name, and the scenario would "
            "ignore it. Rename the argument and give both, or give Scenario.load an instance"
            for key in theirs
            if key not in (*OF_THE_LINKS, *AGEING_KEYS)
        ]
