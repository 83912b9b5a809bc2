"""Times the manual's own classes against the built-in parts. Run it with nothing else on the machine."""

import json
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from timing import print_header, print_row

from zosga_torch import ZoSGA, simulate

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from extensions import Leaky, Lossy, MatchedFilter, Shadowed, SignAscent, Spsa  # type: ignore[import-not-found]


class LossyStepByStep(Lossy):
    traceable = False


SIMULATIONS = (16, 128, 2000)
ROUNDS = 3
PAPERS = {"method": "zosga", "wmmse": {"init": "matched"}}
SIMULATION_STEPS = 600_000
BUILT_IN = "The built-in parts, in µs per simulation-step"
CASES: dict[str, dict[str, Any]] = {
    BUILT_IN: {},
    "`method=ZoSGA`, the class": {"method": ZoSGA},
    "`Shadowed`, which has 32 elements": {"scenario": Shadowed},
    "`Lossy`": {"surface": Lossy},
    "`Leaky`, which makes H twice": {"surface": Leaky},
    "`SignAscent`": {"method": SignAscent},
    "`Spsa`, which runs WMMSE three times": {"method": Spsa},
    "An objective with a matched filter": {"objective": MatchedFilter},
    "`Lossy` without `traceable`": {"surface": LossyStepByStep},
}


def microseconds(settings: dict[str, Any], simulations: int) -> float:
    steps = 200 if settings.get("surface") is LossyStepByStep else SIMULATION_STEPS // simulations
    sizes = {"simulations": simulations, "steps": steps, "evaluation_draws": 1, "log_every": 101}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "θ has hardly moved")
        simulate(**PAPERS | settings, **sizes, device="cpu", folder=folder, progress=False)
        return 1e6 / json.loads(Path(folder, "summary.json").read_text())["steps_per_second"]


def main() -> None:
    columns = []
    for simulations in SIMULATIONS:
        rounds = [{name: microseconds(case, simulations) for name, case in CASES.items()} for _ in range(ROUNDS)]
        column = {name: statistics.median(times[name] / times[BUILT_IN] for times in rounds) for name in CASES}
        columns.append(column | {BUILT_IN: statistics.median(times[BUILT_IN] for times in rounds)})
    print_header("Time over the built-in parts'", *[f"{count} simulations" for count in SIMULATIONS])
    for name in CASES:
        print_row(name, *[column[name] for column in columns])


if __name__ == "__main__":
    main()
