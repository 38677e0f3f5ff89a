"""log p - log q at points of a fit's wires, up to a constant, from the log density or from the score alone."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.approximation import Approximation
from qtnvi.approximation.estimate import Weighed
from qtnvi.density.evaluate import log_density
from qtnvi.density.sampling import draw
from qtnvi.explore.potential import rise
from qtnvi.targets.view import View

_NODES = 6, 4
"""Of two Gauss-Legendre rules along a ray. On a good fit's wires log p is nearly quadratic, so few will do."""
_FINER_NODES, _SURPRISING, _SETTLED = (11, 24, 48), 1.0, 0.05
"""Across a cusp both of those can err alike. So a gap that is a nat over the median is refined until it settles."""


class Gaps(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    def beyond_error(self, level: float) -> np.ndarray:
        """Return the values, each moved towards a level by its error, so that what is in doubt says nothing."""
        with np.errstate(invalid="ignore"):
            moved = np.clip(level, self.values - self.errors, self.values + self.errors)
        return np.where(np.isnan(moved), level, moved)


def cost_of_a_gap(view: View) -> int:
    """Return the evaluations that one point takes."""
    return 1 if view.has_log_prob else sum(_NODES)


def gaps_at(found: Approximation, view: View, z: np.ndarray) -> Gaps:
    """Where the maps overflow, or the log density is no number, there is no mass.

    A score is integrated from the wires' origin, and the difference of two rules is taken for the error.
    """
    values, errors, wires = np.full(len(z), -np.inf), np.zeros(len(z)), view.at(found.coordinates)
    with np.errstate(all="ignore"):
        rows = np.isfinite(found.coordinates.to_user(z)).all(1)
        if rows.any():
            log_q = log_density(found.state, z[rows])
            if view.has_log_prob:
                log_p = wires.log_prob(z[rows])
            else:
                log_p, errors[rows] = _integrate(wires, z[rows], log_q)
            values[rows] = log_p - log_q
    return Gaps(np.where(values < np.inf, values, -np.inf), errors)


def _integrate(wires: View, z: np.ndarray, log_q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log p at points (n, D), less that at the origin, and its errors."""
    log_p, rough = (rise(wires, np.zeros_like(z), z, nodes) for nodes in _NODES)
    gaps = np.nan_to_num(log_p - log_q, nan=-np.inf)
    again = gaps - np.abs(log_p - rough) > np.median(gaps) + _SURPRISING
    for nodes in _FINER_NODES:
        if not 0 < again.sum() * nodes < wires.oracle.affordable() / 2:
            break
        rough[again], log_p[again] = log_p[again], rise(wires, np.zeros_like(z[again]), z[again], nodes)
        again &= np.abs(log_p - rough) > _SETTLED
    return log_p, np.abs(log_p - rough)


def weigh_draws(found: Approximation, view: View, count: int, rng: np.random.Generator) -> tuple[Weighed, float]:
    """Return fresh draws with their shares of p, and the constant by which their gaps are too high."""
    z = draw(found.state, count, rng)
    gaps = gaps_at(found, view, z)
    log_weights = gaps.beyond_error(float(np.median(gaps.values)))
    return Weighed(z, softmax(log_weights)), float(logsumexp(log_weights, b=1 / count))
