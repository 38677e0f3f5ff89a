"""A rough Gaussian with a sparse precision, by variational online Newton (Khan et al., 2018).

    Q <- (H + lambda Q) / (1 + lambda),      mean <- mean + Q^-1 score,

where the score and minus the Hessian, H, are means over an antithetic pair of draws. It climbs the ELBO and not
log p, so it stays where a funnel's mass is, and does not go down its neck.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.explore.hessian import precisions
from qtnvi.explore.pool import Pool
from qtnvi.explore.sparse import Pattern
from qtnvi.targets.view import View


class Settings(NamedTuple):
    most_steps: int = 60
    calm_steps: int = 6  # in a row, after which it is at rest
    calm: tuple[float, float] = (5.0, 0.1)  # a squared step in sds that is only noise: so much, and more a variable
    memory: tuple[float, float] = (0.5, 0.2)  # the least lambda: so much, and more for each calm step
    wild: tuple[float, float] = (
        6.0,
        1.0,
    )  # nats below the mean at which a pair is too wide, and more a variable
    trials: int = 8  # of a line search, each a third as long as the last


SETTINGS = Settings()


def online_newton(
    view: View, pattern: Pattern, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (D,) and the precision's entries, on a pattern of all the variables."""
    own, mean, calm = pattern.variables, start, 0
    first = precisions(view, pattern, start[None], view.score(start[None]), np.ones((1, view.dim)))[0]
    precision = np.where(pattern.rows == pattern.columns, np.fmax(np.abs(first), 1.0), 0.0)
    for _ in range(SETTINGS.most_steps):
        factor, offset, step = pattern.cholesky(precision[None])[0], np.empty(view.dim), np.empty(view.dim)
        offset[own] = pattern.coloured(factor, rng.standard_normal((1, view.dim)))[0]
        points = np.array([mean, mean + offset, mean - offset])
        asked = Pool(points, *view.log_prob_and_score(points))
        pair, observed = asked.subset(np.array([1, 2])), np.full(len(precision), np.nan)
        if pair.usable.all() and pair.log_p.mean() > asked.log_p[0] - SETTINGS.wild[0] - SETTINGS.wild[1] * view.dim:
            sds = np.tile(precision[pattern.diagonal] ** -0.5, (2, 1))
            observed = precisions(view, pattern, pair.points, pair.scores, sds).mean(0)
        blended = _blended(pattern, precision, observed, SETTINGS.memory[0] + SETTINGS.memory[1] * calm)
        if blended is None:
            precision = 4 * precision
            continue
        precision, factor = blended, pattern.cholesky(blended[None])[0]
        pull = pattern.whitened_score(factor, pair.scores.mean(0)[None, own])
        step[own] = pattern.coloured(factor, pull)[0]
        calm = calm + 1 if (pull**2).sum() < SETTINGS.calm[0] + SETTINGS.calm[1] * view.dim else 0
        mean = mean + _uphill(view, pair, step / (1 + calm / 2))
        if calm == SETTINGS.calm_steps:
            break
    return mean, precision


def _blended(pattern: Pattern, old: np.ndarray, new: np.ndarray, memory: float) -> np.ndarray | None:
    """Return the next Q, for the least lambda of which half would keep it positive definite."""
    for weight in memory * 2.0 ** np.arange(40):
        if pattern.cholesky((new + weight / 2 * old)[None])[1][0]:
            return (new + weight * old) / (1 + weight)
    return None


def _uphill(view: View, pair: Pool, step: np.ndarray) -> np.ndarray:
    for length in 3.0 ** -np.arange(SETTINGS.trials):
        if np.inf > view.log_prob(pair.points + length * step).sum() > pair.log_p.sum():
            return length * step
    return np.zeros_like(step)
