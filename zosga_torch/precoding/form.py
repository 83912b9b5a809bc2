"""The three precoding problems differ in the axes of their inputs and their solution."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from zosga_torch.checks import InputError
from zosga_torch.precoding.inputs import Batch, common_batch

BEAMS, MIMO, POWERS = "wmmse", "wmmse_mimo", "power_control"
CHANNEL_AXES = {
    BEAMS: ("users", "antennas"),
    MIMO: ("users", "receive antennas", "antennas"),
    POWERS: ("receivers", "transmitters"),
}


class Form(NamedTuple):
    kind: str = BEAMS
    transmitters: tuple[int, ...] = ()
    """Each antenna's budget. With none, `power` has no axis for them."""
    streams: int = 0
    """Of each user with several antennas. 0 is as many as there can be."""

    @property
    def channel_name(self) -> str:
        return "gains" if self.kind == POWERS else "h"

    @property
    def channel_axes(self) -> int:
        return len(CHANNEL_AXES[self.kind])

    @property
    def power_axes(self) -> int:
        return int(self.kind == POWERS or bool(self.transmitters))

    @property
    def solution_axes(self) -> int:
        return {POWERS: 1, BEAMS: 2, MIMO: 3}[self.kind]

    def users(self, h: Tensor) -> int:
        return h.shape[-self.channel_axes]

    def budgets(self, h: Tensor) -> int:
        """T"""
        return h.shape[-1] if self.kind == POWERS else max(self.transmitters, default=0) + 1

    def owners(self, h: Tensor) -> Tensor:
        """`[M, T]` in double: 1 where an antenna draws on a budget."""
        index = torch.tensor(self.transmitters or (0,) * h.shape[-1], device="cpu").to(h.device)
        return (index[:, None] == torch.arange(self.budgets(h), device=h.device)).double()

    def solution_shape(self, h: Tensor) -> tuple[int, ...]:
        users, antennas = self.users(h), h.shape[-1]
        if self.kind == MIMO:
            return users, antennas, self.streams or min(h.shape[-2], antennas)
        return (users,) if self.kind == POWERS else (antennas, users)

    def require_channel(self, shape: Sequence[int]) -> None:
        own = shape[-self.channel_axes :]
        if len(own) < self.channel_axes or any(n == 0 for n in own) or (self.kind == POWERS and own[0] != own[1]):
            wanted = f"[..., {', '.join(CHANNEL_AXES[self.kind])}]" + ", with as many of each" * (self.kind == POWERS)
            raise InputError(f"{self.channel_name} must have shape {wanted}; got {list(shape)}")
        if self.transmitters and len(self.transmitters) != own[-1]:
            raise InputError(
                f"transmitters must name a budget for each of the {own[-1]} antennas; got {len(self.transmitters)}"
            )
        if self.streams > min(own[-2:]):
            raise InputError(
                f"streams must be at most {min(own[-2:])}, the fewer of a user's antennas and ours; got {self.streams}"
            )

    def batch(self, h: Tensor, power: Tensor, init: Tensor | None, serving: Tensor | None) -> Batch:
        """The batch axes that all these broadcast to. It checks their own axes too."""
        self.require_channel(h.shape)
        batch, budgets = tuple(h.shape[: -self.channel_axes]), self.budgets(h)
        if self.power_axes and power.ndim and power.shape[-1] != 1 and power.shape[-1] != budgets:
            raise InputError(
                f"power must broadcast against [..., {budgets}], one value per transmitter; got shape "
                f"{list(power.shape)}. For one value per problem, pass power[..., None]."
            )
        is_per_antenna = not self.power_axes and power.shape[-1:] == h.shape[-1:]
        name = "power (a limit for each antenna needs transmitters=)" if is_per_antenna else "power"
        batch = common_batch(batch, power.shape[: max(0, power.ndim - self.power_axes)], name)
        solution_names = {BEAMS: "antennas, users", MIMO: "users, antennas, streams", POWERS: "transmitters"}[self.kind]
        for name, tensor, own, names in (
            ("init", init, self.solution_shape(h), solution_names),
            ("serving", serving, (budgets, self.users(h)), "transmitters, users"),
        ):
            if tensor is not None:
                if tensor.shape[-len(own) :] != own:
                    raise InputError(
                        f"{name} must have shape [..., {', '.join(map(str, own))}] ({names}) to fit "
                        f"{self.channel_name} {list(h.shape)}; got {list(tensor.shape)}"
                        + ". Several transmitters need transmitters="
                        * (name == "serving" and not self.transmitters)
                    )
                batch = common_batch(batch, tensor.shape[: -len(own)], name)
        return batch


TOTAL_POWER = Form()
