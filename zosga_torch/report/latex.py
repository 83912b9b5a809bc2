"""The table of a report for LaTeX, with booktabs."""

import math
import re
from collections.abc import Sequence

from zosga_torch.plotting import start_name
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import capitalised, describe, quantity
from zosga_torch.report.swept import swept
from zosga_torch.report.tables import rate_columns
from zosga_torch.simulation.output import RunOutput
from zosga_torch.simulation.statistics import total_ci95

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
    "amplitude.name": "Surface",
    "objective.name": "Objective",
    "scenario.irs_irs.blocked": "Reflection",
    "sum_rate": "Sum rate",
    "net_sum_rate": "Net rate",
    "jain_index": "Jain's index",
    "initial_utility": "Initial utility",
    "outage_rate": "5% outage",
    "radiated_power": "Radiated (mW)",
}


def escaped(text: str) -> str:
    return "".join(ESCAPES.get(character, character) for character in re.sub(r"[\s\x00-\x1f]+", " ", text))


def _rate(result: RunOutput, name: str) -> str:
    if name not in result.rates:
        return "--"
    factor = 1000 if name == "radiated_power" else 1
    mean, spread = factor * result.rates[name]["mean"], factor * total_ci95(result.rates[name])
    decimals = 3 if abs(mean) >= 0.01 or not mean else 3 - math.floor(math.log10(abs(mean)))
    return f"${mean:.{decimals}f}" + (rf" \pm {spread:.{decimals}f}$" if spread == spread else "$")


def _settings(results: Sequence[RunOutput], key: str) -> list[str]:
    """A column, from its heading down: numbers where a figure has them, and else words."""
    if axis := swept(results, key):
        cells = ["--" if x is None else axis.limits.get(x, f"${x:.12g}$") for x in axis.places]
        return [escaped(axis.label), *cells]
    heading = HEADINGS.get(key) or capitalised(quantity(key)[0])
    cells = [describe(result, [key], results).removeprefix(f"{heading} ") for result in results]
    return [escaped(heading), *[escaped(cell) or ("Single" if heading == "Reflection" else "--") for cell in cells]]


def latex_table(results: Sequence[RunOutput]) -> str:
    keys, headings = (
        varying_keys(results) or ["method.name"],
        HEADINGS | {"initial_sum_rate": capitalised(start_name(results))},
    )
    keys = [key for key in keys if key != "method.adaptive" or "method.name" not in keys]  # its label says that
    if any(result.is_weighted for result in results):
        headings["sum_rate"] = "Weighted sum rate"
    columns = [_settings(results, key) for key in keys] + [
        [escaped(headings.get(name, capitalised(name))), *[_rate(result, name) for result in results]]
        for name in rate_columns(results)
    ]
    heading, *rows = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = [
        r"% It needs \usepackage{booktabs}. Rates are in bit/s/Hz, with 95% intervals.",
        rf"\begin{{tabular}}{{{'l' * len(keys)}{'r' * (len(columns) - len(keys))}}}",
        *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"),
    ]
    return "\n".join(lines) + "\n"
