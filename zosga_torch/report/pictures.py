"""Figures of the network itself: its map, and the phases on its surfaces."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from zosga_torch.checks import InputError, require_count
from zosga_torch.plotting import as_text
from zosga_torch.report.comparison import varying_keys
from zosga_torch.report.labels import describe, in_words, phrase
from zosga_torch.report.panels import MOST_PANELS, Canvas
from zosga_torch.settings.keys import Tree
from zosga_torch.simulation.output import RunOutput

AP = {"marker": "^", "color": "#000000", "markersize": 9, "label": "Access point"}
SURFACE = {"marker": "s", "color": "#009E73", "markersize": 8, "label": "IRS"}
USERS = {"marker": "o", "color": "#0072B2", "markersize": 5, "label": "Users"}
LIGHTS = {"color": "0.7", "linewidth": 0.7, "label": "Lit by"}


def _mark(axes: Axes, scenario: Tree) -> None:
    surfaces, drop = scenario["surfaces"], scenario.get("user_drop") or {}
    aps = {
        name: ap["position_m"] or scenario["ap_position_m"] for name, ap in scenario.get("access_points", {}).items()
    }
    for surface in surfaces.values():
        for name in surface.get("lit_by") or ():
            axes.plot(*np.array([aps[name], surface["position_m"]])[:, :2].T, **LIGHTS)  # type: ignore[arg-type]
    places = [
        (AP, list(aps.values()) or [scenario["ap_position_m"]]),
        (SURFACE, [surface["position_m"] for surface in surfaces.values()]),
    ]
    if drop.get("count"):
        disc = Circle(drop["centre_m"][:2], drop["radius_m"], color=USERS["color"], alpha=0.25, label="Users fall here")
        axes.add_patch(disc)
    else:
        places.append((USERS, scenario["user_positions_m"]))
    for look, points in places:
        axes.plot(*np.array(points)[:, :2].T, linestyle="none", **look)  # type: ignore[arg-type]
    for named in (aps, {name: surface["position_m"] for name, surface in surfaces.items()}):
        for name, at in named.items() if len(named) > 1 else ():
            text = as_text(in_words(name))
            axes.annotate(text, at[:2], xytext=(7, 0), textcoords="offset points", va="center", fontsize=8)


def draw_map(scenarios: Sequence[Tree], canvas: Canvas) -> list[Axes]:
    """From above. Scenarios of one name share a panel, so a swept position shows all its places."""
    by_name = defaultdict[str, dict[str, Tree]](dict)
    for scenario in [scenario for scenario in scenarios if scenario.get("kind", "rician") == "rician"]:
        by_name[scenario["name"]][repr(scenario)] = scenario
    if not by_name:
        raise InputError("recorded links and your own ChannelModel have no positions, so there is no map")
    titles = [phrase("scenario.name", name) if len(by_name) > 1 else "" for name in by_name]
    panels = canvas.panels(titles, min(2, len(titles)), (5.6, 2.8))
    for axes, alike in zip(panels, by_name.values(), strict=True):
        geometry = ("ap_position_m", "access_points", "surfaces", "user_drop", "user_positions_m")
        for scenario in {repr([each.get(key) for key in geometry]): each for each in alike.values()}.values():
            _mark(axes, scenario)
        axes.set_aspect("equal", "datalim")
        axes.margins(0.12)
        axes.grid(alpha=0.3)
    return canvas.finish(panels, "x (m)", "y (m)")


def has_a_setting(result: RunOutput) -> bool:
    return not np.isnan(result.arrays["theta"]).any()


def surface_shapes(result: RunOutput) -> dict[str, Sequence[int]]:
    """Links without a geometry have their elements in one row."""
    scenario = result.config["scenario"]
    if scenario.get("kind", "rician") != "rician":
        return {"irs": (1, result.arrays["coefficients"].shape[1])}
    return {name: surface.get("shape") or scenario["irs_shape"] for name, surface in scenario["surfaces"].items()}


def draw_phases(
    results: Sequence[RunOutput], canvas: Canvas, simulation: int = 0, among: Sequence[RunOutput] = ()
) -> list[Axes]:
    """The titles tell them from each other, or from those `among` which they were chosen."""
    pictures, keys = [], varying_keys(among or results)
    for result in filter(has_a_setting, results):
        coefficients, shapes = result.arrays["coefficients"], surface_shapes(result)
        require_count("simulation", simulation, least=0, most=len(coefficients) - 1)
        parts = np.split(
            np.angle(coefficients[simulation], deg=True), np.cumsum([*map(math.prod, shapes.values())])[:-1]
        )
        for (name, shape), phases in zip(shapes.items(), parts, strict=True):
            title = [describe(result, keys or ["method.name"], among or results), *[in_words(name)] * (len(shapes) > 1)]
            pictures.append((": ".join(title), phases.reshape(shape)))
    if not pictures:
        raise InputError("no_irs and instantaneous have no static setting, so there are no phases to show")
    if len(pictures) > MOST_PANELS:
        raise InputError(f"these results have {len(pictures)} surfaces, and a figure shows {MOST_PANELS}; give fewer")
    height = max(float(np.clip(4 * phases.shape[0] / phases.shape[1], 0.5, 3.5)) for _, phases in pictures)
    panels = canvas.panels(
        [title for title, _ in pictures], 1 + len(pictures) // 4 if len(pictures) < 16 else 4, (5.6, height + 1)
    )
    for axes, (_, phases) in zip(panels, pictures, strict=True):
        rows, columns = phases.shape
        extent, aspect = (0.5, columns + 0.5, rows + 0.5, 0.5), max(1, columns / rows / 12)
        image = axes.imshow(phases, "twilight", vmin=-180, vmax=180, extent=extent, aspect=aspect, interpolation="none")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panels[0].figure.colorbar(image, ax=panels, ticks=range(-180, 181, 90), label="Phase (degrees)", shrink=0.8)
    return canvas.finish(panels, "Column", "Row")
