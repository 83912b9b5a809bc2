"""The public `Result`. Loading a stored one for a report needs no torch, so that is imported late."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zosga_torch.io.merging import load_output
from zosga_torch.objectives.catalogue import RATE_UNIT
from zosga_torch.plugins import Tree
from zosga_torch.scenario.settings import RunSettings
from zosga_torch.simulation.output import RunOutput, gain_in_words, in_a_sentence
from zosga_torch.simulation.statistics import OUTAGE, describe_samples, format_interval, format_power, gains_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from torch import Tensor


def _tensor(array: np.ndarray) -> "Tensor":
    import torch

    return torch.from_numpy(array.copy())


@dataclass(frozen=True, repr=False)
class Estimate:
    """A rate over the simulations, in bit/s/Hz unless the objective has its own `unit`."""

    mean: float
    ci95: float | None
    """The half-width of Student's 95% interval over simulations. None for a single one."""
    _values: np.ndarray = field(compare=False)
    recording_ci95: float | None = None
    """For recorded links, the same over the samples that were scored: how far the recording may be from its source."""
    _unit: str = field(default=RATE_UNIT, compare=False)

    @property
    def values(self) -> "Tensor":
        """Each simulation's own, `[B]`."""
        return _tensor(self._values)

    def __repr__(self) -> str:
        return f"{format_interval(vars(self))} {self._unit}".rstrip()


class Power(Estimate):
    """An `Estimate` of a power in watts."""

    def __repr__(self) -> str:
        watts = f"{format_power(vars(self))} W"
        return f"{watts} ({10 * math.log10(self.mean) + 30:.2f} dBm)" if self.mean > 0 else watts


def _roundings(by_bits: Tree | None) -> str:
    """Return the means under coarse control as a remark, if there are any."""
    means = [f"{bits}-bit {rate['mean']:.3f}" for bits, rate in (by_bits or {}).items()]
    return f" (rounded: {', '.join(means)})" if means else ""


class Evaluation:
    """The start and the learned setting of every simulation, scored on the same fresh realizations."""

    def __init__(self, output: RunOutput) -> None:
        self._output = output
        self._arrays = output.arrays
        self._rates = output.rates

    def _estimate(self, interval: Tree, values: np.ndarray, unit: str | None = None) -> Estimate:
        return Estimate(**interval, _values=values, _unit=self._output.unit if unit is None else unit)

    def _optional(self, name: str, unit: str | None = None) -> Estimate | None:
        return self._estimate(self._rates[name], self._arrays[name], unit) if name in self._arrays else None

    def _utilities(self, prefix: str) -> np.ndarray:
        return self._arrays.get(f"{prefix}utility", self._arrays[f"{prefix}sum_rate"])

    @property
    def sum_rate(self) -> Estimate:
        """The weighted sum rate of the learned setting. With your objective, it is Σ weights · rates of that."""
        return self._estimate(self._rates["sum_rate"], self._arrays["sum_rate"])

    @property
    def initial_sum_rate(self) -> Estimate:
        """The sum rate of the start, which is random unless you gave one."""
        return self._estimate(self._rates["initial_sum_rate"], self._arrays["initial_sum_rate"])

    @property
    def utility(self) -> Estimate:
        """The objective's value for the learned setting. By default it is the sum rate, and for `min_power` in dBm."""
        return self._estimate(self._rates["utility"], self._utilities(""), self._output.utility_unit)

    @property
    def initial_utility(self) -> Estimate:
        """The objective's value for the start."""
        return self._estimate(self._rates["initial_utility"], self._utilities("initial_"), self._output.utility_unit)

    @property
    def gain(self) -> Estimate:
        """The paired difference `utility` − `initial_utility`. For `min_power`, it is the saving in dB."""
        return self._estimate(self._rates["gain"], gains_of(self._arrays), self._output.gain_unit)

    @property
    def outage_rate(self) -> Estimate | None:
        """The sum rate that 95% of all single realizations reach. None for runs stored before release 0.3."""
        rates = self._arrays.get("realization_sum_rate")
        return None if rates is None else self._estimate(self._rates["outage_rate"], np.quantile(rates, OUTAGE, axis=1))

    @property
    def infeasible_share(self) -> Estimate | None:
        """The share of the realizations in which the result misses its `constraints`, or the targets of `min_power`."""
        return self._optional("infeasible_share", "")

    @property
    def trajectory_mean(self) -> Estimate | None:
        """With `steps_per_sample`, the mean of the learning curve over the whole way. The others are at its end."""
        return self._optional("trajectory_mean", self._output.utility_unit)

    @property
    def net_sum_rate(self) -> Estimate | None:
        """What the pilots leave of `sum_rate`, if the scenario has `coherence_symbols`."""
        return self._optional("net_sum_rate")

    @property
    def radiated_power(self) -> Estimate | None:
        """The watts that active surfaces send out, signal and noise. Add the transmit power for the total."""
        values = self._arrays.get("radiated_power")
        return None if values is None else Power(**self._rates["radiated_power"], _values=values)

    @property
    def rounded_sum_rate(self) -> dict[int, Estimate]:
        """The sum rates of the result, rounded to 1, 2 and 3 bits. `instantaneous` rounds no connected one."""
        pairs = zip(self._rates["rounded_sum_rate"].items(), self._arrays["rounded_sum_rate"].T, strict=False)
        return {int(bits): self._estimate(rate, values) for (bits, rate), values in pairs}

    @property
    def user_rates(self) -> "Tensor":
        """The users' unweighted rates `[B, K]` with the learned setting."""
        return _tensor(self._arrays["user_rates"])

    def _lines(self) -> list[tuple[str, str]]:
        """Return the printed lines, each as a name and a text."""
        label = in_a_sentence(self._output.label)
        lines = [
            (f"initial {label}", f"{self.initial_sum_rate}"),
            (f"final {label}", f"{self.sum_rate}{_roundings(self._rates['rounded_sum_rate'])}"),
        ]
        if self.net_sum_rate is not None:
            lines.append((f"net {label}", f"{self.net_sum_rate}, after the pilots"))
        if self.radiated_power is not None:
            lines.append(("surfaces radiate", f"{self.radiated_power}"))
        if "utility" in self._arrays:
            users = ", ".join(f"{rate:.3f}" for rate in self._rates["user_rates"])
            lines.append(("user rates", f"{users}; Jain's index {format_interval(self._rates['jain_index'])}"))
            lines.append(("initial utility", f"{self.initial_utility}"))
            lines.append(("final utility", f"{self.utility}{_roundings(self._rates.get('rounded_utility'))}"))
        if self.infeasible_share is not None:
            lines.append(("infeasible", f"{100 * self.infeasible_share.mean:.3g}% of the realizations"))
        lines.append(("gain", f"{self.gain} (95% intervals over simulations)"))
        if self.trajectory_mean is not None:
            lines.append(("over the way", f"{self.trajectory_mean}"))
        samples = describe_samples(self._arrays)
        if samples:
            lines.append(("samples", samples))
        return lines

    def __repr__(self) -> str:
        return describe_rates(self)


