"""Finding the mass from nothing: a rough Gaussian, and the dependency graph, from the score alone."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from qtnvi.errors import TargetError
from qtnvi.targets.graph import dependency_graph, mend_graph
from qtnvi.targets.view import View

_ENDLESS = 1e30
_MOST_SETTLING_STEPS, _MOST_NEWTON_STEPS = 300, 60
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
    """Settle each variable alone, find the graph, and then move them together by Newton steps."""
    with np.errstate(all="ignore"):
        centre = _finite_start(view, rng) if start is None else start
        centre, scale = _settle(view, centre, np.ones(view.dim) if scale is None else scale, rng)
        graph = dependency_graph(view, centre + scale * rng.standard_normal((2, view.dim)), scale, rng)
        for _ in range(3):
            centre, scale, sd = _newton(view, centre, scale, graph, rng)
            if not mend_graph(view, graph, centre + 2 * scale * rng.standard_normal((128, view.dim)), rng):
                break
    return Sketch(centre, sd, scale, graph)


def improper(view: View, d: int) -> TargetError:
    """Return the error for a density whose mass has no end."""
    return TargetError(
        f"the density seems to be improper: it does not fall off along {view.variables.names[d]!r}; "
        "give that variable a proper prior or bounds, and check the sign of the log density"
    )


def _usable(view: View, z: np.ndarray) -> np.ndarray:
    return np.isfinite(view.log_prob(z) if view.has_log_prob else view.score(z).sum(-1))


def _finite_start(view: View, rng: np.random.Generator) -> np.ndarray:
    """Return a point near the origin, or else the first of many at which the target is finite."""
    start = 1e-6 * rng.uniform(0.5, 1.0, (1, view.dim))
    if _usable(view, start)[0]:
        return start[0]
    noise = rng.standard_normal((16, view.dim))
    rising = np.linspace(0.1, 0.9, view.dim)[None]
    shapes = np.concatenate([rising, -rising, 1 - rising, np.abs(noise[:4]), -np.abs(noise[:4]), noise])
    for size in (1.0, 0.1, 3.0, 10.0, 1e-2, 30.0, 1e2, 1e-3, 1e3, 1e4):
        if (usable := _usable(view, size * shapes)).any():
            return size * shapes[usable.argmax()]
    if not np.isnan(score := view.score(start)[0]).any() and np.isinf(score).any():
        return start[0]  # an overflow, whose signs still point the way
    if view.has_log_prob:
        raise view.bad_log_prob(start[0], view.log_prob(start)[0])
    raise view.bad_score(start[0], d := int(np.isfinite(score).argmin()), score[d])


def _settle(
    view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Bring each variable near its conditional mode, and find its scale, with no knowledge of the graph.

    A variable walks by the sign of its score, with a stride that grows until the sign turns, so no
    size of score can upset it. Its scale is tuned until the score changes by 1 / scale across it.
    """
    stride, heading = scale, np.zeros(view.dim)
    growth, previous = np.full(view.dim, 2.0), None
    for _ in range(_MOST_SETTLING_STEPS):
        if _usable(view, centre[None])[0]:
            previous = centre
        elif previous is not None:
            centre, stride = (centre + previous) / 2, stride / 2
            continue
        offsets = scale * rng.choice([-1.0, 1.0], (4, view.dim)) * rng.uniform(0.7, 1.3, (4, 1))
        scores = view.score(centre + np.concatenate([offsets, -offsets, np.zeros((1, view.dim))]), scale)
        if np.isnan(scores[-1]).any() and previous is not None and scale.max() < 1e-9:
            raise view.bad_score(centre, int(np.isnan(scores[-1]).argmax()), np.nan)
        stiffness = np.nan_to_num(scale * np.sqrt(((scores[:4] - scores[4:8]) ** 2).mean(0)) / 2, nan=np.inf)
        smooth = stiffness < 4
        pull = np.nan_to_num(scale * np.where(smooth, scores[:-1].mean(0), scores[-1]), nan=0.0)
        settled = smooth & (np.abs(pull) < 3)
        if (settled & (stiffness > 0.2)).all():
            break
        turned = heading * pull < 0
        growth[turned] = 1.3
        stride = np.where(settled, scale, np.where(turned, stride / 2, stride * np.where(heading, growth, 1.0)))
        heading = np.where(settled | turned, 0.0, np.sign(pull))
        centre = centre + np.where(settled, scale * pull / 3, stride * np.sign(pull))
        scale = np.maximum(scale * np.clip(stiffness**-0.5, 0.25, 4.0), 1e-13 * np.abs(centre))
        if (extent := np.maximum(scale, np.abs(centre))).max() > _ENDLESS:
            raise improper(view, int(extent.argmax()))
    return centre, scale


