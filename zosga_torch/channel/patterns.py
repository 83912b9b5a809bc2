"""The surface's settings during the pilots."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from zosga_torch.checks import InputError, require_choice, require_count

MOST_ENTRIES = 2**27
"""Of all patterns together. That is 2 GB."""


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _conference_matrix(prime: int) -> np.ndarray:
    """Return Paley's matrix of order prime + 1: a zero diagonal, and else ±1 by the quadratic residues."""
    character = np.full(prime, -1, np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    matrix = np.zeros((prime + 1, prime + 1), np.int8)
    matrix[0, 1:] = 1
    matrix[1:, 0] = character[-1]
    matrix[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime))]
    return matrix


def hadamard_matrix(order: int) -> np.ndarray | None:
    """Return a matrix of ±1 with orthogonal columns, by Sylvester's or Paley's constructions, if they have one."""
    doubling = np.array([[1, 1], [1, -1]], np.int8)
    if order == 1:
        return np.ones((1, 1), np.int8)
    if order != 2 and order % 4:
        return None
    half = hadamard_matrix(order // 2)
    if half is not None:
        return np.kron(doubling, half)
    if _is_prime(order - 1):
        return _conference_matrix(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        on_diagonal = np.kron(np.eye(order // 2, dtype=np.int8), np.array([[1, -1], [-1, -1]], np.int8))
        return np.kron(_conference_matrix(order // 2 - 1), doubling) + on_diagonal
    return None


def _hadamard(elements: int, count: int | None) -> np.ndarray:
    matrix = hadamard_matrix(count) if count and count > elements else None
    if matrix is None:
        matrix = next(x for x in map(hadamard_matrix, itertools.count(elements + 1)) if x is not None)
    if count is not None and count < len(matrix):  # every leading square of Sylvester's matrix has full rank
        matrix = hadamard_matrix(2 ** elements.bit_length())
        assert matrix is not None
    rows = matrix[np.arange(count or len(matrix)) % len(matrix), : elements + 1]
    return rows[:, 1:] * rows[:, :1]  # the direct link's column is all 1


def _dft(elements: int, count: int) -> np.ndarray:
    points = max(count, elements + 1)
    return np.exp(-2j * np.pi / points * (np.outer(np.arange(count), np.arange(1, elements + 1)) % points))


def pilot_patterns(elements: int, count: int | None = None, kind: str = "dft", seed: int = 0) -> Tensor:
    """Return the reflection coefficients c for each pilot, as a complex128 tensor `[T, N]`.

    Args:
        count: T. By default it is N + 1, the fewest for least squares. For `"hadamard"` it is the next order of a
            Hadamard matrix from there, such as 36 for 32 elements; other counts give larger errors.
        kind: `"dft"` and `"hadamard"` give the least errors, and the second has only ±1. `"on_off"` switches all
            elements off, and then one on at a time. `"random"` has uniform phases.
        seed: Chooses the random ones.

    >>> pilot_patterns(3, kind="hadamard").real.int().tolist()
    [[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]
    """
    require_count("elements", elements)
    if count is not None:
        require_count("count", count)
    require_choice("kind", kind, ("dft", "hadamard", "on_off", "random"))
    require_count("seed", seed, least=0, most=2**63 - 1)
    elements = int(elements)
    pilots = int(count or elements + 1)
    entries = max(pilots, elements) ** 2 if kind == "hadamard" else pilots * elements
    if entries > MOST_ENTRIES:
        raise InputError(
            f"{pilots:,} {kind} patterns of {elements:,} elements take {entries:.1e} entries, past the limit of "
            f"{MOST_ENTRIES:.1e}; estimate groups of elements, or give a smaller count"
        )
    if kind == "dft":
        patterns = _dft(elements, pilots)
    elif kind == "hadamard":
        patterns = _hadamard(elements, count and pilots)
    elif kind == "on_off":
        patterns = np.arange(pilots)[:, None] % (elements + 1) == np.arange(1, elements + 1)
    else:
        patterns = np.exp(2j * np.pi * np.random.default_rng(seed).random((pilots, elements)))
    return torch.from_numpy(patterns.astype(np.complex128))