class Result(Evaluation):
    """What `simulate` and `load_run` return: an `Evaluation`, and more.

    Its tensors are on the CPU, with a row for each of B simulations.
    """

    def __init__(self, output: RunOutput, settings: RunSettings | None = None) -> None:
        """Internal. `settings` may hold the user's classes, which a stored config only names."""
        super().__init__(output)
        self._settings = settings

    @property
    def settings(self) -> Tree:
        """The run's settings by the command line's dotted keys."""
        return dict(self._output.settings)

    @property
    def folder(self) -> Path | None:
        """The run's folder, if it has one. For merged shards, it is the first one's."""
        return self._output.folders[0] if self._output.folders else None

    @property
    def curve(self) -> "Tensor":
        """The mean utility at each step, `[steps]`. For recorded links, on the samples that it learns from."""
        return _tensor(self._arrays["curve"])

    @property
    def theta(self) -> "Tensor":
        """The learned setting, `[B, S]`."""
        return _tensor(self._arrays["theta"])

    @property
    def coefficients(self) -> "Tensor":
        """The learned reflection coefficients, `[B, N]`; a varactor's at the carrier.

        A STAR surface has `[B, N, 2]`, towards the front and the back. A connected one has `[B, N, group]`: each
        element's row of its group's block.
        """
        return _tensor(self._arrays["coefficients"])

    def _lines(self) -> list[tuple[str, str]]:
        lines = super()._lines()
        if self._output.utility:
            lines.append(("utility", f"the {self._output.utility}; {gain_in_words(self._output)}"))
        if self._output.is_weighted:
            weights = self._output.settings["scenario.weights"]
            lines.append(("weights", f"{weights}, which sum to 1" if isinstance(weights, str) else str(weights)))
        return lines

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the learning curve, by default in a new figure of pyplot's."""
        from zosga_torch.report.plotting import draw_run, new_figure

        return draw_run(self._output, axes or new_figure(is_shown=True).add_subplot())

    def evaluate(self, scenario: Any, **settings: Any) -> Evaluation:
        """Score the start and the learned setting of each simulation on another scenario with as many elements.

        Each simulation keeps its random numbers, so a scenario of the same sizes has the same fixed parts.

        Args:
            scenario: A `Scenario`, or anything that `Scenario.load` takes.
            settings: Changes to `evaluation_draws`, `estimation_error_db`, `wmmse`, `seed`, `device`, `precision`,
                `backend`, `chunk` or `objective`. `surface` maps the same θ through another element model.
        """
        from zosga_torch.simulation.transfer import evaluate_elsewhere

        tree = self._output.config
        if self._settings:
            tree = tree | {"surface": self._settings.surface, "objective": self._settings.objective}
        return Evaluation(evaluate_elsewhere(tree, self._arrays, scenario, settings))

    def __repr__(self) -> str:
        config = self._output.config
        simulations = len(self._arrays["simulation"])
        shard = f" (shard {config['shard']} of {config['shards']})" if config["shards"] > 1 else ""
        return (
            f"{config['method']['name']} on {config['scenario']['name']}, {config['surface']['name']} elements: "
            f"{simulations} simulations{shard} x {config['steps']} steps\n{describe_rates(self)}"
        )


def load_run(folder: str | os.PathLike[str]) -> Result:
    """Return the `Result` of a finished run that any release has stored. A folder of shards gives their whole."""
    return Result(load_output(folder))


def describe_rates(evaluation: Evaluation, *more: tuple[str, str]) -> str:
    """Return the rates as aligned lines. `more` has further lines, each as a name and a text."""
    lines = [*evaluation._lines(), *more]  # noqa: SLF001
    width = max(len(name) for name, _ in lines)
    return "\n".join(f"{name:{width}}  {text}" for name, text in lines)


def output_of(result: Result) -> RunOutput:
    return result._output  # noqa: SLF001
