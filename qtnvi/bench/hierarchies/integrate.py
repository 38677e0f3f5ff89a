"""Integrals over, and draws from, a density of a few variables that is known up to its constant."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from qtnvi.errors import QtnviError

LogDensity = Callable[[np.ndarray], np.ndarray]
"""Maps points (n, k) to (n,)."""

_STEP = 0.4
"""Of the grid, in sds at the mode. The trapezoid rule's error falls exponentially with 1 / step."""
_EVEN_WIDTH = 3.0
"""Beyond this many sds from the mode the grid's steps grow geometrically, so that a long neck takes few."""
_DEPTH = 18.0
"""The grid grows until each face is this many nats below its peak."""
_MOST_NODES = 200
"""Along one axis. A density that needs more is not integrable."""
_NEGLIGIBLE = 1e-10
"""Nodes with less weight are left out of expectations."""
_FREEDOM = 5
"""Of the Student-t proposal, whose tails must be heavier than the density's exponential ones."""
_PILOT_ROUNDS, _PILOT_POINTS = 3, 512


@dataclass(frozen=True)
class Integral:
    """The log of the integral, a rule (nodes and weights) for expectations, and draws."""

    log_total: float
    nodes: np.ndarray
    weights: np.ndarray
    draws: np.ndarray
    effective: float
    """The effective number of the weighted proposals from which the draws were resampled."""


def on_grid(log_density: LogDensity, start: np.ndarray, count: int, rng: np.random.Generator) -> Integral:
    """Integrate over up to three variables by the trapezoid rule in t, where h = mode + w sd sinh(t / w).

    The draws are proposed from the grid's cells, and resampled by their exact weights.
    """
    mode, covariance = _laplace(log_density, start)
    sd = np.sqrt(np.diag(covariance))

    def warped(index: np.ndarray) -> np.ndarray:
        return mode + _EVEN_WIDTH * sd * np.sinh(index * _STEP / _EVEN_WIDTH)

    def log_mass(index: np.ndarray) -> np.ndarray:
        return log_density(warped(index)) + np.log(_STEP * sd * np.cosh(index * _STEP / _EVEN_WIDTH)).sum(-1)

    indices, masses = _grown_grid(log_mass, len(mode))
    weights = softmax(masses)
    cells = rng.choice(len(indices), 3 * count, p=weights)
    proposals = indices[cells] + rng.uniform(-0.5, 0.5, (len(cells), len(mode)))
    draws, effective = _resampled(warped(proposals), log_mass(proposals) - masses[cells], count, rng)
    kept = weights > _NEGLIGIBLE
    return Integral(float(logsumexp(masses)), warped(indices[kept]), weights[kept], draws, effective)


def by_importance(log_density: LogDensity, start: np.ndarray, count: int, rng: np.random.Generator) -> Integral:
    """Integrate by importance sampling, on scrambled Sobol points of a Student-t with the density's moments."""
    mean, covariance = _laplace(log_density, start)

    def weighted(size: int) -> tuple[np.ndarray, np.ndarray]:
        uniform = scipy.stats.qmc.Sobol(len(mean) + 1, seed=rng).random(size).clip(1e-12)
        spread = np.sqrt(_FREEDOM / scipy.stats.chi2.ppf(uniform[:, :1], _FREEDOM))
        points = mean + spread * scipy.stats.norm.ppf(uniform[:, 1:]) @ np.linalg.cholesky(covariance).T
        return points, log_density(points) - scipy.stats.multivariate_t.logpdf(points, mean, covariance, _FREEDOM)

    for _ in range(_PILOT_ROUNDS):
        points, log_weights = weighted(_PILOT_POINTS)
        weights = softmax(log_weights)
        mean, covariance = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
    size = 2 ** math.ceil(math.log2(2 * count))
    points, log_weights = weighted(size)
    draws, effective = _resampled(points, log_weights, count, rng)
    log_total = float(logsumexp(log_weights)) - math.log(size)
    weights = softmax(log_weights[: size // 4])  # a quarter of a Sobol sequence is itself evenly spread
    kept = weights > _NEGLIGIBLE
    return Integral(log_total, points[: size // 4][kept], weights[kept], draws, effective)


def _laplace(log_density: LogDensity, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and the inverse of the curvature there by central differences."""
    dim, step = len(start), 1e-3
    options = {"initial_simplex": start + 0.1 * np.eye(dim + 1, dim), "maxfev": 5000}
    mode = minimize(lambda h: -log_density(h[None])[0], start, method="Nelder-Mead", options=options).x
    moves, precision = step * np.eye(dim), np.zeros((dim, dim))
    for first, second in (1, 1), (1, -1), (-1, 1), (-1, -1):
        points = mode + first * moves[:, None] + second * moves
        precision -= first * second * log_density(points.reshape(-1, dim)).reshape(dim, dim) / (2 * step) ** 2
    return mode, np.linalg.inv(precision)


def _grown_grid(log_mass: LogDensity, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Grow a box of integer points from zero, a face at a time. Return them (n, dim), and their log masses."""
    indices = np.zeros((1, dim))
    masses, grown = log_mass(indices), True
    while grown:
        grown = False
        for direction in np.concatenate([np.eye(dim), -np.eye(dim)]):
            reach = indices @ direction
            face = reach == reach.max()
            if masses[face].max() > masses.max() - _DEPTH:
                added = indices[face] + direction
                indices, masses = np.concatenate([indices, added]), np.concatenate([masses, log_mass(added)])
                grown = True
        if np.ptp(indices, axis=0).max() > _MOST_NODES:
            raise QtnviError("the oracle's grid found no end to the density of the shared parameters")
    return indices, masses


def _resampled(
    points: np.ndarray, log_weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Systematic resampling, which repeats only points with over 1 / count of the weight."""
    weights = softmax(log_weights)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    return points[rng.permutation(chosen)], float(1 / (weights**2).sum())
