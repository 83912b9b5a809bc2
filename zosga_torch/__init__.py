"""A differentiable simulator of reflecting surfaces, model-free learning with ZoSGA, and batched WMMSE precoding.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from zosga_torch.version import __version__ as __version__

if TYPE_CHECKING:
    from zosga_torch.channel.estimators import estimate_links, pilot_patterns
    from zosga_torch.channel.links import Links
    from zosga_torch.channel.model import ChannelModel
    from zosga_torch.checks import KernelUnavailableError
    from zosga_torch.methods.adaptive import AdaptiveZoSGA
    from zosga_torch.methods.method import Method
    from zosga_torch.methods.response_fit import ResponseFit
    from zosga_torch.methods.zosga import ZoSGA
    from zosga_torch.objectives.objective import Objective
    from zosga_torch.optimize.api import optimize_surface
    from zosga_torch.optimize.precoder import optimize_precoder
    from zosga_torch.power.log_fit import fit_power_log
    from zosga_torch.power.power_fit import PowerFit
    from zosga_torch.precoding.api import power_control, wmmse, wmmse_mimo
    from zosga_torch.precoding.linear import matched_filter, regularized_zero_forcing, zero_forcing
    from zosga_torch.precoding.scores import d_matrix, sinr, sum_rate
    from zosga_torch.precoding.solution import Solution
    from zosga_torch.precoding.targets import max_min_sinr, min_power
    from zosga_torch.report.api import plot
    from zosga_torch.result import Result, load_run
    from zosga_torch.run import simulate
    from zosga_torch.scenario.scenario import Scenario
    from zosga_torch.surface.feasible import Parameter
    from zosga_torch.surface.model import ElementModel


__all__ = [
    "AdaptiveZoSGA",
    "ChannelModel",
    "ElementModel",
    "KernelUnavailableError",
    "Links",
    "Method",
    "Objective",
    "Parameter",
    "PowerFit",
    "ResponseFit",
    "Result",
    "Scenario",
    "Solution",
    "ZoSGA",
    "d_matrix",
    "estimate_links",
    "fit_power_log",
    "load_run",
    "matched_filter",
    "max_min_sinr",
    "min_power",
    "optimize_precoder",
    "optimize_surface",
    "pilot_patterns",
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
    "channel.model": ["ChannelModel"],
    "channel.estimators": ["estimate_links", "pilot_patterns"],
    "channel.links": ["Links"],
    "checks": ["KernelUnavailableError"],
    "methods.adaptive": ["AdaptiveZoSGA"],
    "methods.method": ["Method"],
    "methods.response_fit": ["ResponseFit"],
    "methods.zosga": ["ZoSGA"],
    "objectives.objective": ["Objective"],
    "optimize.api": ["optimize_surface"],
    "optimize.precoder": ["optimize_precoder"],
    "power.log_fit": ["fit_power_log"],
    "power.power_fit": ["PowerFit"],
    "precoding.api": ["power_control", "wmmse", "wmmse_mimo"],
    "precoding.linear": ["matched_filter", "regularized_zero_forcing", "zero_forcing"],
    "precoding.scores": ["d_matrix", "sinr", "sum_rate"],
    "precoding.solution": ["Solution"],
    "precoding.targets": ["max_min_sinr", "min_power"],
    "report.api": ["plot"],
    "scenario.scenario": ["Scenario"],
    "run": ["simulate"],
    "result": ["Result", "load_run"],
    "surface.model": ["ElementModel"],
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
