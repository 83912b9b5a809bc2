"""The built-in element models, with their options and defaults. Reading this does not load torch."""

from dataclasses import dataclass

from zosga_torch.plugins import Choice, Look

ROUNDING_BITS = (1, 2, 3)
MOST_BITS = 16


@dataclass(kw_only=True)
class ElementOptions:
    name: str


@dataclass(kw_only=True)
class AdjustableOptions(ElementOptions):
    amplitude_step_size: float = 0.01
    """Where the phases step by 0.4."""


@dataclass(kw_only=True)
class DiscreteOptions(ElementOptions):
    bits: int = 1


@dataclass(kw_only=True)
class StarOptions(ElementOptions):
    bits: int | None = None
    """Of both phases. None is continuous."""


@dataclass(kw_only=True)
class ConnectedOptions(ElementOptions):
    group: int = 4
    """So many neighbours are connected. It must divide each surface."""


@dataclass(kw_only=True)
class ActiveOptions(ElementOptions):
    gain_db: float = 20.0
    """Of each element, in power."""
    noise_dbm: float | None = None
    """What each element adds before its gain. None is the users' mean."""
    budget_dbm: float | None = None
    """The most that all elements together may send out. `gain_db` is then each one's limit."""


ELEMENTS = {
    "unit": Choice(ElementOptions, "surface.ideal:UnitAmplitude", Look("unit amplitude")),
    "adjustable": Choice(AdjustableOptions, "surface.ideal:AdjustableAmplitude", Look("adjustable amplitude")),
    "varactor": Choice(ElementOptions, "surface.varactor:Varactor", Look("varactor")),
    "discrete": Choice(DiscreteOptions, "surface.ideal:DiscretePhases", Look("discrete phases")),
    "star": Choice(StarOptions, "surface.star:Star", Look("STAR-IRS")),
    "connected": Choice(ConnectedOptions, "surface.connected:Connected", Look("group-connected IRS")),
    "active": Choice(ActiveOptions, "surface.active:Active", Look("active IRS")),
}
