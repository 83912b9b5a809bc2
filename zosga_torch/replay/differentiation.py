"""The gradient of a user's function: by autograd, or in a recording by going back through its arithmetic."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from zosga_torch.kernels.launch import recorder
from zosga_torch.replay.recording import Call, Recording, flat_places
from zosga_torch.replay.symbols import NotRecordableError, as_symbol, current_recording, places_of


def value_and_gradient(
    function: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Return y = function(x), and the gradient in x of Re Σ conj(weights) y, in autograd's convention.

    The gradient is None if y does not depend on x in a way that autograd can follow.
    """
    if recorder.get() is not None:
        return _in_recording(function, x, weights)
    with torch.inference_mode(False), torch.enable_grad():
        leaf = x.detach().clone().requires_grad_()
        y = function(leaf)
        if not y.requires_grad:
            return y, None
        (gradient,) = torch.autograd.grad(y, leaf, weights.expand(y.shape).clone(), allow_unused=True)
    return y.detach(), gradient


def _over(x: Tensor, size: Tensor) -> Tensor:
    return x / torch.where(size == 0, 1, size)


def _if_chosen(g: Tensor, loses: Tensor, ties: Tensor) -> Tensor:
    return torch.where(loses, 0, torch.where(ties, g / 2, g))


def _operand_gradients(operation: str, x: Tensor, y: Tensor, g: Tensor) -> Tensor | None:
    """Return the gradients `[count, operands]` in the operands x, from the gradient g `[count]` in the results y."""
    if operation in ("sign", "round", "lt", "le", "eq"):
        return None
    if operation in ("copy", "add", "sum"):
        return g[:, None].expand(x.shape)
    if operation in ("mul", "dot"):
        return g[:, None] * x.roll(x.shape[1] // 2, 1)
    a = x[:, 0]
    b = x[:, -1]
    rules: dict[str, Callable[[], list[Tensor]]] = {
        "neg": lambda: [-g],
        "sub": lambda: [g, -g],
        "div": lambda: [g / b, -g * (y / b)],
        "sqrt": lambda: [g / (2 * y)],
        "abs": lambda: [g * a.sign()],
        "exp": lambda: [g * y],
        "log": lambda: [g / a],
        "log1p": lambda: [g / (1 + a)],
        "cos": lambda: [-g * a.sin()],
        "sin": lambda: [g * a.cos()],
        "atan2": lambda: [g * _over(_over(side, a.hypot(b)), a.hypot(b)) for side in (b, -a)],
        "hypot": lambda: [g * _over(a, y), g * _over(b, y)],
        "fmod": lambda: [g, -g * ((a - y) / b).round()],
        "maximum": lambda: [_if_chosen(g, a < b, a == b), _if_chosen(g, b < a, a == b)],
        "minimum": lambda: [_if_chosen(g, b < a, a == b), _if_chosen(g, a < b, a == b)],
        "where": lambda: [torch.zeros_like(g), torch.where(a == 0, 0, g), torch.where(a == 0, g, 0)],
        "with_slope": lambda: [torch.zeros_like(g), g * b, torch.zeros_like(g)],
        "addcmul": lambda: [g, g * b, g * x[:, 1]],
    }
    return torch.stack(rules[operation](), 1)


class Gradients:
    """The terms of the gradient in each place, as the backward pass collects them."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._terms: dict[int, list[int]] = defaultdict(list)

    def at(self, places: np.ndarray) -> Tensor:
        return as_symbol(torch.tensor(places, dtype=self._recording.dtype, device=self._recording.device))

    def add(self, places: np.ndarray, terms: Tensor) -> None:
        for place, term in zip(places.ravel().tolist(), flat_places(places_of(terms)).tolist(), strict=True):
            self._terms[place].append(term)

    def has(self, places: np.ndarray) -> np.ndarray:
        return np.array([place in self._terms for place in places.tolist()], bool)

    def total(self, places: np.ndarray) -> Tensor:
        rows = [self._terms.get(place, []) for place in places.tolist()]
        width = max(1, *map(len, rows))
        zero = int(places_of(0))
        terms = self.at(np.array([row + [zero] * (width - len(row)) for row in rows]))
        return terms[:, 0] if width == 1 else terms.sum(1)


def _go_back_through(call: Call, gradients: Gradients) -> None:
    if call.sources is None:
        raise NotRecordableError(f"a gradient through the {call.kernel.build.name} kernel")
    results = call.writes["values"] + np.arange(len(call.sources))
    is_used = gradients.has(results)
    if not call.has_gradient or not is_used.any():
        return
    sources = call.sources[is_used]
    results = results[is_used]
    terms = _operand_gradients(
        call.arguments["operation"], gradients.at(sources), gradients.at(results), gradients.total(results)
    )
    if terms is not None:
        gradients.add(sources, terms)


def _in_recording(function: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    recording: Recording = current_recording()
    leaf = recording.copied(x)
    first_call = len(recording.calls)
    with recording.differentiating(), torch.enable_grad():
        y = function(leaf.clone())
    gradients = Gradients(recording)
    gradients.add(flat_places(places_of(y)), weights.expand(y.shape))
    for call in reversed(recording.calls[first_call:]):
        _go_back_through(call, gradients)
    gradient = gradients.total(flat_places(places_of(leaf)))
    if x.is_complex():
        return y, torch.view_as_complex(gradient.reshape(*x.shape, 2))
    return y, gradient.reshape(x.shape)
