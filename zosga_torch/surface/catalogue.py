"""The built-in element models, with their options and defaults. Reading this does not load torch."""

from dataclasses import dataclass

from zosga_torch.plugins import Entry, Look

ROUNDING_BITS = (1, 2, 3)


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
class ConnectedOptions(ElementOptions):
    group: int = 4
    """So many neighbours are connected. It must divide each surface."""


@dataclass(kw_only=True)
class ActiveOptions(ElementOptions):
    gain_db: float = 20.0
    """Of each element, in power."""
    noise_dbm: float | None = None
    """What each element adds before its gain. None is the users' mean."""


FIRST_FORMAT_ELEMENTS = ("unit", "adjustable", "varactor", "discrete")
ELEMENTS = {
    "unit": Entry(ElementOptions, "surface.elements:UnitAmplitude", Look("unit amplitude")),
    "adjustable": Entry(AdjustableOptions, "surface.elements:AdjustableAmplitude", Look("adjustable amplitude")),
    "varactor": Entry(ElementOptions, "surface.varactor:Varactor", Look("varactor")),
    "discrete": Entry(DiscreteOptions, "surface.elements:DiscretePhases", Look("discrete phases")),
    "star": Entry(ElementOptions, "surface.star:Star", Look("STAR-IRS")),
    "connected": Entry(ConnectedOptions, "surface.connected:Connected", Look("group-connected IRS")),
    "active": Entry(ActiveOptions, "surface.active:Active", Look("active IRS")),
}
