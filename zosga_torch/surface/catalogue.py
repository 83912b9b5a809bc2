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


ELEMENTS = {
    "unit": Entry(ElementOptions, "surface.elements:UnitAmplitude", Look("unit amplitude")),
    "adjustable": Entry(AdjustableOptions, "surface.elements:AdjustableAmplitude", Look("adjustable amplitude")),
    "varactor": Entry(ElementOptions, "surface.varactor:Varactor", Look("varactor")),
    "discrete": Entry(DiscreteOptions, "surface.elements:DiscretePhases", Look("discrete phases")),
}
