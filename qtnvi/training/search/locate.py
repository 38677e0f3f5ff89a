"""Finding the mass from nothing: a rough Gaussian, and the dependency graph, from the score alone."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from qtnvi.resources import require_memory
from qtnvi.targets.graph import dependency_graph, mend_graph
from qtnvi.targets.view import View
from qtnvi.training.search.leap import leap, leap_together
from qtnvi.training.search.settle import ENDLESS, finite_start, improper, settle, usable

_MOST_ATTEMPTS, _MOST_STEPS = 20, 60
_WIDE, _NARROW = 0.7, 1e-3
"""Differences for the Hessian, in scales. Wide ones see across kinks; narrow ones keep its flat directions flat."""
_FAR = 10.0 ** np.arange(1, 10, 2)
_LENGTHS = np.concatenate([[0.0], 4.0 ** np.arange(-6, -1), [0.25, 0.5, 1.0, 2.0, 4.0, 16.0]])


@dataclass(frozen=True)
class Sketch:
    """Roughly where the mass is, and who depends on whom."""

    centre: np.ndarray
    sd: np.ndarray
    conditional_sd: np.ndarray
    """Each variable's spread with the others held fixed."""
    graph: nx.Graph


def locate(
    view: View, rng: np.random.Generator, start: np.ndarray | None = None, scale: np.ndarray | None = None
) -> Sketch:
    """Settle each variable alone, find the graph, move them together by Newton steps, and leap out of dips."""
    with np.errstate(all="ignore"):
        centre = finite_start(view, rng) if start is None else start
        scale = np.ones(view.dim) if scale is None else scale
        graph = nx.empty_graph(view.dim)
        for attempt in range(_MOST_ATTEMPTS):
            centre, scale = settle(view, centre, scale, rng)
            if not attempt:
                graph = dependency_graph(view, centre + scale * rng.standard_normal((2, view.dim)), scale, rng)
            centre, scale, sd = _newton(view, centre, scale, graph, rng)
            mended = mend_graph(view, graph, centre + 2 * scale * rng.standard_normal((128, view.dim)), rng)
            further = None if start is not None else _further(view, centre, scale, graph)
            if attempt == _MOST_ATTEMPTS - 1 or not (mended or further is not None):
                break
            centre = centre if further is None else further
        if start is None and not view.has_log_prob:
            _require_return(view, centre, scale)
    return Sketch(centre, sd, scale, graph)


def _require_return(view: View, centre: np.ndarray, scale: np.ndarray) -> None:
    """Refuse a score that points outwards however far one goes, as one of the wrong sign does. It too has a zero."""
    above, below = view.score(centre + np.outer([1.0, -1.0], scale))
    if not (outward := np.nan_to_num((above - below) * scale)).max() > 0:
        return
    d = int(outward.argmax())
    for offset in np.outer(_FAR, [1.0, -1.0]).ravel():  # the nearest first, since a model may be slow far out
        if not offset * view.score(centre + offset * scale * (np.arange(view.dim) == d)[None])[0, d] > 0:
            return
    raise improper(view, d)


def _further(view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph) -> np.ndarray | None:
    """Return a much better point, if a leap finds one. Dips that are close by are left to the grids."""
    travelled = (np.abs(centre) > 30 * scale).any()  # only a long way from the origin do neighbours get stuck together
    for method in (leap, leap_together) if travelled else (leap,):
        point, gain = method(view, centre, scale, graph)
        if gain > 3 + 0.3 * view.dim or (np.abs(point - centre) > 12 * scale).any():
            return point
    return None


