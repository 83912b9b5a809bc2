"""The options of the built-in element models, with their defaults. Reading them does not load torch."""

from dataclasses import dataclass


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


AMPLITUDE_OPTIONS = {
    "unit": ElementOptions,
    "adjustable": AdjustableOptions,
    "varactor": ElementOptions,
    "discrete": DiscreteOptions,
}
