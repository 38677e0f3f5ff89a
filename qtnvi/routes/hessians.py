"""Dense Hessians, by central differences of the score."""

import numpy as np

from qtnvi.targets.view import View, is_tame


def dense_hessians(view: View, points: np.ndarray, step: float) -> np.ndarray:
    """Return minus the Hessians of log p (n, D, D), from 2 D scores each. Those that overflow or are NaN are left out.

    They are not made symmetric, since their asymmetry measures their error. The view must have scales of about 1.
    """
    dim = view.dim
    steps = step * np.concatenate([np.eye(dim), -np.eye(dim)])
    scores = view.score((points[:, None] + steps).reshape(-1, dim)).reshape(len(points), 2, dim, dim)
    scores = scores[is_tame(scores).all((1, 2))]
    return (scores[:, 1] - scores[:, 0]) / (2 * step)
