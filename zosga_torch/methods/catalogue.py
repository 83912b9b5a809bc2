"""The built-in methods, with their options and defaults. Reading this does not load torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from zosga_torch.plugins import Choice, Look

NARROW_SMOOTHING = 0.01
"""ZoSGA's μ on exact channels."""
WIDE_SMOOTHING = 0.5
"""A μ at which a probe stands out of estimation errors."""


@dataclass(kw_only=True)
class MethodOptions:
    name: str
    tune: list[str] | None = None
    """The surfaces that learn, such as [irs2]. None is all."""


@dataclass(kw_only=True)
class ModelFreeOptions(MethodOptions):
    align_phase: bool = False
    """Turn each channel to match the others, as measurements without a common phase would need."""


@dataclass(kw_only=True)
class ResponseFitOptions(ModelFreeOptions):
    memory: int | None = None
    """Forget what is older than about this many steps."""
    adaptive: bool = True
    """False is the plain fit, which needs about twice the probes, and users who stand still."""


@dataclass(kw_only=True)
class ProbingOptions(ModelFreeOptions):
    step_size: float | None = None
    """The first step. None follows the parameter for zosga, and their number for zosga_adaptive."""
    smoothing: float | None = None
    """μ, the probes' reach in radians. None suits the surface, and is wider where channels are estimates or age."""
    directions: int = 1
    """Pairs of probes per realization."""


@dataclass(kw_only=True)
class ZosgaOptions(ProbingOptions):
    decay: float = 0.9972
    """Of the step size, per step. 1 keeps it constant."""
    decay_steps: int = 1000
    output: str = "last"
    """Or sampled: an iterate drawn in proportion to its step size."""


@dataclass(kw_only=True)
class AdaptiveOptions(ProbingOptions):
    memory: int | None = None
    """The step stops shrinking after this many."""


@dataclass(kw_only=True)
class FirstOrderOptions(MethodOptions):
    step_size: float | None = None
    """The first step, times the gradient. None leaves it to `follows_gradient`."""
    decay_steps: int = 100
    """The step at t is step_size / (1 + t / decay_steps)."""
    follows_gradient: bool = True
    """Without a step_size: divide by the gradient's running size. False is a step_size of 2 for phases."""


@dataclass(kw_only=True)
class InstantaneousOptions(MethodOptions):
    rounds: int | None = None
    """The most of each stage of the search: `optimize_surface`'s `iterations`."""
    restarts: int = 1
    """The number of random starts."""


@dataclass(kw_only=True)
class TtsSscoOptions(MethodOptions):
    iterations: int = 200
    """It is frozen after these."""
    samples: int = 10
    """Realizations of its own per iteration."""
    tau: float = 0.0
    """τ. At 0, the step needs no scale. The paper's figures have 0.01."""


def frozen_from(method: Mapping[str, Any]) -> int | None:
    """Return the step from which one of ours stays as it is. This is for a report, which does not load the methods."""
    steps = {"random": 0, "no_irs": 0, "instantaneous": 0, "tts_ssco": method.get("iterations")}
    return None if "_target_" in method else steps.get(method["name"])


def measurements_per_step(method: Mapping[str, Any]) -> int:
    """Return the channels that a step of one of ours measures: the one in service, and the probes."""
    if method["name"] == "response_fit":
        return 3
    return 1 + 2 * method.get("directions", 0)


KNOW_THE_MODEL = ("first_order", "tts_ssco")

# In the order of a legend, and in Okabe and Ito's colour-blind safe palette. Markers tell lines apart in grey too.
METHODS = {
    "instantaneous": Choice(
        InstantaneousOptions, "methods.instantaneous:Instantaneous", Look("Instantaneous CSI", "#CC79A7", "^")
    ),
    "first_order": Choice(FirstOrderOptions, "methods.first_order:FirstOrder", Look("First order", "#000000", "x")),
    "response_fit": Choice(
        ResponseFitOptions, "methods.response_fit:ResponseFit", Look("Response fit", "#009E73", "D")
    ),
    "zosga_adaptive": Choice(AdaptiveOptions, "methods.adaptive:AdaptiveZoSGA", Look("Adaptive ZoSGA", "#56B4E9", "s")),
    "zosga": Choice(ZosgaOptions, "methods.zosga:ZoSGA", Look("ZoSGA", "#0072B2", "o")),
    "tts_ssco": Choice(TtsSscoOptions, "methods.tts_ssco:TtsSsco", Look("TTS-SSCO", "#D55E00", "P")),
    "random": Choice(MethodOptions, "methods.baselines:FixedSetting", Look("Random phases", "#E69F00", "*")),
    "no_irs": Choice(MethodOptions, "methods.baselines:NoIrs", Look("No IRS", "#888888", "v")),
}
