"""Coordinates of a connected surface. Each block is Θ = U Uᵀ, and a step takes U to U exp(jX/2), for a symmetric X.

The rotations that θ holds would take ten times as many steps.
"""

import itertools
import math

import torch
from torch import Tensor

from zosga_torch.arrays import as_pairs, from_pairs
from zosga_torch.objectives.ascent import norm_of
from zosga_torch.optimize.coordinates import Coordinates
from zosga_torch.surface.connected import givens_layers
from zosga_torch.surface.ideal import phase_of
from zosga_torch.surface.model import ElementModel

LONGEST_STEP = 2.0
"""Of one block's X, in the Frobenius norm. Up to there, the series in `moved` holds."""
MIXING_ANGLE = 0.7312
"""Θ's real and imaginary parts share their eigenvectors. A mixture at an odd angle has no eigenvalue twice."""


def _more_unitary(u: Tensor) -> Tensor:
    """Take a Newton-Schulz step, which squares the distance from the unitary matrices."""
    return 1.5 * u - 0.5 * (u @ (u.conj().mT @ u))


class Unitary(Coordinates):
    """A point holds each group's U, and a step the entries of its X on and above the diagonal."""

    def __init__(self, element: ElementModel, like: Tensor) -> None:
        super().__init__(element)
        size = element.group_size
        pairs = list(itertools.combinations_with_replacement(range(size), 2))
        place = {pair: number for number, pair in enumerate(pairs)}
        entries = [place[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
        self._size = size
        self._of_entries = torch.tensor(entries, device=like.device)
        self._upper = torch.tensor([i * size + j for i, j in pairs], device=like.device)
        self._weights = like.new_tensor([1.0 if i == j else 0.5**0.5 for i, j in pairs])
        self._identity = torch.eye(size, dtype=like.dtype, device=like.device)

    def _factors(self, point: Tensor) -> Tensor:
        return from_pairs(point.unflatten(-1, (-1, self._size, self._size, 2)))

    def _point(self, u: Tensor) -> Tensor:
        return as_pairs(u).flatten(1)

    def point_of(self, theta: Tensor) -> Tensor:
        angles = theta.unflatten(-1, (len(self.element.parameters), -1)).mT
        phases = angles[..., : self._size]
        rotations = angles[..., self._size :]
        q = self._identity.expand(*angles.shape[:-1], -1, -1)
        for after_layer, _ in givens_layers(q, torch.complex(rotations.cos(), rotations.sin())):
            q = after_layer
        return self._point(q * torch.complex((phases / 2).cos(), (phases / 2).sin())[..., None, :])

    def theta_of(self, point: Tensor) -> Tensor:
        """It takes a decomposition, which a recording cannot follow."""
        u = self._factors(point.double())
        for _ in range(3):
            u = _more_unitary(u)
        blocks = u @ u.mT
        q = torch.linalg.eigh(blocks.real * math.cos(MIXING_ANGLE) + blocks.imag * math.sin(MIXING_ANGLE)).eigenvectors
        phases = ((q.mT.to(blocks.dtype) @ blocks) * q.mT).sum(-1).angle()
        return torch.cat([phases, givens_angles(q)], -1).mT.flatten(-2).to(point.dtype)

    def near(self, phasors: Tensor) -> Tensor:
        half = phase_of(phasors).unflatten(-1, (-1, 1, self._size)) / 2
        return self._point(torch.complex(half.cos(), half.sin()) * self._identity)

    def coefficients(self, point: Tensor) -> Tensor:
        u = self._factors(point)
        return (u @ u.mT).flatten(1)

    def gradient(self, point: Tensor, g: Tensor) -> Tensor:
        """Return −2 Im(Uᵀ conj(g) U), made symmetric."""
        u = self._factors(point)
        in_s = (u.mT @ g.conj().reshape(u.shape) @ u).imag
        upper = (in_s + in_s.mT).flatten(-2).index_select(-1, self._upper)
        return (upper * (-1 / self._weights)).flatten(1)

    def _by_group(self, step: Tensor) -> Tensor:
        return step.unflatten(-1, (-1, len(self._weights)))

    def moved(self, point: Tensor, step: Tensor) -> Tensor:
        half = (self._by_group(step) * (self._weights / 2)).index_select(-1, self._of_entries)
        a = half.unflatten(-1, (self._size, self._size))
        a_squared = a @ a
        # This series of exp(jA) is unitary up to A⁶/64.
        turn = torch.complex(self._identity - a_squared / 2, a - a_squared @ a / 8)
        return self._point(_more_unitary(self._factors(point) @ turn))

    def length(self, step: Tensor) -> Tensor:
        return norm_of(self._by_group(step)).amax(-2) / LONGEST_STEP


def _rotate_columns(matrix: Tensor, first: int, angle: Tensor) -> None:
    """Rotate two neighbouring columns in place, as `givens_layers` does."""
    pair = torch.complex(matrix[..., first], matrix[..., first + 1]) * torch.exp(1j * angle)[..., None]
    matrix[..., first] = pair.real
    matrix[..., first + 1] = pair.imag


def givens_angles(q: Tensor) -> Tensor:
    """Return the angles with which `givens_layers` makes an orthogonal `q` `[..., L, L]`, up to its columns' signs.

    This is the rectangular decomposition of Clements et al., Optica 2016. It clears the entries of Qᵀ below the
    diagonal, from the right and from the left in turn.
    """
    size = q.shape[-1]
    rest = q.mT.clone()
    from_right = []
    from_left = []
    for diagonal in range(size - 1):
        for i in range(diagonal + 1):
            if diagonal % 2 == 0:
                row = size - 1 - i
                first = diagonal - i
                angle = torch.atan2(rest[..., row, first], rest[..., row, first + 1])
                _rotate_columns(rest, first, angle)
                from_right.append((first, angle))
            else:
                first = size - 2 - diagonal + i
                angle = -torch.atan2(rest[..., first + 1, i], rest[..., first, i])
                _rotate_columns(rest.mT, first, angle)
                from_left.append((first, angle))
    signs = rest.diagonal(0, -2, -1).sign()
    # Moving the signs past a rotation reverses it where they differ.
    rotations = from_right + [(i, -angle * signs[..., i] * signs[..., i + 1]) for i, angle in reversed(from_left)]

    placed = {}
    next_layer = [0] * size
    for first, angle in rotations:
        layer = max(next_layer[first], next_layer[first + 1])
        layer += (layer - first) % 2
        placed[layer, first] = angle
        next_layer[first : first + 2] = [layer + 1] * 2
    return torch.stack([placed[key] for key in sorted(placed)], -1)
