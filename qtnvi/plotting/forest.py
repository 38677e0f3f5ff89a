"""A forest plot: a line of intervals for each variable."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qtnvi.kinds import Kind, Periodic
from qtnvi.plotting.corner import EXACT, REFERENCE
from qtnvi.plotting.static import new_figure
from qtnvi.plotting.text import drawable, plain_style, shorten

_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_THIN, _THICK = 1.2, 3.5


def forest_plot(
    names: Sequence[str],
    quantile: Callable[[np.ndarray], np.ndarray],
    reference: Callable[[np.ndarray], np.ndarray] | None,
    count: int,
    note: str,
    kinds: Sequence[Kind],
) -> Figure:
    """Return each variable's median, and its central 50% and 90%. `reference` gives the quantiles of `count` draws.

    An angle's intervals are drawn in one piece, and so may pass its seam.
    """
    layers = [(quantile(_LEVELS), EXACT, 0.0 if reference is None else -0.17)]
    if reference is not None:
        layers.append((reference(_LEVELS), REFERENCE, 0.17))
    figure = new_figure(6.4, 1.1 + (0.12 + 0.1 * len(layers)) * len(names), layout="constrained")
    axes, rows = figure.add_subplot(), np.arange(len(names))
    dot = {"marker": "o", "linestyle": "", "markerfacecolor": "white", "markersize": 4.5}
    for ends, colour, offset in layers:
        for d, kind in enumerate(kinds):
            if isinstance(kind, Periodic):
                ends[:, d] = ends[0, d] + (ends[:, d] - ends[0, d]) % kind.period
                ends[:, d] -= kind.period * np.rint((ends[2, d] - kind.wrap(layers[0][0][2, d])) / kind.period)
        lowest, low, median, high, highest = ends
        axes.hlines(rows + offset, lowest, highest, color=colour, linewidth=_THIN)
        axes.hlines(rows + offset, low, high, color=colour, linewidth=_THICK)
        axes.add_line(Line2D(median, rows + offset, color=colour, **dot))  # type: ignore[arg-type]
    labels = [shorten(drawable(name)) for name in names]
    axes.set_yticks(rows, labels, size=9, **plain_style(labels))
    axes.set(ylim=(len(names) - 0.4, -0.6), axisbelow=True)
    axes.grid(axis="x", color="0.9")
    axes.tick_params(left=False)
    axes.spines[["left", "right", "top"]].set_visible(False)
    handles = [
        Line2D([], [], color=EXACT, label="median", **dot),  # type: ignore[arg-type]
        Line2D([], [], color=EXACT, linewidth=_THICK, label="central 50%"),
        Line2D([], [], color=EXACT, linewidth=_THIN, label="central 90%"),
    ]
    if reference is not None:
        handles.append(Line2D([], [], color=REFERENCE, label=f"{count:,} reference draws"))
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False, fontsize=8)
    if note:
        figure.supxlabel(note, size=9)
    return figure
