"""`Channel`: a channel model, drawn for one batch of simulations."""

import copy
from typing import Any

from torch import Tensor

from zosga_torch.arrays import as_complex, as_tensor
from zosga_torch.channel.links import Links, as_bands
from zosga_torch.channel.model import ChannelModel, Random
from zosga_torch.channel.realization import BlackBox, CascadedRealization, Realization, is_black_box, with_fields
from zosga_torch.channel.streams import Purpose, Streams
from zosga_torch.checks import InputError, require_count
from zosga_torch.plugins import require_hooks_fit
from zosga_torch.replay.steps import StepNumber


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
            direct, irs_user, ap_irs = self._checked_links(drawn)
            return Realization(direct, irs_user, ap_irs, self.streams.backend)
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

    def _checked_links(self, drawn: Any) -> list[Tensor]:
        """Return the model's three links in the run's precision, each with a first axis of B or 1."""
        streams = self.streams
        name = f"{type(self.model).__name__}.links()"
        if not isinstance(drawn, tuple) or len(drawn) != 3:
            raise InputError(
                f"{name} must return Links(direct, irs_user, ap_irs), or a named tuple with elements and "
                f"effective(c); got {type(drawn).__name__}"
            )
        given = [as_complex(f"a link of {name}", link).to(streams.device, streams.dtype.to_complex()) for link in drawn]
        links = Links(*[link[None] if link.ndim == 2 else link for link in given])
        if all(link.ndim in (3, 4) and len(link) in (1, streams.count) and link.numel() for link in links):
            users, antennas = links.direct.shape[-2:]
            if links.irs_user.shape[-2] == users and links.ap_irs.shape[-2:] == (links.elements, antennas):
                return as_bands(list(links), f"the links of {name}")
        raise InputError(
            f"{name} must return direct [B, K, M], irs_user [B, K, N] and ap_irs [B, N, M], with B = {streams.count} "
            f"or without that axis; got {', '.join(str(list(link.shape)) for link in given)}. A wideband link is "
            "[B, N_f, ...] or [1, N_f, ...]"
        )
