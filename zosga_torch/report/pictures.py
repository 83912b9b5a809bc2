"""Figures of the network itself: its map, and the phases on its surfaces."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from zosga_torch.checks import InputError, require_count
from zosga_torch.plugins import Tree
from zosga_torch.report.labels import describe, in_words, phrase
from zosga_torch.report.panels import MOST_PANELS, Canvas
from zosga_torch.report.plotting import as_text
from zosga_torch.report.runs import Runs
from zosga_torch.simulation.output import RunOutput

AP = {"marker": "^", "color": "#000000", "markersize": 9, "label": "Access point"}
SURFACE = {"marker": "s", "color": "#009E73", "markersize": 8, "label": "IRS"}
USERS = {"marker": "o", "color": "#0072B2", "markersize": 5, "label": "Users"}
BEHIND = USERS | {"markerfacecolor": "white", "label": "Users behind the IRS"}
AP_LINK = {"color": "0.7", "linewidth": 0.7, "label": "Lit by"}
IRS_LINK = AP_LINK | {"linestyle": "--", "label": "IRS–IRS link"}
MAP_KEYS = ("ap_position_m", "access_points", "surfaces", "user_drop", "user_positions_m", "user_sides", "irs_irs")
"""The settings that a map shows."""


def _geometry(scenario: Tree) -> Tree | None:
    """Return a scenario with its positions under the keys of a Rician one, or None if they are not known."""
    kind = scenario.get("kind", "rician")
    if kind == "rician":
        return scenario
    has_positions = all(scenario.get(key) for key in ("ap_position_m", "irs_position_m", "user_positions_m"))
    if kind == "recorded" and has_positions:
        return scenario | {"surfaces": {"irs1": {"position_m": scenario["irs_position_m"]}}}
    return None


def _plot_from_above(axes: Axes, positions: Sequence[Sequence[float]], **style: Any) -> None:
    """Plot the x and y of positions `[points, 3]`."""
    points = np.array(positions)
    axes.plot(points[:, 0], points[:, 1], **style)


def _write_names(axes: Axes, positions: Tree) -> None:
    """Write each name beside its position, on the side towards the middle of the map."""
    for name, position in positions.items():
        is_on_right = position[0] > axes.dataLim.intervalx.mean()
        axes.annotate(
            as_text(in_words(name)),
            position[:2],
            textcoords="offset points",
            xytext=(-7 if is_on_right else 7, -5),
            ha="right" if is_on_right else "left",
            va="center",
        )


def _draw_scenario(axes: Axes, scenario: Tree) -> None:
    """Draw a scenario's links, access points, surfaces and users."""
    access_points = scenario.get("access_points", {})
    ap_positions = {name: ap["position_m"] or scenario["ap_position_m"] for name, ap in access_points.items()}
    surface_positions = {name: surface["position_m"] for name, surface in scenario["surfaces"].items()}
    for surface in scenario["surfaces"].values():
        for name in surface.get("lit_by") or ():
            _plot_from_above(axes, [ap_positions[name], surface["position_m"]], **AP_LINK)
    if scenario.get("irs_irs", {}).get("blocked") is False:
        for pair in itertools.combinations(surface_positions.values(), 2):
            _plot_from_above(axes, pair, **IRS_LINK)

    markers = [
        (AP, list(ap_positions.values()) or [scenario["ap_position_m"]]),
        (SURFACE, list(surface_positions.values())),
    ]
    drop = scenario.get("user_drop") or {}
    if drop.get("count"):
        disc = Circle(drop["centre_m"][:2], drop["radius_m"], color=USERS["color"], alpha=0.25, label="Users fall here")
        axes.add_patch(disc)
    else:
        users = scenario["user_positions_m"]
        sides = scenario.get("user_sides")
        if not isinstance(sides, list):
            sides = [sides] * len(users)
        in_front = [user for user, side in zip(users, sides, strict=True) if side != "back"]
        behind = [user for user, side in zip(users, sides, strict=True) if side == "back"]
        if in_front:
            markers.append((USERS, in_front))
        if behind:
            markers.append((BEHIND, behind))
    for style, points in markers:
        _plot_from_above(axes, points, linestyle="none", **style)
    for positions in (ap_positions, surface_positions):
        if len(positions) > 1:
            _write_names(axes, positions)


