"""Scores a finished run's settings on another scenario."""

from typing import Any

import numpy as np
import torch

from zosga_torch.checks import InputError
from zosga_torch.settings.composing import named_tree
from zosga_torch.settings.keys import Tree, merged
from zosga_torch.settings.parsing import parse
from zosga_torch.settings.scenario import Scenario
from zosga_torch.simulation.chunking import choose_compute, fit_chunks
from zosga_torch.simulation.output import joined_arrays
from zosga_torch.simulation.scoring import Scorer

MAY_CHANGE = (
    *("evaluation_draws", "estimation_error_db", "wmmse", "amplitude", "seed"),
    *("device", "precision", "backend", "chunk"),
)


def evaluate_elsewhere(config: Tree, arrays: dict[str, np.ndarray], source: Any, given: Tree) -> dict[str, np.ndarray]:
    changes = named_tree(given)
    if fixed := sorted(changes.keys() - set(MAY_CHANGE)):
        raise InputError(f"{fixed[0]} is not a setting of an evaluation; there are {', '.join(MAY_CHANGE)}")
    scenario = source if isinstance(source, Scenario) else Scenario.load(source)
    if scenario.elements != (elements := arrays["coefficients"].shape[1]):
        raise InputError(f"the result sets {elements} elements, and {scenario} has {scenario.elements}")
    if {"name", "_target_"} & changes.get("amplitude", {}).keys():
        config = config | {"amplitude": {}}
    # The run may come from another machine, and nothing learns here.
    here = {
        "device": "auto",
        "backend": "auto",
        "chunk": None,
        "scenario": scenario._tree,
        "method": {"name": "random"},
    }
    settings = parse(merged(config | here, changes))
    compute = choose_compute(settings, scenario)
    parts, first = [], settings.simulation_range.start
    for simulations in fit_chunks(settings, scenario, compute).ranges:
        scorer, rows = (
            Scorer(settings, scenario, compute, simulations),
            slice(simulations.start - first, simulations.stop - first),
        )
        if len(scorer.element.parameters) * elements != arrays["theta"].shape[1]:
            raise InputError(f"amplitude={settings.amplitude['name']} has other parameters than the result's θ")
        start, theta = (
            torch.tensor(arrays[name][rows]).to(compute.device, compute.dtype) for name in ("initial_theta", "theta")
        )
        parts.append(scorer.evaluate(start, theta))
    return joined_arrays(parts)
