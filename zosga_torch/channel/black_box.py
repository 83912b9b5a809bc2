"""Links of which only `effective(c)` is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from zosga_torch.arrays import as_complex, as_tensor
from zosga_torch.channel.links import Links
from zosga_torch.channel.realization import Realization
from zosga_torch.channel.streams import Streams
from zosga_torch.checks import InputError
from zosga_torch.replay.differentiation import value_and_gradient


def is_black_box(drawn: Any) -> bool:
    """Tell whether a model's result has an `effective` of its own."""
    return isinstance(drawn, tuple) and getattr(type(drawn), "effective", Links.effective) is not Links.effective


def with_fields(box: Any, fields: Any) -> Any:
    """Copy a named tuple with other fields. This bypasses its constructor, which a subclass may have changed."""
    other = tuple.__new__(type(box), fields)
    if hasattr(box, "__dict__"):
        vars(other).update(vars(box))
    return other


def _mapped(box: Any, change: Callable[[Tensor], Tensor]) -> Any:
    return with_fields(box, [change(field) if isinstance(field, Tensor) else field for field in box])


def gradient_by_autograd(effective: Callable[[Tensor], Tensor], c: Tensor, d: Tensor) -> Tensor:
    """Return g = ∂F/∂conj(c) at c `[B, N]`, for any function from c `[P, B, N]` to H."""
    _, g = value_and_gradient(lambda leaf: effective(leaf[None])[0], c, d)
    if g is None:
        raise RuntimeError("the effective channel does not depend on c in a way that autograd can follow")
    return g


@dataclass(frozen=True)
class BlackBox:
    """A user's named tuple, with the methods of a `Realization`."""

    links: Any

    @classmethod
    def of(cls, drawn: Any, streams: Streams) -> "BlackBox":
        """Bring the tuple's arrays to the run's precision and device."""

        def converted(field: Tensor) -> Tensor:
            if field.is_complex():
                return field.to(streams.device, streams.dtype.to_complex())
            return field.to(streams.device, streams.dtype if field.is_floating_point() else field.dtype)

        fields = [as_tensor("a link", field) if hasattr(field, "__array_interface__") else field for field in drawn]
        return cls(_mapped(with_fields(drawn, fields), converted))

    @property
    def elements(self) -> Any:
        return getattr(self.links, "elements", None)

    def effective(self, c: Tensor) -> Tensor:
        name = f"{type(self.links).__name__}.effective(c)"
        if c.ndim == 4 and c.shape[2] == 1:
            c = c[:, :, 0]
        h = as_complex(f"what {name} returns", self.links.effective(c.clone())).to(c.device, c.dtype)
        if h.shape[:2] != c.shape[:-1] or h.ndim not in (4, 5) or not h.numel():
            raise InputError(
                f"{name} must take c [..., B, N] to H [..., B, rows, columns] or [..., B, N_f, rows, columns]; it took "
                f"{list(c.shape)} to {list(h.shape)}"
            )
        return h[:, :, 0] if h.shape[2:-2] == (1,) else h

    def gradient(self, c: Tensor, d: Tensor) -> Tensor:
        return gradient_by_autograd(self.effective, c, d)

    def detached(self) -> "BlackBox":
        return BlackBox(_mapped(self.links, Tensor.detach))

    def for_caller(self, simulations: int) -> Any:
        if not isinstance(self.links, Links):
            return _mapped(self.links, Tensor.clone)
        direct, irs_user, ap_irs = self.links
        return with_fields(self.links, Realization(direct, irs_user, ap_irs, "torch").for_caller(simulations))
