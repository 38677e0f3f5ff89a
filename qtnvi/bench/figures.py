"""Plots, made from a results folder alone."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import qtnvi
from qtnvi.bench import posteriors
from qtnvi.bench.methods import DEFAULT, METHODS, NUTPIE
from qtnvi.bench.results import Results, Row
from qtnvi.bench.tables import by_fisher, divergence, grouped, studies
from qtnvi.errors import PathError

_FLOOR = 1e-6
"""Smaller divergences are drawn here, since an exact fit has no logarithm."""
_MARKERS = {"10": "s", "20": "^"}
_SETTING_STYLES = {
    "tolerance=1e-3": {"color": "C0", "marker": "D"},
    "tolerance=1e-4": {"color": "C2", "marker": "v"},
    "score alone": {"color": "C1", "marker": "x"},
}


def figures(benchmark: str, results: Results) -> Iterator[tuple[str, Figure]]:
    """Yield a benchmark's figures, each with a name for its file. Runs that did not end well are in the tables only."""
    rows = [row for row in results.rows(benchmark) if row["status"] == "ok"]
    if benchmark in ("posteriors", "nutpie") and any(row.get("kl") for row in rows):
        yield f"{benchmark}-evaluations", _against_evaluations(rows)
    rows = [row for row in (by_fisher(rows) if benchmark == "posteriors" else rows) if divergence(row) < math.inf]
    if not rows or benchmark not in ("synthetic", "posteriors", "ablations", "speed"):
        return
    if benchmark == "ablations":
        yield benchmark, _by_setting(rows)
    else:
        yield benchmark, _by_dimension(rows) if benchmark == "synthetic" else _against_seconds(rows)
    kept = [row | {"draws": results.draws(row)} for row in rows]
    kept = [row for row in kept if row["draws"] is not None]
    for (target, dim), runs in grouped(kept, lambda row: (row["target"], int(row["dim"]))).items():
        drawn = {m: run["draws"] for m in METHODS for run in runs if run["method"] == m}
        if benchmark == "synthetic":
            yield f"{target}-{dim}", _draws({"exact": qtnvi.targets.synthetic(target, dim).sample(2000, 0)} | drawn)
            continue
        corner = _corners(target, drawn)
        if corner is not None:
            yield target, corner


def _panels(count: int, columns: int, size: float = 3.0) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    lines = math.ceil(count / columns)
    figure = Figure(figsize=(size * columns + 1, size * lines), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, number + 1) for number in range(count)]


def _style(method: str) -> dict:
    colour = "black" if method == "qtnvi" else f"C{METHODS.index(method) if method in METHODS else 9}"
    return {"color": colour, "marker": "s" if method == "qtnvi" else "o", "markersize": 4, "label": method}


def _typical(runs: Sequence[Row]) -> float:
    return max(float(np.median([divergence(run) for run in runs])), _FLOOR)


def _one_legend(figure: Figure) -> Figure:
    """Name each kind of line once, in the order of the colours."""
    drawn = sorted((line for axes in figure.axes for line in axes.lines), key=lambda line: str(line.get_color()))
    lines = {str(line.get_label()): line for line in drawn}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    return figure


def _by_dimension(rows: Sequence[Row]) -> Figure:
    targets = grouped(rows, lambda row: row["target"])
    figure, panels = _panels(len(targets), 5, 2.8)
    for axes, (target, runs) in zip(panels, targets.items(), strict=True):
        for method, own in grouped(runs, lambda row: row["method"]).items():
            dims = sorted(grouped(own, lambda row: int(row["dim"])).items())
            axes.loglog([dim for dim, _ in dims], [_typical(each) for _, each in dims], **_style(method))
        ticks = sorted({int(run["dim"]) for run in runs})
        axes.minorticks_off()
        axes.set(title=target, xlabel="D", xticks=ticks, xticklabels=ticks, ylim=(_FLOOR / 2, 1e3))
    panels[0].set_ylabel("median forward KL, nats")
    return _one_legend(figure)


def _against_seconds(rows: Sequence[Row]) -> Figure:
    targets = grouped(rows, lambda row: f"{row['target']}, D = {row['dim']}")
    figure, panels = _panels(len(targets), 3, 3.3)
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.sharey(panels[0])
    for axes, (title, runs) in zip(panels, targets.items(), strict=True):
        for method, own in grouped(runs, lambda row: row["method"]).items():
            seconds = [float(run["cpu_seconds"]) for run in own]
            axes.loglog(seconds, [max(divergence(run), _FLOOR) for run in own], linestyle="", **_style(method))
        axes.set(title=title, xlabel="CPU seconds", ylabel="forward KL" if runs[0].get("kl") else "forward Fisher")
    return _one_legend(figure)


