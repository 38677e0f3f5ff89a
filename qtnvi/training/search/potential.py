"""A stand-in for log p when only the score is given: its integral along straight lines."""

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from qtnvi.basis.maps import Whitening
from qtnvi.resources import chunks
from qtnvi.targets.target import Target
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor

_NODES, _CELLS_BETWEEN_MODES = 8, 128


def with_potential(view: View, gaussians: Sequence[Whitening]) -> View:
    """Return a view whose log density at a point is the integral of the score from the nearest Gaussian's mean."""
    means = np.array([gaussian.mean for gaussian in gaussians])
    heights = heights_above(view, means[0], means)

    def log_prob(z: np.ndarray) -> np.ndarray:
        nearest = np.argmin([gaussian.forward(as_tensor(z))[0].square().sum(-1).numpy() for gaussian in gaussians], 0)
        return heights[nearest] + _rise(view, means[nearest], z)

    return View.of(Target(log_prob, view.dim, score=view.score, names=view.variables.names, backend="numpy"))


def heights_above(view: View, origin: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return log p at a few far points, less its value at `origin`: from log p if it is known, else from the score."""
    if view.has_log_prob:
        return view.log_prob(points) - view.log_prob(origin[None])
    heights = np.empty(len(points))
    for rows in chunks(len(points), 16 * _CELLS_BETWEEN_MODES * view.dim):
        ways = np.linspace(origin, points[rows], _CELLS_BETWEEN_MODES + 1)
        rises = _rise(view, ways[:-1].reshape(-1, view.dim), ways[1:].reshape(-1, view.dim))
        heights[rows] = rises.reshape(_CELLS_BETWEEN_MODES, -1).sum(0)
    return heights


def _rise(view: View, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    places, weights = roots_legendre(_NODES)
    slopes = [(view.score(start + (place + 1) / 2 * (end - start)) * (end - start)).sum(-1) for place in places]
    return weights @ slopes / 2
