"""Users' classes that were written for an older release, and know none of its later names."""

import inspect
import warnings
from typing import Any

from torch import Tensor

from zosga_torch.config.keys import Tree
from zosga_torch.methods.zosga import ZoSGA
from zosga_torch.plugins import is_traceable, knows_hooks, users_attributes
from zosga_torch.surface.model import ElementModel

RELEASED_NAMES = ("parameters", "coefficients", "start", "derivative", "rounded")
HOOKS = {name for name in vars(ElementModel) if not name.startswith("_")} - {*RELEASED_NAMES, "traceable"}


class WithoutHooks(ElementModel):
    """An element model, without the attributes that only happen to have the name of a hook."""

    def __init__(self, element: ElementModel) -> None:
        self.element = element
        self.parameters = element.parameters
        self.traceable = is_traceable(element)

    def coefficients(self, theta: Tensor) -> Tensor:
        return self.element.coefficients(theta)

    def start(self, uniform: Tensor) -> Tensor:
        return self.element.start(uniform)

    def derivative(self, theta: Tensor) -> Tensor:
        return self.element.derivative(theta)

    def rounded(self, theta: Tensor, bits: int) -> Tensor:
        return self.element.rounded(theta, bits)


def _arguments_of(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def with_intended_hooks(element: ElementModel) -> ElementModel:
    """Return an element model in which every hook is meant as one."""
    own = users_attributes(element)
    if "effective" not in own:
        return WithoutHooks(element) if own & HOOKS and not knows_hooks(element) else element
    arguments = _arguments_of(element.effective)
    if arguments[:2] == ["links", "c"]:
        return element
    if len(arguments) == 2:
        warnings.warn(
            f"{type(element).__name__}.effective({', '.join(arguments)}) is not used, and H is H_d + H_r diag(c) G; if "
            "it is meant to give H, name its arguments links and c",
            stacklevel=2,
        )
    return WithoutHooks(element)


def with_released_smoothing(kind: type, options: Tree, wide: float | None) -> Tree:
    """Return the options of a method that is given as a class. Of those, only `ZoSGA` follows estimation errors."""
    is_unset = options.get("smoothing") is None and (kind is ZoSGA or "smoothing" in options)
    if not is_unset:
        return options
    others = {key: value for key, value in options.items() if key != "smoothing"}
    return others | {"smoothing": wide} if wide is not None and issubclass(kind, ZoSGA) else others
