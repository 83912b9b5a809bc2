"""The public `Result`. Loading a stored one for a report needs no torch, so that is imported late."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zosga_torch.settings.keys import Tree
from zosga_torch.settings.schema import RunSettings
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import describe_samples, format_interval, format_power, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from torch import Tensor


def _tensor(array: np.ndarray) -> "Tensor":
    import torch

    return torch.from_numpy(array.copy())


@dataclass(frozen=True, repr=False)
class Estimate:
    """A rate in bit/s/Hz, over the simulations."""

    mean: float
    ci95: float | None
    """The half-width of Student's 95% interval over simulations. None for a single one."""
    _values: np.ndarray = field(compare=False)
    recording_ci95: float | None = None
    """For recorded links, the same over the samples that were scored: how far the recording may be from its source."""

    @property
    def values(self) -> "Tensor":
        """Each simulation's own, `[B]`."""
        return _tensor(self._values)

    def __repr__(self) -> str:
        return f"{format_interval(vars(self))} bit/s/Hz"


class Power(Estimate):
    """The same in watts."""

    def __repr__(self) -> str:
        return f"{format_power(vars(self))} W" + (
            f" ({10 * math.log10(self.mean) + 30:.2f} dBm)" if self.mean > 0 else ""
        )


class Evaluation:
    """The start and the learned setting of every simulation, scored on the same fresh realizations."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays, self._rates = arrays, summarise(arrays)

    @property
    def sum_rate(self) -> Estimate:
        """Of the learned setting."""
        return Estimate(**self._rates["sum_rate"], _values=self._arrays["sum_rate"])

    @property
    def initial_sum_rate(self) -> Estimate:
        """Of the start, which is random unless you gave one."""
        return Estimate(**self._rates["initial_sum_rate"], _values=self._arrays["initial_sum_rate"])

    def _utilities(self, prefix: str) -> np.ndarray:
        return self._arrays.get(f"{prefix}utility", self._arrays[f"{prefix}sum_rate"])

    @property
    def utility(self) -> Estimate:
        """The objective's value for the learned setting. Unless that is a fair one, it is the sum rate."""
        return Estimate(**self._rates["utility"], _values=self._utilities(""))

    @property
    def initial_utility(self) -> Estimate:
        """The same for the start."""
        return Estimate(**self._rates["initial_utility"], _values=self._utilities("initial_"))

    @property
    def gain(self) -> Estimate:
        """Their paired difference."""
        return Estimate(**self._rates["gain"], _values=self._utilities("") - self._utilities("initial_"))

    @property
    def net_sum_rate(self) -> Estimate | None:
        """What the pilots leave of `sum_rate`, if the scenario has `coherence_symbols`."""
        values = self._arrays.get("net_sum_rate")
        return None if values is None else Estimate(**self._rates["net_sum_rate"], _values=values)

    @property
    def radiated_power(self) -> Estimate | None:
        """In watts: what active surfaces send out, signal and noise. Add the transmit power for the total."""
        values = self._arrays.get("radiated_power")
        return None if values is None else Power(**self._rates["radiated_power"], _values=values)

    @property
    def rounded_sum_rate(self) -> dict[int, Estimate]:
        """Of the learned setting, rounded to 1, 2 and 3 bits."""
        pairs = zip(self._rates["rounded_sum_rate"].items(), self._arrays["rounded_sum_rate"].T, strict=True)
        return {int(bits): Estimate(**rate, _values=values) for (bits, rate), values in pairs}

    @property
    def user_rates(self) -> "Tensor":
        """`[B, K]`, of the learned setting, unweighted."""
        return _tensor(self._arrays["user_rates"])

    def _describe_rates(self) -> str:
        rounded = ", ".join(f"{bits}-bit {rate.mean:.3f}" for bits, rate in self.rounded_sum_rate.items())
        more = f"net sum rate      {self.net_sum_rate}, after the pilots\n" * (self.net_sum_rate is not None)
        more += f"surfaces radiate  {self.radiated_power}\n" * (self.radiated_power is not None)
        if "utility" in self._arrays:
            users = ", ".join(f"{rate:.3f}" for rate in self._rates["user_rates"])
            more += f"user rates        {users}; Jain's index {format_interval(self._rates['jain_index'])}\n"
            more += f"initial utility   {self.initial_utility}\nfinal utility     {self.utility}\n"
        return (
            f"initial sum rate  {self.initial_sum_rate}\n"
            f"final sum rate    {self.sum_rate} (rounded: {rounded})\n{more}"
            f"gain              {self.gain} (95% intervals over simulations)"
        ) + (f"\nsamples           {describe_samples(self._arrays)}" if "sample_counts" in self._arrays else "")

    def __repr__(self) -> str:
        return self._describe_rates()


