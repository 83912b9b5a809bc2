"""The built-in objectives, with their options and defaults. Reading this does not load torch."""

from dataclasses import dataclass

from zosga_torch.plugins import Entry, Look


@dataclass(kw_only=True)
class ObjectiveOptions:
    name: str


OBJECTIVES = {
    "sum_rate": Entry(ObjectiveOptions, "objectives.sum_rate:SumRate", Look("sum rate")),
    "proportional_fair": Entry(
        ObjectiveOptions, "objectives.fair:ProportionalFair", Look("proportional fairness"), "geometric mean rate"
    ),
    "max_min": Entry(ObjectiveOptions, "objectives.fair:MaxMin", Look("max-min fairness"), "least user rate"),
}
