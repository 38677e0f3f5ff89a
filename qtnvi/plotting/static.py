"""Painting with matplotlib."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qtnvi.plotting.scene import BOX_COLOURS, CONTROL, INK, LINE_COLOURS, PLATE, Scene
from qtnvi.plotting.text import caption, plain_style

_MARGIN, _LEGEND, _LEGEND_ENTRY = 0.15, 0.35, 1.25
"""In inches."""
_ALIGNMENT: dict[str | None, dict[str, Any]] = {
    None: {"ha": "center", "va": "top"},
    "down": {"ha": "center", "va": "top", "rotation": -90},
    "right": {"ha": "left", "va": "center"},
}


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """Return a figure that `plt.show()` shows. A notebook shows it once, as the value of a cell."""
    figure = plt.figure(figsize=(width, height), facecolor="white", **options)
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure


def paint(scene: Scene) -> Figure:
    """Return a figure whose size follows the scene's, so that the text stays legible."""
    (left, top), (right, bottom) = scene.bounds()
    unit = 0.7 if max(right - left, bottom - top) < 14 else 0.5
    handles = _legend(scene)
    width = max(unit * (right - left), _LEGEND_ENTRY * len(handles)) + 2 * _MARGIN
    height = unit * (bottom - top) + 2 * _MARGIN + _LEGEND
    figure = new_figure(width, height)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    axes.set_xlim((left + right - width / unit) / 2, (left + right + width / unit) / 2)
    axes.set_ylim(bottom + (_MARGIN + _LEGEND) / unit, top - _MARGIN / unit)

    fills = [BOX_COLOURS[box.kind] for box in scene.boxes]
    axes.add_collection(PolyCollection([box.outline for box in scene.boxes], fc=fills, ec=INK, lw=0.8, zorder=1))
    for kind, colour in LINE_COLOURS.items():
        paths = [line.points for line in scene.lines if line.kind == kind]
        layer = 0 if kind == PLATE else 2
        axes.add_collection(LineCollection(paths, colors=colour, linewidths=2.6 * unit, zorder=layer, label=kind))
    dots = [box.outline for box in scene.boxes if box.kind == CONTROL]
    if dots:  # over the wires that they sit on
        axes.add_collection(PolyCollection(dots, color=BOX_COLOURS[CONTROL], zorder=3))
    if scene.breaks:
        axes.plot(*zip(*scene.breaks, strict=True), ">", color=LINE_COLOURS["bond"], markersize=4)

    style = plain_style(label.text for label in scene.labels)
    for box in scene.boxes:
        text = caption(box.tensor)
        if text:
            size = unit * min(15, 62 / len(text))
            x, y = box.centre
            axes.text(x, y, text, ha="center", va="center_baseline", size=size, color=INK, **style)
    for label in scene.labels:
        if label.kind == "size":
            place: dict[str, Any] = {"ha": "center", "va": "center", "size": 11.5 * unit, "color": LINE_COLOURS["bond"]}
        else:
            place = {**_ALIGNMENT[label.runs], "size": 16 * unit, "color": LINE_COLOURS[label.kind]}
        axes.text(label.at[0], label.at[1], label.text, **place, **style)
    figure.legend(handles=handles, loc="lower center", ncols=len(handles), frameon=False, fontsize=8, labelcolor=INK)
    return figure


def _legend(scene: Scene) -> list[Any]:
    kinds = {line.kind for line in scene.lines} | {box.kind for box in scene.boxes}
    handles: list[Any] = [Line2D([], [], color=c, label=kind) for kind, c in LINE_COLOURS.items() if kind in kinds]
    for kind, colour in BOX_COLOURS.items():
        if kind == "fixed input" and kind in kinds:
            handles.append(Line2D([], [], color=colour, marker="o", linestyle="", label=kind))
        elif kind in kinds and kind != CONTROL:
            handles.append(Patch(facecolor=colour, edgecolor=INK, linewidth=0.8, label=kind))
    return handles