class Result(Evaluation):
    """What `simulate` and `load_run` return: an `Evaluation`, and more.

    Its tensors are on the CPU, with a row for each of B simulations.
    """

    def __init__(self, output: RunOutput, settings: RunSettings | None = None) -> None:
        """Internal. `settings` may hold the user's classes, which a stored config only names."""
        super().__init__(output.arrays)
        self._output, self._settings = output, settings

    @property
    def settings(self) -> Tree:
        """The run's settings by the command line's dotted keys."""
        return dict(self._output.settings)

    @property
    def folder(self) -> Path | None:
        """Where it is stored, if it is. Of merged shards, the first one's."""
        return self._output.folders[0] if self._output.folders else None

    @property
    def curve(self) -> "Tensor":
        """`[steps]`: the mean sum rate at each step. For recorded links, on the samples that it learns from."""
        return _tensor(self._arrays["curve"])

    @property
    def theta(self) -> "Tensor":
        """The learned setting, `[B, S]`."""
        return _tensor(self._arrays["theta"])

    @property
    def coefficients(self) -> "Tensor":
        """Its reflection coefficients, `[B, N]`; a varactor's at the carrier.

        A STAR surface has `[B, N, 2]`, towards the front and the back. A connected one has `[B, N, group]`: each
        element's row of its group's block.
        """
        return _tensor(self._arrays["coefficients"])

    def _describe_rates(self) -> str:
        weights = self._output.settings["scenario.weights"]
        note = f"\nweights           {weights}" + ", which sum to 1" * isinstance(weights, str)
        meaning = f"\nutility           the {self._output.utility}; the gain is in that" * bool(self._output.utility)
        return super()._describe_rates() + meaning + note * self._output.is_weighted

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the learning curve, by default in a new figure of pyplot's."""
        from zosga_torch.plotting import draw_run, new_figure

        return draw_run(self._output, axes or new_figure(is_shown=True).add_subplot())

    def evaluate(self, scenario: Any, **settings: Any) -> Evaluation:
        """Score the start and the learned setting of each simulation on another scenario with as many elements.

        Each simulation keeps its random numbers, so a scenario of the same sizes has the same fixed parts.

        Args:
            scenario: A `Scenario`, or anything that `Scenario.load` takes.
            settings: Changes to `evaluation_draws`, `estimation_error_db`, `wmmse`, `seed`, `device`, `precision`,
                `backend`, `chunk` or `objective`. `amplitude` maps the same θ through another element model.
        """
        from zosga_torch.simulation.evaluation import evaluate_elsewhere

        tree = self._output.config | {
            group: getattr(self._settings, group) for group in ("amplitude", "objective") if self._settings
        }
        return Evaluation(evaluate_elsewhere(tree, self._arrays, scenario, settings))

    def __repr__(self) -> str:
        config, simulations = self._output.config, len(self._arrays["simulation"])
        shard = f" (shard {config['shard']} of {config['shards']})" if config["shards"] > 1 else ""
        return (
            f"{config['method']['name']} on {config['scenario']['name']}, {config['amplitude']['name']} elements: "
            f"{simulations} simulations{shard} x {config['steps']} steps\n{self._describe_rates()}"
        )


def output_of(result: Result) -> RunOutput:
    return result._output  # noqa: SLF001


def describe_rates(result: Result) -> str:
    return result._describe_rates()  # noqa: SLF001
