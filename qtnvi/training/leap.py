"""Long moves of single variables, out of the dips that hold a climb far from the mass."""

import networkx as nx
import numpy as np

from qtnvi.resources import chunks
from qtnvi.targets.view import View

_RUNGS = np.outer([-1.0, 1.0], 2.0 ** np.arange(1, 22)).ravel()
_LEAST_GAIN = 1.5
_MOST_SWEEPS, _BUDGET = 200, 2**27
"""The budget is in numbers given to the target."""


def leap(view: View, centre: np.ndarray, scale: np.ndarray, graph: nx.Graph) -> tuple[np.ndarray, float]:
    """Try each variable at a ladder of distances, keep the clear gains, and repeat. Return the point and the gain."""
    if not view.has_log_prob:
        return centre, 0.0
    first = level = view.log_prob(centre[None])[0]
    active, spent = np.arange(view.dim), 0
    for _ in range(_MOST_SWEEPS):
        spent += len(active) * len(_RUNGS) * view.dim
        if spent > _BUDGET or not np.isfinite(level):
            break
        gains = _heights(view, centre, scale, active) - level
        moved, disturbed = centre.copy(), set[int]()
        for row in np.argsort(-gains.max(1)):
            if gains[row].max() > _LEAST_GAIN and (d := active[row]) not in disturbed:  # neighbours would spoil it
                moved[d] += scale[d] * _RUNGS[gains[row].argmax()]
                disturbed |= {d, *graph[d]}
        if not disturbed or not (height := view.log_prob(moved[None])[0]) > level:
            break
        near = (np.abs(moved - centre) < 12 * scale).all()
        centre, level, active = moved, height, np.array(sorted(disturbed))
        if near and spent > _BUDGET // 64:
            break
    return centre, float(level - first)


def _heights(view: View, centre: np.ndarray, scale: np.ndarray, moved: np.ndarray) -> np.ndarray:
    heights = np.empty((len(moved), len(_RUNGS)))
    for rows in chunks(len(moved), len(_RUNGS) * view.dim):
        batch = np.tile(centre, (len(moved[rows]), len(_RUNGS), 1))
        batch[np.arange(len(batch)), :, moved[rows]] += np.outer(scale[moved[rows]], _RUNGS)
        heights[rows] = view.log_prob(batch.reshape(-1, view.dim)).reshape(len(batch), -1)
    return np.where(heights < np.inf, heights, -np.inf)
