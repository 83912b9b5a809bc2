"""`ChannelModel`, the interface of every channel: ours and the user's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from zosga_torch.channel.streams import PURPOSES, Streams
from zosga_torch.checks import require_count
from zosga_torch.replay.steps import StepNumber


class Random:
    """Random numbers `[B, *shape]` for B simulations, in the run's precision and on its device.

    Each call gives new, independent numbers. They depend on the seed, the simulation and the order of the calls,
    and not on how a study is split.
    """

    def __init__(self, streams: Streams, purpose: int, counter: StepNumber, step: StepNumber) -> None:
        self.streams = streams
        self.purpose = purpose
        self.counter = counter
        """The realization's place in the streams of its purpose."""
        self.step = step
        """The realization's place in time."""
        self.precomputed: Mapping[str, Tensor] = {}
        self._calls = 0

    def _draw(self, law: Callable[[int, int, int], Tensor], shape: tuple[int, ...]) -> Tensor:
        for length in shape:
            require_count("the length of an axis", length)
        purpose = self.purpose + PURPOSES * self._calls
        self._calls += 1
        return law(purpose, self.counter, int(math.prod(shape))).reshape(self.streams.count, *shape)

    def gaussian(self, *shape: int) -> Tensor:
        """Return complex numbers of CN(0, 1)."""
        return self._draw(self.streams.gaussian, shape)

    def normal(self, *shape: int) -> Tensor:
        """Return real numbers of N(0, 1)."""
        return self._draw(self.streams.normal, shape)

    def uniform(self, *shape: int) -> Tensor:
        """Return real numbers in [0, 1)."""
        return self._draw(self.streams.uniform, shape)


class ChannelModel(ABC):
    """The law of the links. Write `links`; the sizes follow from what it returns.

    >>> from zosga_torch import Links
    >>> class Rayleigh(ChannelModel):
    ...     def links(self, fixed, fresh):
    ...         return Links(1e-5 * fresh.gaussian(2, 4), 1e-3 * fixed.gaussian(2, 16), 1e-3 * fixed.gaussian(16, 4))
    """

    surfaces: Mapping[str, int] | None = None
    """The name and the number of elements of each surface, in the order of N. By default all are `irs1`."""
    traceable: bool = False
    """True promises that the class is plain torch and changes nothing. A run then records it, and is much faster."""

    @abstractmethod
    def links(self, fixed: Random, fresh: Random) -> Any:
        """Return one realization for each of B simulations, as amplitude gains. A link that all share needs no axis B.

        A wideband link is `[B, N_f, ...]` or `[1, N_f, ...]` for N_f subcarriers, and H then has that axis too.

        Return `Links`, or a named tuple of tensors that has `elements`, which is N, and `effective(c)`. That takes
        c `[..., B, N]` to H `[..., B, rows, columns]`, and may be any function of c.

        Take all random numbers from the two arguments. Each has `gaussian(*shape)` for CN(0, 1), `normal(*shape)`
        and `uniform(*shape)`, which return `[B, *shape]`.

        Args:
            fixed: Gives a simulation the same numbers in every realization, such as for its geometry.
            fresh: Gives new numbers in every realization, for the fading. `fresh.step` is the number of the
                realization. It counts from 0, and scoring goes on counting after the last learning step.
        """

    def precompute(self, fixed: Random) -> dict[str, Tensor]:
        """Optional: return what all realizations of a simulation share, each tensor with a first axis of B or 1.

        A run calls this once, and `links` finds the result in `fixed.precomputed`. There, `fixed` gives the same
        numbers again as here. The class must set `traceable`, to either value.
        """
        return {}
