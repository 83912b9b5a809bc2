"""The built-in objectives, with their options and defaults. Reading this does not load torch."""

from dataclasses import dataclass

from zosga_torch.plugins import Entry, Look


@dataclass(kw_only=True)
class ObjectiveOptions:
    name: str


OBJECTIVES = {"sum_rate": Entry(ObjectiveOptions, "objectives.sum_rate:SumRate", Look("sum rate"))}
