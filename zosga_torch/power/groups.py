"""The elements that always move together in a log. The log cannot tell them apart, so each group is one unknown."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.power.control import paths_of, setting_of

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
