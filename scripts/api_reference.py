"""Writes the API reference from the docstrings of the public names. With --check, it fails if that is out of date."""

import ast
import inspect
import itertools
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zosga_torch
from zosga_torch.channel.links import CascadedLinks
from zosga_torch.channel.model import Channel
from zosga_torch.optimize.api import SurfaceSolution
from zosga_torch.optimize.precoder import PrecoderSolution
from zosga_torch.power.log_fit import PowerModel
from zosga_torch.precoding.solution import PowerSolution, SinrSolution
from zosga_torch.result import Estimate, Evaluation

PAGE = Path(__file__).resolve().parents[1] / "docs/reference/api.md"
SECTIONS = {
    "Precoding": "wmmse wmmse_mimo power_control min_power max_min_sinr Solution PowerSolution SinrSolution sinr "
    "sum_rate d_matrix matched_filter zero_forcing regularized_zero_forcing KernelUnavailableError",
    "Surface and precoder": "optimize_surface SurfaceSolution optimize_precoder PrecoderSolution",
    "Channel estimation": "pilot_patterns estimate_links CascadedLinks",
    "Simulating": "simulate load_run plot Result Evaluation Estimate Scenario Channel Links ChannelModel ElementModel "
    "Objective",
    "Power alone": "PowerFit fit_power_log PowerModel",
    "Ask/tell": "ResponseFit AdaptiveZoSGA ZoSGA Method Parameter",
}
RETURNED = {
    kind.__name__: kind
    for kind in (
        PowerSolution,
        SinrSolution,
        SurfaceSolution,
        PrecoderSolution,
        CascadedLinks,
        PowerModel,
        Evaluation,
        Estimate,
        Channel,
    )
}
"""Users meet these, but neither import nor build them."""
BUILT_BY_USERS = ("PowerFit", "Links", "Parameter", "ResponseFit", "AdaptiveZoSGA", "ZoSGA", "Method")
ONLY = {
    "Channel": ["draw"],
    "CascadedLinks": ["direct", "cascaded", "elements", "effective"],
    "ResponseFit": [],
    "AdaptiveZoSGA": [],
    "ZoSGA": [],
}
"""Their other members are internal, or are described under their base."""
INTERNAL = (
    "scores",
    "check_downlink",
    "scheduler_state",
    "scheduled",
    "observe",
    "utility",
    "out_of_reach",
    "shared_data",
)
"""How our objectives schedule, and have a utility. It is no promise to users."""


def signature(name: str, function: Any) -> str:
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    text = str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in given]))
    return name + text.replace(repr(zosga_torch.Parameter()), "Parameter()")


def markdown(docstring: str) -> str:
    blocks = []
    for block in docstring.split("\n\n"):
        if block.startswith("Args:"):
            entries = re.split(r"\n(?=\S)", textwrap.dedent(block.partition("\n")[2]))
            block = "\n".join(re.sub(r"^(.*?):", r"- `\1`:", " ".join(entry.split())) for entry in entries)
        if not block.startswith(">>>"):
            blocks.append(block)
    return "\n\n".join(blocks)


def members(kind: type) -> Iterator[tuple[str, str]]:
    body = ast.parse(inspect.getsource(kind)).body[0].body  # type: ignore[attr-defined]
    for node, after in itertools.pairwise([*body, None]):
        if getattr(node, "name", "").startswith("__"):  # Python mangles these names
            continue
        if isinstance(node, ast.AnnAssign):
            yield ast.unparse(node.target), inspect.cleandoc(after.value.value) if isinstance(after, ast.Expr) else ""
        elif isinstance(node, ast.FunctionDef) and not any("setter" in ast.unparse(d) for d in node.decorator_list):
            member = getattr(kind, node.name)
            yield signature(node.name, member) if callable(member) else node.name, ast.get_docstring(node) or ""


def entry(name: str) -> Iterator[str]:
    value = RETURNED.get(name) or getattr(zosga_torch, name)
    yield f"### `{name}`"
    if inspect.isfunction(value) or name in BUILT_BY_USERS:
        yield f"```text\n{textwrap.fill(signature(name, value), 110, subsequent_indent='    ')}\n```"
    yield markdown(inspect.getdoc(value) or "")
    for title, docstring in members(value) if inspect.isclass(value) else ():
        member = title.partition("(")[0]
        is_internal = member.startswith("_") or (name == "Objective" and member in INTERNAL)
        is_hook = docstring.startswith("Optional:")  # extending.md lists those
        if not is_internal and not is_hook and member in ONLY.get(name, [member]):
            yield f"- **`{title}`** {textwrap.indent(markdown(docstring), '  ').strip()}".strip()


def page() -> str:
    listed = {name for names in SECTIONS.values() for name in names.split()}
    if missing := set(zosga_torch.__all__) - listed:
        raise SystemExit(f"add {', '.join(sorted(missing))} to SECTIONS in {Path(__file__).name}")
    returned = ", ".join(f"`{name}`" for name in RETURNED)
    parts = [
        "# API reference",
        "`python scripts/api_reference.py` writes this page from the docstrings. "
        "`help(name)` also shows their examples, and the [hooks](extending.md#hooks).\n"
        f"Import every name from `zosga_torch`, except {returned}, which calls only return.",
    ]
    for section, names in SECTIONS.items():
        parts += [f"## {section}", *[part for name in names.split() for part in entry(name)]]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        raise SystemExit("docs/reference/api.md is out of date; run python scripts/api_reference.py")
