"""The options of the built-in methods, with their defaults. Reading them does not load torch."""

from dataclasses import dataclass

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
class ProbingOptions(MethodOptions):
    step_size: float | None = None
    """The first step. None follows the parameter for zosga, and their number for zosga_adaptive."""
    smoothing: float | None = None
    """μ, the probes' reach in radians. None is the narrow one for zosga on exact channels, and else the wide one."""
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
class FirstOrderOptions(MethodOptions):
    step_size: float | None = None
    """The first step, times the gradient. None leaves it to `follows_gradient`."""
    decay_steps: int = 100
    """The step at t is step_size / (1 + t / decay_steps)."""
    follows_gradient: bool = True
    """Without a step_size: divide by the gradient's running size. False is a step_size of 2 for phases."""


@dataclass(kw_only=True)
class InstantaneousOptions(MethodOptions):
    rounds: int = 20
    """Of WMMSE and new phases, for each realization."""


@dataclass(kw_only=True)
class TtsSscoOptions(MethodOptions):
    iterations: int = 200
    """It is frozen after these."""
    samples: int = 10
    """Realizations of its own per iteration."""
    tau: float = 0.01


METHOD_OPTIONS = {
    "zosga": ZosgaOptions,
    "zosga_adaptive": ProbingOptions,
    "tts_ssco": TtsSscoOptions,
    "first_order": FirstOrderOptions,
    "random": MethodOptions,
    "response_fit": MethodOptions,
    "no_irs": MethodOptions,
    "instantaneous": InstantaneousOptions,
}
