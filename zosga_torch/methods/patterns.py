"""Orthogonal patterns of ±1 for probing a surface."""

import functools
import itertools
import math
import random

import numpy as np


class Patterns:
    """The rows of a Hadamard matrix by Paley's construction, shuffled, with random signs on its columns.

    Its order L is the first from `least` on that is one more than a prime of the form 4k + 3. Stored runs depend on
    these patterns.
    """

    def __init__(self, least: int, seed: int) -> None:
        candidates = itertools.count(max(3, least - 1) | 3, 4)
        prime = next(q for q in candidates if all(q % factor for factor in range(3, math.isqrt(q) + 1, 2)))
        self.order = prime + 1
        self._residues = np.full(prime, -1.0)
        self._residues[np.arange(prime, dtype=np.int64) ** 2 % prime] = 1
        draws = random.Random(f"patterns/{seed}")  # only random() is promised to stay the same in every Python
        self._rows = np.argsort([draws.random() for _ in range(self.order)])
        self._signs = np.sign([draws.random() - 0.5 for _ in range(self.order)])

    def at(self, step: int) -> np.ndarray:
        """Return a step's pattern `[L]`. Any L steps in a row have orthogonal patterns."""
        row = int(self._rows[step % self.order])
        if row == 0:
            return self._signs
        return self._signs * np.concatenate([[-1], self._residues[1 - row :], self._residues[: 1 - row]])


patterns = functools.lru_cache(maxsize=8)(Patterns)