def _against_evaluations(rows: Sequence[Row]) -> Figure:
    """A point is a fit. A sampler has no KL, so its cost is an upright line."""
    targets = grouped(rows, lambda row: f"{row['target'].rpartition('-')[2]}, D = {row['dim']}")
    figure, panels = _panels(len(targets), 5, 2.8)
    figure.set_figwidth(figure.get_figwidth() + 2)  # for the legend
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.sharey(panels[0])
    for axes, (title, runs) in zip(panels, targets.items(), strict=True):
        axes.set(title=title, xscale="log", yscale="log")
        axes.grid(color="0.92")
        for (method, setting), own in grouped(runs, lambda row: (row["method"], row["setting"])).items():
            if method in NUTPIE:
                cost = float(np.median([float(run["evaluations"]) for run in own]))
                dashes = ":" if method == "nutpie" else "--"
                axes.axvline(cost, color="firebrick", linestyle=dashes, label=f"{method},\n1000 effective draws")
                continue
            style = _style(method)
            if setting not in ("", DEFAULT):
                style |= _SETTING_STYLES.get(setting, {"color": "C4"}) | {"label": f"{method}, {setting}"}
            points = [(float(run["evaluations"]), max(float(run["kl"]), _FLOOR)) for run in own if run.get("kl")]
            if points:
                axes.plot(*zip(*points, strict=True), linestyle="", **style)
    figure.supxlabel("evaluations of the target")
    figure.supylabel("forward KL, nats")
    return _one_legend(figure)


def _by_setting(rows: Sequence[Row]) -> Figure:
    """A colour is a target, and a marker is D. A line has a gap where no run ended well."""
    groups = studies(rows)
    targets = sorted({row["target"] for row in rows})
    figure, panels = _panels(len(groups), 4, 3.4)
    for axes, (name, runs) in zip(panels, groups.items(), strict=True):
        settings = list(grouped(runs, lambda row: row["setting"]))
        for (target, dim), own in grouped(runs, lambda row: (row["target"], row["dim"])).items():
            found = grouped(own, lambda row: row["setting"])
            heights = [_typical(found[setting]) if setting in found else math.nan for setting in settings]
            colour, marker = f"C{targets.index(target)}", _MARKERS.get(dim, "o")
            axes.semilogy(heights, color=colour, marker=marker, markersize=4, label=f"{target}, D = {dim}")
        low, high = axes.get_ylim()  # widened, so that a small change looks small
        axes.set(title=name, ylim=(low / 3, high * 3))
        axes.set_xticks(range(len(settings)), [setting.partition("=")[2] for setting in settings])
    figure.supylabel("median KL, or Fisher for a posterior")
    return _one_legend(figure)


def _draws(drawn: dict[str, np.ndarray]) -> Figure:
    figure, panels = _panels(len(drawn), 5, 2.3)
    for axes, (name, draws) in zip(panels, drawn.items(), strict=True):
        axes.scatter(draws[:, 0], draws[:, 1], s=2, alpha=0.4, linewidths=0, color=_style(name)["color"])
        axes.set(title=name, xlim=(-5, 5), ylim=(-5, 5), aspect="equal")
    figure.supxlabel("the first two variables of 2000 draws")
    return figure


def _corners(name: str, drawn: dict[str, np.ndarray]) -> Figure | None:
    """Return a corner plot of each method's draws over the reference's, or None without the clone that holds those."""
    try:
        target, reference = posteriors.posterior(name)
    except PathError:
        return None
    drawn = {method: draws for method, draws in drawn.items() if method != "quanvi-e0" or "quanvi-e2" not in drawn}
    low, high = np.quantile(reference, [0.0005, 0.9995], axis=0) + np.outer([-0.5, 0.5], reference.std(0))
    figure = Figure(figsize=(5.5 * len(drawn), 5.8), layout="constrained")
    for part, (method, draws) in zip(figure.subfigures(1, len(drawn), squeeze=False)[0], drawn.items(), strict=True):
        part.suptitle(f"{method} (blue) over the reference (grey)")
        grid = part.add_gridspec(target.dim, target.dim)
        for a, b in itertools.combinations_with_replacement(range(target.dim), 2):
            axes = part.add_subplot(grid[b, a], xlim=(low[a], high[a]), xticks=[], yticks=[])
            if a == b:
                bins = np.linspace(low[a], high[a], 36).tolist()
                axes.hist(reference[:, a], bins, density=True, color="0.8")
                axes.hist(draws[:, a], bins, density=True, histtype="step", color="C0")
            else:
                axes.scatter(draws[:, a], draws[:, b], s=2, alpha=0.35, linewidths=0, color="C0")
                box = (low[a], high[a], low[b], high[b])
                counts = gaussian_filter(np.histogramdd(reference[:, [b, a]], 40, [box[2:], box[:2]])[0], 1.0)
                axes.contour(counts / counts.max(), [0.02, 0.2, 0.6], extent=box, colors="0.2", linewidths=0.6)
                axes.set_ylim(low[b], high[b])
            axes.set_xlabel(target.names[a] if b == target.dim - 1 else "", fontsize=7)
            axes.set_ylabel(target.names[b] if a == 0 < b else "", fontsize=7)
    return figure
