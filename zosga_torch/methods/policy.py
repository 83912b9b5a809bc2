"""The box that sets the surfaces, as a run sees it. A step takes state and gives state, and changes nothing else."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.clock import Clock
from zosga_torch.network import Network, Realization
from zosga_torch.objectives.scorer import Scorer
from zosga_torch.surface.feasible import FeasibleSet

State = dict[str, Tensor]
"""Each tensor has θ's batch axes in front. Stored runs depend on their names and layouts."""
Projection = Callable[[Tensor], Tensor]


@dataclass
class Oracle:
    """The inside of the other two boxes, which only a model-based method looks at."""

    network: Network
    objective: Scorer
    purpose: Purpose
    clock: Clock

    @functools.cached_property
    def realization(self) -> Realization:
        """This step's."""
        return self.network.realize(self.purpose, self.clock)


class Context(NamedTuple):
    """What a step may use besides its state."""

    clock: Clock
    streams: Streams
    project: Projection
    normal: Callable[[int], Tensor]
    """This step's N(0, 1) numbers, `[count, ..., S]`."""
    oracle: Any = None
    """An `Oracle`, in a simulation."""


def directions(streams: Streams, clock: Clock, shape: tuple[int, ...], count: int) -> Tensor:
    """`[count, *shape]`, N(0, 1)."""
    numbers = streams.normal(Purpose.DIRECTION, clock.step, count * shape[-1])
    return numbers.reshape(*shape[:-1], count, shape[-1]).movedim(-2, 0)


class Update(NamedTuple):
    state: State
    step_size: Any = None
    gradient: Tensor | None = None
    """These two are for logging."""


class Policy(ABC):
    has_setting = True
    """Whether its result is a θ."""
    learning_steps: int | None = None
    """The step from which its state never changes again, if there is one."""

    def __init__(self, feasible: FeasibleSet) -> None:
        self.feasible = feasible

    @classmethod
    def defaults(cls, network: Network, is_noisy: bool) -> dict[str, Any]:
        """For the options that were left at None. With `is_noisy`, the channels are estimates."""
        return {}

    def suited_to(self, network: Network) -> "Policy":
        """Itself, or the form that it takes on that network."""
        return self

    @property
    def channels_per_block(self) -> int:
        """The effective channels that it must measure in each coherence block, once it is in service."""
        return 1

    def require(self, network: Network) -> None:  # noqa: B027
        """Refuses a network that lacks what the method rests on."""

    def start(self, theta: Tensor, context: Context) -> State:
        return {"theta": theta}

    @abstractmethod
    def ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        """The coefficients `[P, B, N]` to measure, the first of them in service, and a note for `tell`."""

    def tell(self, state: State, context: Context, note: Any, channels: Tensor) -> tuple[Any, Update]:
        """The solution for the first of the channels `[P, B, ...]`, and what was learned."""
        return context.oracle.objective.solve(channels[0]), Update(state)

    def result(self, state: State, steps: int) -> Tensor:
        return state["theta"]

    def doubt(self, state: State, context: Context) -> str | None:
        """A warning, if the steps so far show that it does not suit these channels."""
        return None

    def deployed(self, c: Tensor, context: Context) -> Tensor:
        """What is scored in place of c `[P, B, N]`: of all elements, at the start, the result and its roundings."""
        return c

    def standing_factor(self, network: Network) -> float:
        """Times the start's c, what a method without a setting reports as its coefficients."""
        return math.nan
