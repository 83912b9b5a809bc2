"""A channel of the user's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from zosga_torch.arrays import as_complex
from zosga_torch.channel.base import Channel
from zosga_torch.channel.links import Links, as_bands
from zosga_torch.channel.streams import PURPOSES, Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.clock import Clock


class Random:
    """Random numbers `[B, *shape]` for B simulations, in the run's precision and on its device.

    Each call gives new, independent numbers. They depend on the seed, the simulation and the order of the calls,
    and not on how a study is split.
    """

    def __init__(self, streams: Streams, purpose: Purpose, step: int) -> None:
        self._streams, self._purpose, self._step, self._calls = streams, purpose, step, 0

    def _draw(self, law: Callable[[int, int, int], Tensor], shape: tuple[int, ...]) -> Tensor:
        for length in shape:
            require_count("the length of an axis", length)
        purpose, self._calls = self._purpose + PURPOSES * self._calls, self._calls + 1
        return law(purpose, self._step, int(math.prod(shape))).reshape(self._streams.count, *shape)

    def gaussian(self, *shape: int) -> Tensor:
        """Complex, CN(0, 1)."""
        return self._draw(self._streams.gaussian, shape)

    def normal(self, *shape: int) -> Tensor:
        """Real, N(0, 1)."""
        return self._draw(self._streams.normal, shape)

    def uniform(self, *shape: int) -> Tensor:
        """Real, in [0, 1)."""
        return self._draw(self._streams.uniform, shape)


class ChannelModel(ABC):
    """The base of a channel of your own. Write `links`; the sizes follow from what it returns.

    >>> class Rayleigh(ChannelModel):
    ...     def links(self, fixed, fresh):
    ...         return Links(1e-5 * fresh.gaussian(2, 4), 1e-3 * fixed.gaussian(2, 16), 1e-3 * fixed.gaussian(16, 4))
    """

    surfaces: Mapping[str, int] | None = None
    """The name and the number of elements of each surface, in the order of N. By default all are `irs1`."""

    @abstractmethod
    def links(self, fixed: Random, fresh: Random) -> Any:
        """One realization for each of B simulations, as amplitude gains. A link that all share needs no axis B.

        A wideband link is `[B, F, ...]` or `[1, F, ...]` for F subcarriers, and H then has that axis too.

        Return `Links`, or a named tuple of tensors that has `elements`, which is N, and `effective(c)`. That takes
        c `[..., B, N]` to H `[..., B, rows, columns]`, and may be any function of c.

        Take all random numbers from the two arguments. Each has `gaussian(*shape)` for CN(0, 1), `normal(*shape)`
        and `uniform(*shape)`, which return `[B, *shape]`.

        Args:
            fixed: Gives a simulation the same numbers in every realization, such as for its geometry.
            fresh: Gives new numbers in every realization, for the fading.
        """


class CustomChannel(Channel):
    def __init__(self, model: ChannelModel, streams: Streams) -> None:
        super().__init__(streams)
        self._model = model

    def drawn(self, purpose: Purpose, clock: Clock) -> Any:
        """As the model returns it."""
        return self._model.links(
            Random(self.streams, Purpose.FIXED_LINKS, 0), Random(self.streams, purpose, clock.step)
        )

    def _checked(self, drawn: Any) -> Links:
        streams, name = self.streams, f"{type(self._model).__name__}.links()"
        if not isinstance(drawn, tuple) or len(drawn) != 3:
            raise InputError(
                f"{name} must return Links(direct, irs_user, ap_irs), or a named tuple with elements and "
                f"effective(c); got {type(drawn).__name__}"
            )
        tensors = [
            as_complex(f"a link of {name}", link).to(streams.device, streams.dtype.to_complex()) for link in drawn
        ]
        links = Links(*[link[None] if link.ndim == 2 else link for link in tensors])
        if all(link.ndim in (3, 4) and len(link) in (1, streams.count) and link.numel() for link in links):
            (users, antennas), elements = links.direct.shape[-2:], links.elements
            if links.irs_user.shape[-2] == users and links.ap_irs.shape[-2:] == (elements, antennas):
                return Links(*as_bands(list(links), f"the links of {name}"))
        raise InputError(
            f"{name} must return direct [B, K, M], irs_user [B, K, N] and ap_irs [B, N, M], with B = {streams.count} "
            f"or without that axis; got {', '.join(str(list(link.shape)) for link in tensors)}. A wideband link is "
            "[B, F, ...] or [1, F, ...]"
        )

    def links(self, purpose: Purpose, clock: Clock) -> Any:
        return self._checked(self.drawn(purpose, clock))
