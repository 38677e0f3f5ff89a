"""A check for polynomial tails. Their mass can lie thousands of sds out, beyond any draw or walk from one."""

import numpy as np
from scipy.stats import multivariate_t

from qtnvi.basis.maps import Bounds, Coordinates
from qtnvi.density.evaluate import log_density
from qtnvi.density.state import State
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor

_POINTS, _MOST_VARIABLES, _FLUKES = 2000, 30, 2
_MISSED = 3.0
"""Where log p - log q is over this, draws from q do not count the mass."""


def tail_kl(view: View, state: State, draws: np.ndarray, log_evidence: float, rng: np.random.Generator) -> float:
    """Return the part of KL(p || q) from where q misses the mass, by importance sampling from a wide Cauchy.

    The largest few terms are left out, so that it errs low.
    """
    if view.dim > _MOST_VARIABLES:
        return 0.0
    opened = Coordinates(tuple(step for step in view.coordinates.maps if not isinstance(step, Bounds)))
    typical = opened.to_user(draws)
    centre, scale = np.median(typical, axis=0), typical.std(0)
    shape = np.atleast_2d(np.corrcoef(typical.T)) + 1e-6 * np.eye(view.dim)
    cauchy = multivariate_t(shape=100 * shape, df=1)
    steps = cauchy.rvs(_POINTS, random_state=rng).reshape(_POINTS, view.dim)
    with np.errstate(all="ignore"):
        z, log_det = (part.numpy() for part in opened.forward(as_tensor(centre + scale * steps)))
        log_p = view.log_prob(z) - log_evidence
        weights = np.exp(log_p + log_det + np.log(scale).sum() - cauchy.logpdf(steps))
        gaps = log_p - log_density(state, z.clip(-1e50, 1e50))
        terms = np.where((gaps > _MISSED) & np.isfinite(weights), weights * np.minimum(gaps, 1e3), 0.0)
    return float(np.sort(terms)[:-_FLUKES].sum() / _POINTS)
