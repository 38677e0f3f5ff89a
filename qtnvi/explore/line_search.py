"""Line searches on a geometric grid along each axis, out of the dips that hold a climb far from the mass."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from qtnvi.ansatz.skeleton import separators, tree
from qtnvi.grids.eliminate import eliminate
from qtnvi.grids.grid import Grid
from qtnvi.grids.tabulate import from_log_prob
from qtnvi.resources import chunks
from qtnvi.targets.tables import Slice, score_tables
from qtnvi.targets.view import View


class Settings(NamedTuple):
    least_gain: float = 1.5  # nats; less is within the mass that has been found
    most_sweeps: int = 200
    numbers: int = 2**27  # that may be given to the target
    screened_from: int = 20  # variables for each point of a rung, from which a screen by scores costs next to nothing
    remote: float = 100.0  # the score times the scale, beyond which one that is no number is taken for an overflow


SETTINGS = Settings()
_RUNGS = np.outer([-1.0, 1.0], 2.0 ** np.arange(1, 22)).ravel()


def coordinate_search(view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph) -> tuple[np.ndarray, float]:
    """Try each variable at a ladder of distances, keep the clear gains, and repeat. Return the point and the gain."""
    first = level = view.log_prob(centre[None])[0]
    active, spent = np.arange(view.dim), 0
    for _ in range(SETTINGS.most_sweeps):
        spent += len(active) * len(_RUNGS) * view.dim
        if spent > SETTINGS.numbers or not np.isfinite(level):
            break
        gains = _heights(view, centre, scale, active, graph) - level
        moved, disturbed = centre.copy(), set[int]()
        for row in np.argsort(-gains.max(1)):
            d = active[row]
            if gains[row].max() > SETTINGS.least_gain and d not in disturbed:  # a neighbour's move would spoil it
                moved[d] += scale[d] * _RUNGS[gains[row].argmax()]
                disturbed |= {d, *graph[d]}
        height = view.log_prob(moved[None])[0] if disturbed else level
        if not height > level:
            break
        near = (np.abs(moved - centre) < 12 * scale).all()
        centre, level, active = moved, height, np.array(sorted(disturbed))
        if near and spent > SETTINGS.numbers // 64:
            break
    return centre, float(level - first)


def max_product_search(view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph) -> tuple[np.ndarray, float]:
    """Find the best point on all the variables' ladders at once (Pearl, 1988), if the graph is a small tree.

    This frees neighbours that hold each other up, as a heavy-tailed variable and one whose scale it sets do.
    """
    if (view.dim * len(_RUNGS)) ** 2 > SETTINGS.numbers // 4 or not nx.is_forest(graph):
        return centre, 0.0
    rungs = np.append(0.0, _RUNGS / 4)
    grids = [Grid(rungs, c + s * rungs, np.zeros(len(rungs)), np.empty(0)) for c, s in zip(centre, scale, strict=True)]
    scopes = separators(tree(graph), graph) or {}
    counts = {(node.variable, *scope): 1 for node, scope in scopes.items() if node.variable is not None}
    model, chosen = eliminate(scopes, from_log_prob(view, counts, grids, centre), grids), np.zeros(view.dim, int)
    for node in reversed(model.conditionals):
        chosen[node.variable] = model.conditionals[node][tuple(chosen[list(scopes[node])])].argmax()
    moved = centre + scale * rungs[chosen]
    gain = float(np.diff(view.log_prob(np.stack([centre, moved])))[0])
    return (moved, gain) if gain > SETTINGS.least_gain else (centre, 0.0)


def _heights(view: View, centre: np.ndarray, scale: np.ndarray, moved: np.ndarray, graph: nx.Graph) -> np.ndarray:
    """Return log p on some variables' ladders, or -inf where it is unusable or known to be low: (moved, rungs)."""
    ladders = centre[moved, None] + np.outer(scale[moved], _RUNGS)
    rows, rungs = np.nonzero(~_known_to_fall(view, centre, scale, moved, ladders, graph))
    heights = np.full(ladders.shape, -np.inf)
    for part in chunks(len(rows), view.dim):
        places, batch = (rows[part], rungs[part]), np.tile(centre, (part.stop - part.start, 1))
        batch[np.arange(len(batch)), moved[rows[part]]] = ladders[places]
        heights[places] = view.log_prob(batch)
    return np.where(heights < np.inf, heights, -np.inf)


def _known_to_fall(
    view: View, centre: np.ndarray, scale: np.ndarray, moved: np.ndarray, ladders: np.ndarray, graph: nx.Graph
) -> np.ndarray:
    """Return the rungs up to which the score pulls back ever harder, as it does where log p is concave.

    A score reads only a variable's neighbours, so on a sparse graph a few points serve one rung of every ladder.
    """
    passes = max(degree for _, degree in graph.degree) + 1
    if not view.has_cheap_score or SETTINGS.screened_from * passes > len(moved):
        return np.zeros(ladders.shape, bool)
    slices = [Slice((d,), (ladder,)) for d, ladder in zip(moved.tolist(), ladders, strict=True)]
    pulls = -np.sign(_RUNGS) * score_tables(view, graph, centre, slices, scale) * scale[moved, None]
    pulls = pulls.reshape(len(moved), 2, -1)
    harder = np.diff(pulls, prepend=0.0) > 0
    overflowed = np.maximum.accumulate(pulls > SETTINGS.remote, axis=2) & ~np.isfinite(pulls)
    return np.minimum.accumulate(harder | overflowed, axis=2).reshape(ladders.shape)
