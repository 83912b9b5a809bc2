"""Draws PowerFit's loss against the number of readings, beside the usual baselines, and prints its table."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from timing import print_header, print_row

from zosga_torch import PowerFit

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from rigs import Rig  # type: ignore[import-not-found]

SEED = 2026
COUNTS = (1, 2, 4, 8, 16)
"""Readings for each element."""
SPSA_STEPS = (0.03, 0.1, 0.3)
CASES = {
    "1 bit, no direct path": {"surfaces": 128, "elements": 64, "levels": 2},
    "1 bit, direct path": {"surfaces": 128, "elements": 64, "levels": 2, "direct": 1},
    "2 bits, no direct path": {"surfaces": 128, "elements": 64, "levels": 4},
    "Free phases, no direct path": {"surfaces": 128, "elements": 64, "levels": None},
    "1 bit, direct path, 20 dB more noise": {"surfaces": 128, "elements": 64, "levels": 2, "direct": 1, "noise": 1},
    "1 bit, no direct path, spikes": {"surfaces": 128, "elements": 64, "levels": 2, "spikes": 0.02},
    "256 elements, 1 bit, no direct path": {"surfaces": 24, "elements": 256, "levels": 2},
    "256 elements, free phases, direct path": {"surfaces": 24, "elements": 256, "levels": None, "direct": 1},
}
DRAWN_CASES = 3

Results = Iterator[Callable[[], np.ndarray]]
"""After each reading, a learner yields a function that gives its result."""


def random_setting(rig: Rig) -> np.ndarray:
    uniform = rig.rng.random(rig.gains.shape)
    return np.floor(uniform * rig.levels) if rig.levels else uniform * 2 * np.pi


def power_fit(rig: Rig) -> Results:
    optimiser = PowerFit(np.zeros(rig.gains.shape), levels=rig.levels, seed=SEED)
    while True:
        optimiser.tell(rig.read(optimiser.ask()))
        yield optimiser.result


def keep_the_best(rig: Rig, propose: Callable[[np.ndarray, int], np.ndarray]) -> Results:
    best = random_setting(rig)
    best_db = rig.read(best)
    yield best.copy
    for count in range(sys.maxsize):
        tried = propose(best, count)
        tried_db = rig.read(tried)
        best = np.where((tried_db >= best_db)[:, None], tried, best)
        best_db = np.maximum(tried_db, best_db)
        yield best.copy


def random_search(rig: Rig) -> Results:
    return keep_the_best(rig, lambda best, count: random_setting(rig))


def greedy_flips(rig: Rig) -> Results:
    """Change one element after the other, and keep each change that reads no lower."""

    def changed(best: np.ndarray, count: int) -> np.ndarray:
        is_chosen = np.arange(best.shape[1]) == count % best.shape[1]
        other = (best + rig.rng.integers(1, rig.levels, best.shape)) % rig.levels if rig.levels else random_setting(rig)
        return np.where(is_chosen, other, best)

    return keep_the_best(rig, changed)


def conditional_sample_mean(rig: Rig) -> Results:
    """Give each element the level at which random settings had the highest mean power. Free phases take four."""
    levels = rig.levels or 4
    unit = 1 if rig.levels else 2 * np.pi / levels
    sums = np.zeros((*rig.gains.shape, levels))
    counts = np.full_like(sums, 1e-9)

    def result() -> np.ndarray:
        return (sums / counts).argmax(-1) * unit

    while True:
        setting = rig.rng.integers(levels, size=rig.gains.shape)
        is_set = setting[..., None] == np.arange(levels)
        sums += is_set * 10 ** (rig.read(setting * unit) / 10)[:, None, None]
        counts += is_set
        yield result


def spsa(rig: Rig, step: float) -> Results:
    """Simultaneous perturbation of continuous phases, which are rounded for the surface."""

    def setting(phases: np.ndarray) -> np.ndarray:
        return np.round(phases * rig.levels / (2 * np.pi)) % rig.levels if rig.levels else phases

    phases = rig.rng.uniform(0, 2 * np.pi, rig.gains.shape)
    elements = phases.shape[1]
    for count in range(sys.maxsize):
        signs = rig.rng.choice([-1, 1], phases.shape)
        difference = rig.read(setting(phases + 0.6 * signs)) - rig.read(setting(phases - 0.6 * signs))
        phases = phases + step / (1 + count / elements) * difference[:, None] * signs
        yield from [setting(phases).copy] * 2


def losses(learner: Callable[[Rig], Results], case: dict) -> np.ndarray:
    """Return the losses in dB, `[counts, surfaces]`."""
    rig = Rig(**case, seed=SEED)
    checks = [count * case["elements"] for count in COUNTS]
    results = zip(range(1, checks[-1] + 1), learner(rig), strict=False)
    return np.array([rig.loss_db(result()) for readings, result in results if readings in checks])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="where to write it, such as power_only.png")
    path = parser.parse_args().figure
    figure, panels = plt.subplots(1, DRAWN_CASES, figsize=(9, 3.2), sharey=True, layout="constrained")
    print_header("Readings for each element", *map(str, COUNTS))
    for number, (name, case) in enumerate(CASES.items()):
        ours = losses(power_fit, case)
        by_step = [losses(lambda rig, step=step: spsa(rig, step), case).mean(1) for step in SPSA_STEPS]
        baselines = {
            "Random search": losses(random_search, case).mean(1),
            "Greedy flips": losses(greedy_flips, case).mean(1),
            "Conditional sample mean": losses(conditional_sample_mean, case).mean(1),
            "SPSA, at its best step": np.min(by_step, 0),
        }
        best = np.min(list(baselines.values()), 0)
        print_row(name, *[f"{a:.2f} / {b:.2f}" for a, b in zip(ours.mean(1), best, strict=True)])
        if number < DRAWN_CASES:
            readings = [count * case["elements"] for count in COUNTS]
            for (label, means), marker in zip(({"PowerFit": ours.mean(1)} | baselines).items(), "osv^D", strict=True):
                panels[number].loglog(readings, means, marker=marker, label=label if number == 0 else None)
            panels[number].set_xticks(readings, map(str, readings))
            panels[number].set(title=name, xlabel="Readings")
            panels[number].tick_params(axis="x", which="minor", bottom=False)
    panels[0].set_ylabel("Loss against the best setting (dB)")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main()
