"""`ChannelModel`, the interface of every channel, and `Channel`, which draws one for a batch of simulations."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from zosga_torch.arrays import as_complex, as_tensor
from zosga_torch.channel.links import Links, fitted_together
from zosga_torch.channel.realization import BlackBox, CascadedRealization, Realization, is_black_box, with_fields
from zosga_torch.channel.streams import PURPOSES, Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.plugins import require_hooks_fit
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


class Channel:
    """The links of a batch of B simulations."""

    serving: Tensor | None = None
    """With `serving=nearest`: boolean `[B, T, K]`, whether an access point serves a user."""

    def __init__(self, model: ChannelModel, streams: Streams) -> None:
        self.model = model
        self.streams = streams
        require_hooks_fit(model, ChannelModel, ["precompute"])
        precomputed = model.precompute(self._fixed_numbers())
        self.data = {name: self._checked_datum(name, value) for name, value in precomputed.items()}
        """What differs between simulations, and stays the same from step to step."""

    def draw(self, step: int) -> Any:
        """Return the realization that a run with this seed learns from at `step`, which counts from 0."""
        require_count("step", step, least=0)
        return self.realize(Purpose.LEARNING, int(step)).for_caller(self.streams.count)

    def realize(self, purpose: Purpose, counter: StepNumber, step: StepNumber = None) -> Any:
        """Return the realization at a place in the random streams. Its time `step` is by default that place."""
        fixed = self._fixed_numbers()
        fixed.precomputed = self.data
        fresh = Random(self.streams, purpose, counter, counter if step is None else step)
        drawn = self.model.links(fixed, fresh)
        if isinstance(drawn, Realization | CascadedRealization):
            return drawn
        if not is_black_box(drawn):
            return Realization(*self._checked_links(drawn), backend=self.streams.backend)
        if isinstance(drawn, Links):
            drawn = with_fields(drawn, self._checked_links(drawn))
        return BlackBox.of(drawn, self.streams)

    def with_data(self, data: dict[str, Tensor]) -> "Channel":
        other = copy.copy(self)
        other.data = data
        return other

    def _fixed_numbers(self) -> Random:
        return Random(self.streams, Purpose.FIXED_LINKS, counter=0, step=0)

    def _checked_datum(self, name: str, value: Any) -> Tensor:
        streams = self.streams
        what = f"{name} of {type(self.model).__name__}.precompute()"
        tensor = as_tensor(what, value)
        if tensor.ndim == 0 or len(tensor) not in (1, streams.count):
            raise InputError(f"{what} must have a first axis of B = {streams.count} or 1; got {list(tensor.shape)}")
        return tensor.to(streams.device, streams.dtype.to_complex() if tensor.is_complex() else streams.dtype)

    def _checked_links(self, drawn: Any) -> Links:
        """Return the model's three links in the run's precision, each with a first axis of B or 1."""
        streams = self.streams
        name = f"{type(self.model).__name__}.links()"
        if not isinstance(drawn, tuple) or len(drawn) != 3:
            raise InputError(
                f"{name} must return Links(direct, irs_user, ap_irs), or a named tuple with elements and "
                f"effective(c); got {type(drawn).__name__}"
            )
        given = [as_complex(f"a link of {name}", link).to(streams.device, streams.dtype.to_complex()) for link in drawn]
        links = {key: link[None] if link.ndim == 2 else link for key, link in zip(Links._fields, given, strict=True)}
        demand = (
            f"{name} must return direct [B, K, M], irs_user [B, K, N] and ap_irs [B, N, M], with B = {streams.count} "
            "or without that axis, and a wideband link as [B, N_f, ...] or [1, N_f, ...]"
        )
        return fitted_together(links, demand, b=streams.count)
