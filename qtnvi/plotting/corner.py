"""A corner plot of marginal densities."""

import itertools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.plotting.smoothed import Smoothed
from qtnvi.plotting.static import new_figure
from qtnvi.plotting.text import drawable, plain_style, shorten

_MASSES = (0.99, 0.9, 0.5)
_SHADES = ("#d6e7f3", "#8fbfde", "#3d93c4")
EXACT, REFERENCE = "#0072b2", "#d55e00"
_TAIL, _NODES, _CURVE = 0.002, 32, 300
_MOST_DOTS, _BINS, _MOST_TICKS = 1000, 40, 5


class Marginals(Protocol):
    """A `Density` as far as this layer knows it, or `Smoothed` draws."""

    @property
    def names(self) -> list[str]: ...
    def marginal(self, variables: list[int], /) -> "Marginals": ...
    def log_prob(self, x: Any) -> Any: ...
    def quantile(self, probabilities: Any) -> np.ndarray: ...


def corner_plot(
    q: Marginals, chosen: Sequence[int], reference: np.ndarray | None, note: str, kinds: Sequence[Kind]
) -> Figure:
    """Return each variable's density on the diagonal, and each pair's regions of highest density below it.

    `reference` has a column of draws for each of `chosen`, and `kinds` has their kinds. A discrete variable has bars.

    The highest density region of mass m is {x: q(x) >= c}, with the largest c that leaves it that mass.

    Reference: Hyndman (1996), "Computing and graphing highest density regions", The American Statistician 50.
    """
    count = len(chosen)
    side = max(1.65 * count + 0.6, 4.0)
    figure = new_figure(side, side + 0.3, layout="constrained")
    grid = figure.add_gridspec(count, count)
    singles = [q.marginal([d]) for d in chosen]
    draws = [None] * count if reference is None else list(reference.T)
    nodes = [_nodes(*each) for each in zip(singles, draws, kinds, strict=True)]
    cells = [_cell_edges(own) if isinstance(kind, Discrete) else None for own, kind in zip(nodes, kinds, strict=True)]
    limits = [(own if edges is None else edges)[[0, -1]] for own, edges in zip(nodes, cells, strict=True)]
    names = [shorten(drawable(q.names[d])) for d in chosen]
    size = min(10.0, 112 * side / count / max(map(len, names)))  # in points, so that the longest fits its panel
    style, shown = plain_style(names), list(singles)
    for column, row in itertools.combinations_with_replacement(range(count), 2):
        axes = figure.add_subplot(grid[row, column])
        if row == column:
            (_single if cells[row] is None else _bars)(axes, singles[row], nodes[row], draws[row])
        else:
            pair = q.marginal([chosen[column], chosen[row]])
            shown.append(pair)
            _pair(axes, pair, (nodes[column], nodes[row]), (cells[column], cells[row]))
            if reference is not None:
                dots = reference[:: -(-len(reference) // _MOST_DOTS), [column, row]]
                axes.plot(*dots.T, ".", color=REFERENCE, markersize=1.6, markeredgewidth=0, alpha=0.7)
            axes.set_ylim(*limits[row])
        axes.set_xlim(*limits[column])
        axes.locator_params(nbins=3)
        for axis, d in [(axes.xaxis, column), *[(axes.yaxis, row)] * (row != column)]:
            if cells[d] is not None:
                axis.set_ticks(
                    nodes[d]
                    if len(nodes[d]) <= _MOST_TICKS
                    else nodes[d][np.linspace(0, len(nodes[d]), 7)[1::2].astype(int)]
                )
                axis.set_major_formatter("{x:.12g}")
        axes.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
        axes.xaxis.offsetText.set(size=8, visible=row == count - 1)
        axes.yaxis.offsetText.set(size=8, visible=column == 0)
        if row == count - 1:
            axes.set_xlabel(names[column], size=size, **style)
        if column == 0 and row:
            axes.set_ylabel(names[row], size=size, **style)
    if count == 1:  # there is no empty corner for the legend
        axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    _explain(figure, count, reference, _source(shown))
    if note:
        figure.supxlabel(note, size=9)
    return figure


def _nodes(single: Marginals, draws: np.ndarray | None, kind: Kind) -> np.ndarray:
    """Return a grid that is even over the range, and also dense where the mass is; or the values that have mass."""
    quantiles = single.quantile(np.linspace(_TAIL, 1 - _TAIL, _NODES))[:, 0]
    low, high = quantiles[0], quantiles[-1]
    if draws is not None:
        low, high = min(low, np.quantile(draws, _TAIL)), max(high, np.quantile(draws, 1 - _TAIL))
    if isinstance(kind, Periodic):
        return np.union1d(np.linspace(kind.low, kind.high, 2 * _NODES), quantiles)
    if kind is not None:
        return kind.array if len(kind) <= _MOST_TICKS else kind.array[kind.between(kind.array, low, high)]
    margin = 0.1 * (high - low)
    return np.union1d(np.linspace(low - margin, high + margin, _NODES + 16), quantiles)


def _single(axes: Axes, single: Marginals, nodes: np.ndarray, draws: np.ndarray | None) -> None:
    x = np.interp(np.linspace(0, len(nodes) - 1, _CURVE), np.arange(len(nodes)), nodes)
    density = np.exp(single.log_prob(x[:, None]))
    axes.fill_between(x, density, color=_SHADES[0], linewidth=0)
    axes.plot(x, density, color=EXACT, linewidth=1.4)
    if draws is not None:
        counts, edges = np.histogram(draws, _BINS, (x[0], x[-1]))
        axes.stairs(counts / (len(draws) * np.diff(edges)), edges, color=REFERENCE, linewidth=0.9, zorder=3)
    axes.set(ylim=(0, None), yticks=[])
    axes.spines[["left", "right", "top"]].set_visible(False)


def _cell_edges(values: np.ndarray) -> np.ndarray:
    half = np.diff(values).min() / 2 if len(values) > 1 else 0.5
    return np.concatenate([values[:1] - half, (values[1:] + values[:-1]) / 2, values[-1:] + half])


def _bars(axes: Axes, single: Marginals, values: np.ndarray, draws: np.ndarray | None) -> None:
    width = np.diff(_cell_edges(values)).min() * (0.8 if len(values) < _BINS else 1.0)
    axes.bar(values, np.exp(single.log_prob(values[:, None])), width, color=_SHADES[2], linewidth=0)
    if draws is not None:
        axes.hlines(
            (draws[:, None] == values).mean(0), values - width / 2, values + width / 2, REFERENCE, linewidth=1.2
        )
    axes.set(ylim=(0, None), yticks=[])
    axes.spines[["left", "right", "top"]].set_visible(False)


def _pair(axes: Axes, pair: Marginals, nodes: Sequence[np.ndarray], cells: Sequence[np.ndarray | None]) -> None:
    """A discrete variable's density is a mass, and is the same across each value's cell."""
    (x, y), density = nodes, np.exp(pair.log_prob(np.stack(np.meshgrid(*nodes), axis=-1)))
    widths = [np.gradient(own) if edges is None else np.ones(len(own)) for own, edges in zip(nodes, cells, strict=True)]
    order = np.argsort(density, axis=None)[::-1]
    held = np.cumsum((density * np.outer(*widths[::-1])).flat[order])
    levels = density.flat[order[np.searchsorted(held, held[-1] * np.array(_MASSES))]] * (1 - 1e-9)
    if cells[0] is not None:
        x, density = _either_side(cells[0]), density.repeat(2, 1)
    if cells[1] is not None:
        y, density = _either_side(cells[1]), density.repeat(2, 0)
    for level, shade in zip(levels, _SHADES, strict=True):
        axes.contourf(x, y, density, [level, np.inf], colors=[shade])


def _either_side(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1, None] + np.diff(edges)[:, None] * [1e-3, 1 - 1e-3]).ravel()


def _source(shown: Sequence[Any]) -> str:
    if isinstance(shown[0], Smoothed):
        return f"smoothed from\n{len(shown[0].draws):,} draws"
    error = max(marginal.report.stages[-1].kl or 0.0 for marginal in shown)
    return f"marginal, within\n{error:.1g} nats" if error else "exact marginal"


def _explain(figure: Figure, count: int, reference: np.ndarray | None, curve: str) -> None:
    handles: list[Any] = [Line2D([], [], color=EXACT, label=curve)]
    if count > 1:
        handles += [Patch(color=c, label=f"{m:.0%} of the mass") for m, c in zip(_MASSES, _SHADES, strict=True)][::-1]
    if reference is not None:
        thinned = ", dots thinned" if count > 1 and len(reference) > _MOST_DOTS else ""
        label = f"{len(reference):,} reference\ndraws{thinned}"
        handles.append(Line2D([], [], color=REFERENCE, marker=".", linewidth=0.9, label=label))
    figure.legend(handles=handles, loc="upper right", frameon=False, fontsize=8 if count < 4 else 10)