def _newton(
    view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb log p, smoothed over `scale` so that no spike or neck attracts. Return centre, scale and sd."""
    curvature = _Curvature(view, graph, rng)
    precision, doubt = scipy.sparse.eye_array(view.dim).tocsc(), np.zeros(view.dim)
    highest = -np.inf
    for _ in range(_MOST_STEPS):
        scores = curvature.scores(centre, scale, _WIDE)
        if (broken := ~(np.abs(scores) < 1e100).all((0, 1, 2))).any():
            scale = np.where(broken, scale / 2, scale)
            continue
        gradient, precision, doubt = curvature.read(scores, _WIDE)
        move, gain = _line_search(
            view, centre, scale * _Factor(precision, 0.1 * doubt).solve(gradient), curvature.cloud, scale
        )
        if gain < 3 and np.isfinite(scores := curvature.scores(centre, scale, _NARROW)).all():
            gradient, exact, _ = curvature.read(scores, _NARROW)
            other = _line_search(
                view, centre, scale * _Factor(exact, 0 * doubt).solve(gradient), curvature.cloud, scale
            )
            move, gain = other if other[1] > gain else (move, gain)
        if view.has_log_prob:  # the smoothed slope can lead down a widening ridge, a little at a time
            here, there = view.log_prob(np.stack([centre, centre + move]))
            if there < (highest := max(highest, here)) - 10 - view.dim:
                break
        centre, change = centre + move, np.clip(np.sqrt((precision**2).sum(0)) ** -0.5, 0.5, 2.0)
        if gain < 0.3 + 0.002 * view.dim and (np.abs(np.log(change)) < 0.69).mean() > 0.9:
            break
        if np.abs(centre).max() > ENDLESS:
            raise improper(view, int(np.abs(centre).argmax()))
        scale = np.minimum(scale * change, np.where(view.bounded, 2.0, np.inf))
    return centre, scale, scale * _spread(view, centre, scale, precision, doubt, rng)


def _spread(
    view: View,
    centre: np.ndarray,
    scale: np.ndarray,
    precision: scipy.sparse.csc_array,
    damping: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the Gaussian's sds, in scales. It is narrowed wherever its draws land on steep ground."""
    noise = rng.standard_normal((view.dim, 128))
    for _ in range(8):
        draws = _Factor(precision, damping).colour(noise).T
        if draws.std(0).max() < 2:
            break
        steepness = np.abs(view.score(centre + scale * draws[: 16 if view.has_cheap_score else 4], scale)) * scale
        if not (steep := ~(np.median(steepness, axis=0) < 2.5)).any():
            break
        damping = np.where(abs(precision) @ steep > 0, np.maximum(5 * damping, 0.01), damping)
    return np.maximum(draws.std(0), 1.0)


class _Curvature:
    """The sparse Hessian of log p, averaged over a small fixed cloud of points, from differences of the score."""

    def __init__(self, view: View, graph: nx.Graph, rng: np.random.Generator) -> None:
        self._view = view
        self._pattern = (nx.to_scipy_sparse_array(graph, range(view.dim)) + scipy.sparse.eye_array(view.dim)).tocoo()
        self._colours, self._signs = _colours(self._pattern), rng.choice([-1.0, 1.0], view.dim)
        half = _WIDE * rng.standard_normal((4 if self._colours.max() < 16 and view.has_cheap_score else 1, view.dim))
        self.cloud = np.concatenate([half, -half])
        numbers = 2 * len(self.cloud) * (int(self._colours.max()) + 1) * view.dim
        remedy = "fit fewer variables, or write the model so that none interacts with so many others"
        require_memory(64 * numbers + 100 * self._pattern.nnz, "finding the target's curvature", remedy)

    def scores(self, centre: np.ndarray, scale: np.ndarray, step: float) -> np.ndarray:
        """Return scores, in scales, with each colour moved up and down: (cloud, 2, colours, D)."""
        moves = (self._colours == np.arange(self._colours.max() + 1)[:, None]) * self._signs * step
        offsets = self.cloud[:, None, None] + np.stack([moves, -moves])
        return self._view.score(centre + scale * offsets.reshape(-1, len(scale)), scale).reshape(offsets.shape) * scale

    def read(self, scores: np.ndarray, step: float) -> tuple[np.ndarray, scipy.sparse.csc_array, np.ndarray]:
        """Return the gradient, minus the Hessian, and the standard error of each of its rows."""
        rows, columns = self._pattern.row, self._pattern.col
        entries = (scores[:, 1] - scores[:, 0])[:, self._colours[columns], rows] / (2 * step * self._signs[columns])
        precision = scipy.sparse.csc_array((entries.mean(0), (rows, columns)))
        doubt = np.bincount(rows, entries.std(0)) / np.sqrt(len(entries))
        return scores.mean((0, 1, 2)), (precision + precision.T) / 2, doubt


def _colours(pattern: scipy.sparse.coo_array) -> np.ndarray:
    """Colour the variables so that no score reads two of one colour. Those can then be moved at once."""
    dim = pattern.shape[0]
    if np.bincount(pattern.row).max() > dim / 2:
        return np.arange(dim)
    colouring = nx.greedy_color(
        nx.from_scipy_sparse_array(scipy.sparse.triu(pattern @ pattern, 1)), "connected_sequential"
    )
    return np.array([colouring[d] for d in range(dim)])


def _line_search(
    view: View, centre: np.ndarray, step: np.ndarray, cloud: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the move along `step` to where the smoothed slope first turns, and the nats that it gains."""
    points = (centre + _LENGTHS[:, None] * step)[:, None] + (scale * cloud if view.has_cheap_score else 0.0)
    slopes = (view.score(points.reshape(-1, view.dim), scale) @ step).reshape(len(_LENGTHS), -1).mean(1)
    rising = (slopes > 0) & np.isfinite(slopes) & usable(view, points.mean(1))
    last = len(rising) - 1 if rising.all() else int(rising.argmin()) - 1
    if last < 0 or not np.isfinite(step).all():
        return np.zeros_like(step), 0.0
    if last == 0 and np.abs(step / scale).max() * _LENGTHS[1] > 1:  # even the shortest rung is far too long
        return _line_search(view, centre, step * _LENGTHS[1], cloud, scale)
    length, gain = _LENGTHS[last], np.trapezoid(slopes[: last + 1], _LENGTHS[: last + 1])
    if not rising.all() and slopes[last + 1] <= 0:
        further = (_LENGTHS[last + 1] - length) * slopes[last] / (slopes[last] - slopes[last + 1])
        length, gain = length + further, gain + further * slopes[last] / 2
    return length * step, float(gain)


class _Factor:
    """L |D| L^T for a sparse symmetric matrix L D L^T. Where log p is convex, that still points uphill."""

    def __init__(self, matrix: scipy.sparse.csc_array, damping: np.ndarray) -> None:
        damped = (matrix + scipy.sparse.diags_array(damping + 1e-9)).tocsc()
        lu = splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self._lower, self._order = lu.L.tocsr(), lu.perm_c
        self._roots = np.sqrt(np.maximum(np.abs(lu.U.diagonal()), damping[np.argsort(lu.perm_c)] + 1e-9))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the Newton step."""
        ordered = gradient[np.argsort(self._order)]
        return self.colour(spsolve_triangular(self._lower, ordered, unit_diagonal=True) / self._roots)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal columns into draws with this precision."""
        scaled = (noise.T / self._roots).T
        return spsolve_triangular(self._lower.T, scaled, lower=False, unit_diagonal=True)[self._order]
