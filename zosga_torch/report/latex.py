"""The table of a report for LaTeX, with booktabs."""

import math
import re

from zosga_torch.objectives.catalogue import RATE_UNIT
from zosga_torch.report.labels import (
    capitalised,
    describe,
    quantity,
    rate_label,
    start_name,
    utility_label,
    value_name,
    with_units,
)
from zosga_torch.report.output import RunOutput, in_a_sentence
from zosga_torch.report.runs import Runs
from zosga_torch.report.statistics import total_ci95
from zosga_torch.report.swept import swept

ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would belong to the line break
    "*": "{*}",
    "−": "$-$",
    "–": "--",
    "×": r"$\times$",
}
HEADINGS = {
    "scenario.name": "Scenario",
    "method.name": "Method",
    "surface.name": "Surface",
    "objective.name": "Objective",
    "scenario.irs_irs.blocked": "Reflection",
    "net_sum_rate": "Net rate",
    "jain_index": "Jain's index",
    "initial_utility": "Initial utility",
    "outage_rate": "5% outage",
    "radiated_power": "Radiated (mW)",
    "infeasible_share": "Infeasible share",
    "trajectory_mean": "Mean over the way",
}


def escaped(text: str) -> str:
    """Return text as one line that LaTeX prints literally."""
    return "".join(ESCAPES.get(character, character) for character in re.sub(r"[\s\x00-\x1f]+", " ", text))


def _rate_cell(result: RunOutput, name: str) -> str:
    """Return a rate's mean and its 95% interval, in math mode."""
    if name not in result.rates:
        return "--"
    factor = 1000 if name == "radiated_power" else 1  # W to mW
    mean = factor * result.rates[name]["mean"]
    spread = factor * total_ci95(result.rates[name])
    decimals = 3 if abs(mean) >= 0.01 or not mean else 3 - math.floor(math.log10(abs(mean)))
    if math.isnan(spread):
        return f"${mean:.{decimals}f}$"
    return rf"${mean:.{decimals}f} \pm {spread:.{decimals}f}$"


def _setting_column(results: Runs, key: str) -> list[str]:
    """Return a setting's column, from its heading down: numbers where a figure has them, and else words."""
    axis = swept(results, key)
    if axis is not None:
        cells = ["--" if x is None else axis.limits.get(x, f"${x:.12g}$") for x in axis.places]
        return [escaped(axis.label), *cells]
    heading = HEADINGS.get(key) or capitalised(quantity(key)[0])
    cells = [describe(result, [key], results).removeprefix(f"{heading} ") for result in results]
    blank = "Single" if heading == "Reflection" else "--"
    return [escaped(heading), *[escaped(cell) or blank for cell in cells]]


def latex_table(results: Runs) -> str:
    """Return results.tex, a tabular with a row for each result."""
    keys = results.keys or ["method.name"]
    if "method.name" in keys:  # the method's label says whether it is adaptive
        keys = [key for key in keys if key != "method.adaptive"]
    headings = HEADINGS | {"initial_sum_rate": capitalised(start_name(results))}
    headings["sum_rate"] = value_name(results)
    columns = [_setting_column(results, key) for key in keys]
    units = {result.unit for result in results}
    if len(units) > 1:
        columns.append(["Unit", *[escaped(result.unit) or "--" for result in results]])
    elif units != {RATE_UNIT}:
        headings["sum_rate"] = rate_label(results)
    if any(result.utility_unit != result.unit for result in results):
        headings["initial_utility"] = f"Initial {in_a_sentence(utility_label(results))}"
        headings["utility"] = utility_label(results)
        headings["gain"] = with_units("Gain", [result.gain_unit for result in results])
    alignment = "l" * len(columns) + "r" * len(results.rate_names)
    for name in results.rate_names:
        heading = escaped(headings.get(name, capitalised(name)))
        columns.append([heading, *[_rate_cell(result, name) for result in results]])
    rows = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
    note = f"Rates are in {RATE_UNIT}, with 95% intervals." if units == {RATE_UNIT} else "The intervals are of 95%."
    lines = [
        rf"% It needs \usepackage{{booktabs}}. {note}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        rows[0],
        r"\midrule",
        *rows[1:],
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
