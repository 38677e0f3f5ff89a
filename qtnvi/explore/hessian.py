"""Sparse Hessians from a few differences of the score, by triangular substitution (Powell and Toint, 1979).

All the variables of one colour move at once. A row's answer to a colour is its entry for the one parent of that
colour, plus those for its children, which are known by symmetry if the rows are taken from last to first.
"""

import numba
import numpy as np

from qtnvi.explore.sparse import Pattern
from qtnvi.resources import chunks
from qtnvi.targets.view import View

_STEP, _LEAST_STEP = 1e-4, 1e-7
"""In conditional sds, and as a share of the variable itself. The second outweighs rounding down a funnel's neck."""


def precisions(view: View, pattern: Pattern, points: np.ndarray, scores: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return minus the Hessians of log p in the pattern's variables: (n, entries). Each takes a score a colour.

    Args:
        points: (n, D), as are the `scores` there.
        sds: About each of the pattern's variables' conditional sd: (n, N).
    """
    own, count = pattern.variables, pattern.colours.max() + 1
    values = points[:, own]
    steps = (values + np.maximum(_STEP * sds, _LEAST_STEP * np.abs(values))) - values  # as they will be rounded
    found = np.empty((len(points), len(pattern.columns)))
    for rows in chunks(len(points), count * view.dim):
        moved = np.repeat(points[rows, None], count, axis=1)
        moved[:, pattern.colours, own] += steps[rows]
        falls = scores[rows, None] - view.score(moved.reshape(-1, view.dim)).reshape(moved.shape)
        falls = np.ascontiguousarray(falls[:, :, own])
        _substitute(
            found[rows], falls, np.ascontiguousarray(steps[rows]), pattern.starts, pattern.columns, pattern.colours
        )
    return found


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _substitute(
    found: np.ndarray,
    falls: np.ndarray,
    steps: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    colours: np.ndarray,
) -> None:
    for n in range(len(found)):
        for row in range(len(colours) - 1, -1, -1):
            for a in range(starts[row], starts[row + 1]):
                column = columns[a]
                found[n, a] = falls[n, colours[column], row] / steps[n, column]
                falls[n, colours[row], column] -= found[n, a] * steps[n, row]
