"""A stored run's method class keeps the defaults of the release that began the run."""

from zosga_torch.methods.context import Defaults
from zosga_torch.methods.zosga import ZoSGA
from zosga_torch.plugins import Tree

RELEASED_DEFAULTS = Defaults(wide_smoothing=None, probe_narrowing=1.0, adaptive_fit=False)


def with_released_smoothing(kind: type, options: Tree, wide: float | None) -> Tree:
    """Return the options of a method that is given as a class. Of those, only `ZoSGA` followed estimation errors."""
    is_unset = options.get("smoothing") is None and (kind is ZoSGA or "smoothing" in options)
    if not is_unset:
        return options
    others = {key: value for key, value in options.items() if key != "smoothing"}
    return others | {"smoothing": wide} if wide is not None and issubclass(kind, ZoSGA) else others