def draw_map(scenarios: Sequence[Tree], canvas: Canvas) -> list[Axes]:
    """Draw the scenarios from above. Those of one name share a panel, so a swept position shows all its places."""
    by_name: dict[str, dict[str, Tree]] = defaultdict(dict)
    for scenario in filter(None, map(_geometry, scenarios)):
        by_name[scenario["name"]][repr(scenario)] = scenario
    if not by_name:
        raise InputError(
            "there are no positions for a map; recorded links take scenario.ap_position_m, .irs_position_m and "
            ".user_positions_m"
        )
    titles = [phrase("scenario.name", name) if len(by_name) > 1 else "" for name in by_name]
    panels = canvas.panels(titles, columns=min(2, len(titles)), aspect=0.4)
    for axes, same_name in zip(panels, by_name.values(), strict=True):
        distinct = {}
        for scenario in same_name.values():
            distinct[repr([scenario.get(key) for key in MAP_KEYS])] = scenario
        for scenario in distinct.values():
            _draw_scenario(axes, scenario)
        axes.set_aspect("equal", "datalim")
        axes.margins(0.12)
    return canvas.finish(panels, "x (m)", "y (m)")


def sides_of(result: RunOutput) -> dict[str, np.ndarray]:
    """Return the coefficients `[B, N]` whose phases can be shown, by the name of the surface's side.

    A STAR surface has two sides. A connected surface has a matrix, and no such phases.
    """
    coefficients = result.arrays["coefficients"]
    if np.isnan(result.arrays["theta"]).any():
        return {}
    if result.settings["surface.name"] == "star" and coefficients.ndim == 3:
        return {"reflected": coefficients[..., 0], "transmitted": coefficients[..., 1]}
    return {"": coefficients} if coefficients.ndim == 2 else {}


def surface_shapes(result: RunOutput) -> dict[str, Sequence[int]]:
    """Return each surface's rows and columns, by its name. Links without a geometry have their elements in one row."""
    scenario = result.config["scenario"]
    kind = scenario.get("kind", "rician")
    if kind == "rician":
        return {name: surface.get("shape") or scenario["irs_shape"] for name, surface in scenario["surfaces"].items()}
    if kind == "recorded" and scenario.get("irs_shape"):
        return {"irs": scenario["irs_shape"]}
    return {"irs": (1, result.arrays["coefficients"].shape[1])}


def _phase_pictures(result: RunOutput, simulation: int, label: str) -> list[tuple[str, np.ndarray]]:
    """Return a title and the phases in degrees, `[rows, columns]`, for each side of each of a result's surfaces."""
    pictures = []
    for side, coefficients in sides_of(result).items():
        require_count("simulation", simulation, least=0, most=len(coefficients) - 1)
        shapes = surface_shapes(result)
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        by_surface = np.split(np.angle(coefficients[simulation], deg=True), ends[:-1])
        for (name, shape), phases in zip(shapes.items(), by_surface, strict=True):
            title = label
            if len(shapes) > 1:
                title += f": {in_words(name)}"
            if side:
                title += f": {side}"
            pictures.append((title, phases.reshape(shape)))
    return pictures


def draw_phases(results: Runs, canvas: Canvas, simulation: int = 0, among: Runs | None = None) -> list[Axes]:
    """Draw one simulation's learned phases, with a panel for each surface.

    The titles tell the results from each other, or from those `among` which they were chosen.
    """
    among = among or results
    keys = among.keys or ["method.name"]
    pictures = []
    for result in results:
        pictures += _phase_pictures(result, simulation, label=describe(result, keys, among))
    if not pictures:
        raise InputError(
            "there are no phases to show: no_irs and instantaneous have no static setting, and a connected surface "
            "has a matrix, which is in the result's coefficients"
        )
    if len(pictures) > MOST_PANELS:
        raise InputError(f"these results have {len(pictures)} surfaces, and a figure shows {MOST_PANELS}; give fewer")
    aspect = max(float(np.clip(0.7 * phases.shape[0] / phases.shape[1], 0.1, 0.62)) for _, phases in pictures)
    if len(pictures) >= 16:
        panel_columns = 4
    elif canvas.style.page_width:
        panel_columns = min(2, len(pictures))
    else:
        panel_columns = 1 + len(pictures) // 4
    panels = canvas.panels([title for title, _ in pictures], panel_columns, aspect)
    colours = "cividis" if canvas.style.page_width else "twilight"  # in grey, a cyclic map would hide the sign
    for axes, (_, phases) in zip(panels, pictures, strict=True):
        rows, columns = phases.shape
        extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
        stretch = max(1, columns / rows / 12)  # a long row would be too thin to see
        image = axes.imshow(phases, colours, vmin=-180, vmax=180, extent=extent, aspect=stretch, interpolation="none")
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panels[0].figure.colorbar(image, ax=panels, ticks=range(-180, 181, 90), label="Phase (degrees)", shrink=0.8)
    return canvas.finish(panels, "Column", "Row")
