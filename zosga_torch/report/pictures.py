"""Figures of the network itself: its map, and the phases on its surfaces."""

import itertools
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
BEHIND = USERS | {"markerfacecolor": "white", "label": "Users behind the IRS"}
LIGHTS = {"color": "0.7", "linewidth": 0.7, "label": "Lit by"}
BOUNCE = LIGHTS | {"linestyle": "--", "label": "IRS–IRS link"}


def _geometry(scenario: Tree) -> Tree | None:
    """In the keys of a Rician scenario, if it is known."""
    if (kind := scenario.get("kind", "rician")) == "rician":
        return scenario
    is_known = kind == "recorded" and all(
        scenario.get(f"{key}_m") for key in ("ap_position", "irs_position", "user_positions")
    )
    return scenario | {"surfaces": {"irs1": {"position_m": scenario["irs_position_m"]}}} if is_known else None


def _mark(axes: Axes, scenario: Tree) -> None:
    surfaces, drop = scenario["surfaces"], scenario.get("user_drop") or {}
    aps = {
        name: ap["position_m"] or scenario["ap_position_m"] for name, ap in scenario.get("access_points", {}).items()
    }
    for surface in surfaces.values():
        for name in surface.get("lit_by") or ():
            axes.plot(*np.array([aps[name], surface["position_m"]])[:, :2].T, **LIGHTS)  # type: ignore[arg-type]
    for pair in itertools.combinations(
        surfaces.values() if scenario.get("irs_irs", {}).get("blocked") is False else (), 2
    ):
        axes.plot(*np.array([surface["position_m"] for surface in pair])[:, :2].T, **BOUNCE)  # type: ignore[arg-type]
    places = [
        (AP, list(aps.values()) or [scenario["ap_position_m"]]),
        (SURFACE, [surface["position_m"] for surface in surfaces.values()]),
    ]
    if drop.get("count"):
        disc = Circle(drop["centre_m"][:2], drop["radius_m"], color=USERS["color"], alpha=0.25, label="Users fall here")
        axes.add_patch(disc)
    else:
        sides, users = scenario.get("user_sides"), scenario["user_positions_m"]
        sides = sides if isinstance(sides, list) else [sides] * len(users)
        for look, is_behind in ((USERS, False), (BEHIND, True)):
            own = [at for at, side in zip(users, sides, strict=True) if (side == "back") == is_behind]
            places += [(look, own)] * bool(own)
    for look, points in places:
        axes.plot(*np.array(points)[:, :2].T, linestyle="none", **look)  # type: ignore[arg-type]
    for named in (aps, {name: surface["position_m"] for name, surface in surfaces.items()}):
        for name, at in named.items() if len(named) > 1 else ():
            text = as_text(in_words(name))
            inwards = -1 if at[0] > axes.dataLim.intervalx.mean() else 1
            place = {"xytext": (7 * inwards, -5), "ha": "left" if inwards > 0 else "right", "va": "center"}
            axes.annotate(text, at[:2], textcoords="offset points", **place)  # type: ignore[arg-type]


def draw_map(scenarios: Sequence[Tree], canvas: Canvas) -> list[Axes]:
    """From above. Scenarios of one name share a panel, so a swept position shows all its places."""
    by_name = defaultdict[str, dict[str, Tree]](dict)
    for scenario in filter(None, map(_geometry, scenarios)):
        by_name[scenario["name"]][repr(scenario)] = scenario
    if not by_name:
        raise InputError(
            "there are no positions for a map; recorded links take scenario.ap_position_m, .irs_position_m and "
            ".user_positions_m"
        )
    titles = [phrase("scenario.name", name) if len(by_name) > 1 else "" for name in by_name]
    panels = canvas.panels(titles, min(2, len(titles)), 0.4)
    for axes, alike in zip(panels, by_name.values(), strict=True):
        geometry = (
            "ap_position_m",
            "access_points",
            "surfaces",
            "user_drop",
            "user_positions_m",
            "user_sides",
            "irs_irs",
        )
        for scenario in {repr([each.get(key) for key in geometry]): each for each in alike.values()}.values():
            _mark(axes, scenario)
        axes.set_aspect("equal", "datalim")
        axes.margins(0.12)
    return canvas.finish(panels, "x (m)", "y (m)")


def sides_of(result: RunOutput) -> dict[str, np.ndarray]:
    """The coefficients `[B, N]` whose phases can be shown. A connected surface has a matrix, and no such phases."""
    coefficients = result.arrays["coefficients"]
    if np.isnan(result.arrays["theta"]).any():
        return {}
    if result.settings["amplitude.name"] == "star" and coefficients.ndim == 3:
        return {"reflected": coefficients[..., 0], "transmitted": coefficients[..., 1]}
    return {"": coefficients} if coefficients.ndim == 2 else {}


def surface_shapes(result: RunOutput) -> dict[str, Sequence[int]]:
    """Links without a geometry have their elements in one row."""
    scenario = result.config["scenario"]
    if (kind := scenario.get("kind", "rician")) != "rician":
        return {
            "irs": (kind == "recorded" and scenario.get("irs_shape")) or (1, result.arrays["coefficients"].shape[1])
        }
    return {name: surface.get("shape") or scenario["irs_shape"] for name, surface in scenario["surfaces"].items()}


def draw_phases(
    results: Sequence[RunOutput], canvas: Canvas, simulation: int = 0, among: Sequence[RunOutput] = ()
) -> list[Axes]:
    """The titles tell them from each other, or from those `among` which they were chosen."""
    pictures, keys = [], varying_keys(among or results)
    for result, side, coefficients in [(one, *each) for one in results for each in sides_of(one).items()]:
        shapes = surface_shapes(result)
        require_count("simulation", simulation, least=0, most=len(coefficients) - 1)
        parts = np.split(
            np.angle(coefficients[simulation], deg=True), np.cumsum([*map(math.prod, shapes.values())])[:-1]
        )
        for (name, shape), phases in zip(shapes.items(), parts, strict=True):
            title = [describe(result, keys or ["method.name"], among or results), *[in_words(name)] * (len(shapes) > 1)]
            pictures.append((": ".join(title + [side] * bool(side)), phases.reshape(shape)))
    if not pictures:
        raise InputError(
            "there are no phases to show: no_irs and instantaneous have no static setting, and a connected surface "
            "has a matrix, which is in the result's coefficients"
        )
    if len(pictures) > MOST_PANELS:
        raise InputError(f"these results have {len(pictures)} surfaces, and a figure shows {MOST_PANELS}; give fewer")
    aspect = max(float(np.clip(0.7 * phases.shape[0] / phases.shape[1], 0.1, 0.62)) for _, phases in pictures)
    columns = min(2, len(pictures)) if canvas.style.page_width else 1 + len(pictures) // 4
    panels = canvas.panels([title for title, _ in pictures], columns if len(pictures) < 16 else 4, aspect)
    colours = "cividis" if canvas.style.page_width else "twilight"  # in grey, a cyclic map would hide the sign
    for axes, (_, phases) in zip(panels, pictures, strict=True):
        rows, columns = phases.shape
        extent, aspect = (0.5, columns + 0.5, rows + 0.5, 0.5), max(1, columns / rows / 12)
        image = axes.imshow(phases, colours, vmin=-180, vmax=180, extent=extent, aspect=aspect, interpolation="none")
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panels[0].figure.colorbar(image, ax=panels, ticks=range(-180, 181, 90), label="Phase (degrees)", shrink=0.8)
    return canvas.finish(panels, "Column", "Row")