def _newton(
    view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Climb log p, smoothed over `scale` so that no spike or neck attracts. Return centre, scale and sd."""
    pattern = (nx.to_scipy_sparse_array(graph, range(view.dim)) + scipy.sparse.eye_array(view.dim)).tocoo()
    colours = _colours(pattern)
    half = 0.7 * rng.standard_normal((4 if colours.max() < 16 and view.has_cheap_score else 1, view.dim))
    cloud, signs = np.concatenate([half, -half]), rng.choice([-0.7, 0.7], view.dim)
    moves = (colours == np.arange(colours.max() + 1)[:, None]) * signs
    precision, doubt = scipy.sparse.eye_array(view.dim).tocsc(), np.zeros(view.dim)
    for _ in range(_MOST_NEWTON_STEPS):
        offsets = cloud[:, None, None] + np.stack([moves, -moves])
        scores = view.score(centre + scale * offsets.reshape(-1, view.dim), scale).reshape(offsets.shape) * scale
        if (broken := ~(np.abs(scores) < 1e100).all((0, 1, 2))).any():
            scale = np.where(broken, scale / 2, scale)
            continue
        curvatures = (scores[:, 1] - scores[:, 0])[:, colours[pattern.col], pattern.row] / (2 * signs[pattern.col])
        precision = scipy.sparse.csc_array((curvatures.mean(0), (pattern.row, pattern.col)))
        precision = (precision + precision.T) / 2
        doubt = np.bincount(pattern.row, curvatures.std(0)) / np.sqrt(len(cloud))
        factor = _Factor(precision, 0.1 * doubt)
        step = factor.colour(factor.whiten(scores.mean((0, 1, 2))))
        length, gain = _line_search(view, centre, scale * step, scale * cloud, scale)
        change = np.clip(np.sqrt((precision**2).sum(0)) ** -0.5, 0.5, 2.0)
        centre = centre + length * scale * step
        if gain < 0.3 + 0.002 * view.dim and (np.abs(np.log(change)) < 0.69).mean() > 0.9:
            break
        if np.abs(centre).max() > _ENDLESS:
            raise improper(view, int(np.abs(centre).argmax()))
        scale = scale * change
    spread = _Factor(precision, doubt).colour(rng.standard_normal((view.dim, 256))).std(1)
    return centre, scale, scale * np.maximum(spread, 1.0)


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
) -> tuple[float, float]:
    """Return how many steps to go before the smoothed slope first turns, and the nats that this gains."""
    cloud = cloud if view.has_cheap_score else cloud[:1] * 0
    points = (centre + _LENGTHS[:, None] * step)[:, None] + cloud
    slopes = (view.score(points.reshape(-1, view.dim), scale) @ step).reshape(len(_LENGTHS), -1).mean(1)
    rising = (slopes > 0) & np.isfinite(slopes) & _usable(view, points.mean(1))
    last = len(rising) - 1 if rising.all() else int(rising.argmin()) - 1
    if last < 0:
        return 0.0, 0.0
    length, gain = _LENGTHS[last], np.trapezoid(slopes[: last + 1], _LENGTHS[: last + 1])
    if not rising.all() and slopes[last + 1] <= 0:
        further = (_LENGTHS[last + 1] - length) * slopes[last] / (slopes[last] - slopes[last + 1])
        length, gain = length + further, gain + further * slopes[last] / 2
    return float(length), float(gain)


class _Factor:
    """L |D| L^T for a sparse symmetric matrix L D L^T. Where log p is convex, that still points uphill."""

    def __init__(self, matrix: scipy.sparse.csc_array, damping: np.ndarray) -> None:
        damped = (matrix + scipy.sparse.diags_array(damping + 1e-9)).tocsc()
        lu = splu(damped, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self._lower, self._order = lu.L.tocsr(), lu.perm_c
        self._roots = np.sqrt(np.maximum(np.abs(lu.U.diagonal()), damping[np.argsort(lu.perm_c)] + 1e-9))

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        return spsolve_triangular(self._lower, gradient[np.argsort(self._order)], unit_diagonal=True) / self._roots

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal columns into draws with this precision."""
        scaled = (noise.T / self._roots).T
        return spsolve_triangular(self._lower.T, scaled, lower=False, unit_diagonal=True)[self._order]
