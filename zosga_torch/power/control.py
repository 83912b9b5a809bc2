"""A setting as hardware takes it: the integers from 0 to `levels` − 1, or without levels, radians."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, require_all, require_finite
from zosga_torch.checks import InputError, require_count

MOST_LEVELS = 2**16


def check_levels(levels: int | None) -> int | None:
    if levels is None:
        return None
    require_count("levels", levels, least=2, most=MOST_LEVELS)
    return int(levels)


def as_setting(name: str, value: Array, levels: int | None, elements: int | None = None) -> Tensor:
    """Return checked settings `[..., N]`, in double."""
    setting = as_real(name, value).detach().double()
    if not setting.ndim or not setting.shape[-1] or elements not in (None, setting.shape[-1]):
        raise InputError(
            f"{name} must be [..., {elements or 'N'}], one value for each element; got {list(setting.shape)}"
        )
    require_finite(name, setting)
    if levels is not None:
        is_level = (setting == setting.round()) & (setting >= 0) & (setting < levels)
        require_all(name, setting, is_level, f"whole numbers from 0 to {levels - 1}, as levels={levels}")
    return setting


def unit_phasors(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def paths_of(setting: Tensor, levels: int | None) -> Tensor:
    """Return z = (1, c), `[..., 1 + N]`."""
    phase = setting if levels is None else setting * (2 * math.pi / levels)
    return unit_phasors(torch.nn.functional.pad(phase, (1, 0)))


def setting_of(z: Tensor, levels: int | None) -> Tensor:
    """Return the setting `[..., N]` of z, which may be turned as a whole. It undoes `paths_of`."""
    phase = (z[..., 1:] * z[..., :1].conj()).angle().double()
    return phase if levels is None else (phase * (levels / (2 * math.pi))).round() % levels


RESOLUTION = 2**16
"""Free phases count as equal to within this share of a turn."""


@dataclass(frozen=True)
class Groups:
    """Group 0 is the direct path, with the elements that never move. A group's z is 1 at the log's first setting."""

    of_elements: Tensor
    """Each element's group, `[N]`."""
    first_setting: Tensor
    levels: int | None

    @classmethod
    def of(cls, settings: Tensor, levels: int | None) -> "Groups":
        steps = levels or RESOLUTION
        moves = (settings - settings[0]) * (1 if levels else RESOLUTION / (2 * math.pi))
        columns = torch.nn.functional.pad(moves.round() % steps, (1, 0)).T.int().contiguous().numpy()
        numbers: dict[bytes, int] = {}
        groups = [numbers.setdefault(column.tobytes(), len(numbers)) for column in columns]
        return cls(torch.tensor(groups[1:], device=settings.device), settings[0], levels)

    @property
    def count(self) -> int:
        """The groups that move."""
        return int(self.of_elements.max())

    def paths(self, settings: Tensor) -> Tensor:
        """Return z `[..., 1 + count]`, and refuse settings that part a group."""
        of_elements = paths_of(settings - self.first_setting, self.levels).to(torch.complex64)
        groups = torch.nn.functional.pad(self.of_elements, (1, 0))
        first_members = groups.new_zeros(self.count + 1)
        members = torch.arange(len(groups), device=groups.device)
        first_members.scatter_reduce_(0, groups, members, "amin", include_self=False)
        z = of_elements[..., first_members]
        is_apart = ((z[..., groups] - of_elements).abs() > 1e-3).reshape(-1, len(groups)).any(0)
        if is_apart.any():
            element = int(is_apart.int().argmax()) - 1
            fact = "always moves with others" if self.of_elements[element] else "never moves"
            raise InputError(
                f"element {element} {fact} in the log, which therefore cannot predict these settings; keep it so"
            )
        return z

    def setting(self, z: Tensor) -> Tensor:
        """Return the setting `[N]` of one z."""
        moves = torch.nn.functional.pad(setting_of(z, self.levels), (1, 0))[self.of_elements]
        setting = self.first_setting + moves
        return setting % self.levels if self.levels else (setting + math.pi) % (2 * math.pi) - math.pi

    def neighbours(self, shape: tuple[int, int]) -> Tensor:
        """Return the pairs of moving groups `[2, pairs]` that touch, on a surface that is counted row by row."""
        grid = self.of_elements.reshape(shape)
        beside = torch.stack([grid[:, :-1].flatten(), grid[:, 1:].flatten()])
        below = torch.stack([grid[:-1].flatten(), grid[1:].flatten()])
        pairs = torch.cat([beside, below], 1).sort(0).values
        pairs = pairs[:, (pairs[0] > 0) & (pairs[0] != pairs[1])]
        return pairs.unique(dim=1) if pairs.numel() else pairs
