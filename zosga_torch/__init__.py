"""A differentiable simulator of reflecting surfaces, model-free learning with ZoSGA, and batched WMMSE precoding.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from zosga_torch.channel.custom import ChannelModel
    from zosga_torch.channel.links import Links
    from zosga_torch.checks import KernelUnavailableError
    from zosga_torch.methods.adaptive import AdaptiveZoSGA
    from zosga_torch.methods.method import Method
    from zosga_torch.methods.response_fit import ResponseFit
    from zosga_torch.methods.zosga import ZoSGA
    from zosga_torch.objectives.custom import Objective
    from zosga_torch.precoding.api import power_control, wmmse, wmmse_mimo
    from zosga_torch.precoding.linear import matched_filter, regularized_zero_forcing, zero_forcing
    from zosga_torch.precoding.scores import d_matrix, sinr, sum_rate
    from zosga_torch.precoding.solution import Solution
    from zosga_torch.report.api import plot
    from zosga_torch.report.merging import load_run
    from zosga_torch.settings.scenario import Scenario
    from zosga_torch.simulation.api import simulate
    from zosga_torch.simulation.result import Result
    from zosga_torch.surface.elements import ElementModel
    from zosga_torch.surface.feasible import Parameter

__version__ = "0.3.0"

__all__ = [
    "AdaptiveZoSGA",
    "ChannelModel",
    "ElementModel",
    "KernelUnavailableError",
    "Links",
    "Method",
    "Objective",
    "Parameter",
    "ResponseFit",
    "Result",
    "Scenario",
    "Solution",
    "ZoSGA",
    "d_matrix",
    "load_run",
    "matched_filter",
    "plot",
    "power_control",
    "regularized_zero_forcing",
    "simulate",
    "sinr",
    "sum_rate",
    "wmmse",
    "wmmse_mimo",
    "zero_forcing",
]

# Names load on first use, so that a command's --help does not wait for torch.
_MODULES = {
    "channel.custom": ["ChannelModel"],
    "channel.links": ["Links"],
    "checks": ["KernelUnavailableError"],
    "methods.adaptive": ["AdaptiveZoSGA"],
    "methods.method": ["Method"],
    "methods.response_fit": ["ResponseFit"],
    "methods.zosga": ["ZoSGA"],
    "objectives.custom": ["Objective"],
    "precoding.api": ["power_control", "wmmse", "wmmse_mimo"],
    "precoding.linear": ["matched_filter", "regularized_zero_forcing", "zero_forcing"],
    "precoding.scores": ["d_matrix", "sinr", "sum_rate"],
    "precoding.solution": ["Solution"],
    "report.api": ["plot"],
    "report.merging": ["load_run"],
    "settings.scenario": ["Scenario"],
    "simulation.api": ["simulate"],
    "simulation.result": ["Result"],
    "surface.elements": ["ElementModel"],
    "surface.feasible": ["Parameter"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
