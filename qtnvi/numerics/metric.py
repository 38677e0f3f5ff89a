"""The linear map under which a chain's target is most like a standard normal: a diagonal, and a few further axes.

It minimises the Fisher divergence on positions and their scores, as nutpie's low-rank metric does
(https://arxiv.org/abs/2603.18845). How far to trust the axes is chosen on points that were held back.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.deadline import check_deadline
from qtnvi.numerics.gaussians import balanced_covariance
from qtnvi.numerics.pool import Pool
from qtnvi.records import Record


class Settings(NamedTuple):
    ridges: tuple[float, ...] = (1e-7, 1e-3, 0.1, 1.0)  # on both covariances, after the diagonal is taken out
    least_steepness: float = 0.5  # sd(z) sd(score) is 1 at least if p is smooth; far less means that walls confine it
    least_stretch: float = 1.2  # an axis that is stretched or squeezed by less is left out
    largest_matrix: int = 640  # past it, fewer points are used, since each choice takes three eigendecompositions


SETTINGS = Settings()


class Metric(Record):
    """x = centre + scale (z + axes (stretches - 1) axes^T z). The axes (D, r) are orthonormal."""

    centre: np.ndarray
    scale: np.ndarray
    axes: np.ndarray
    stretches: np.ndarray

    def place(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * self._stretch(z, self.stretches)

    def standardise(self, x: np.ndarray) -> np.ndarray:
        return self._stretch((x - self.centre) / self.scale, 1 / self.stretches)

    def push_score(self, score: np.ndarray) -> np.ndarray:
        return self._stretch(score * self.scale, self.stretches)

    def pull_score(self, score: np.ndarray) -> np.ndarray:
        return self._stretch(score, 1 / self.stretches) / self.scale

    def misfit(self, pool: Pool) -> float:
        """Return the sum of the variances of the standardised points and scores, which is 2 D at best."""
        return float(self.standardise(pool.points).var(0).sum() + self.push_score(pool.scores).var(0).sum())

    def _stretch(self, rows: np.ndarray, by: np.ndarray) -> np.ndarray:
        return rows + (rows @ self.axes * (by - 1)) @ self.axes.T if len(by) else rows


def learn_metric(pool: Pool, has_scores: bool) -> tuple[Metric, float]:
    """Return the metric for some draws, and its misfit on the last quarter of them when fitted to the others."""
    if not has_scores:
        return _of_positions(pool.points), 0.0
    if pool.points.shape[1] > SETTINGS.largest_matrix < 2 * len(pool):
        pool = pool.subset(np.linspace(0, len(pool) - 1, SETTINGS.largest_matrix // 2).astype(int))
    is_held = np.arange(len(pool)) >= 0.75 * len(pool)
    held, rest = pool.subset(is_held), _Spreads(pool.subset(~is_held))
    misfit, ridge = rest.metric(np.inf).misfit(held), np.inf
    for smaller in reversed(SETTINGS.ridges):
        found = rest.metric(smaller).misfit(held)
        if not found < misfit:
            break
        misfit, ridge = found, smaller
    return _Spreads(pool).metric(ridge), misfit


class _Spreads:
    """The covariances of points and of their scores, with the diagonal taken out, within the space that they span."""

    def __init__(self, pool: Pool) -> None:
        self._centre, sd = pool.points.mean(0), _sds(pool.points)
        steepness = np.maximum(pool.scores.std(0), SETTINGS.least_steepness / sd)
        self._scale = np.sqrt(sd / steepness)
        x, score = (pool.points - self._centre) / self._scale, (pool.scores - pool.scores.mean(0)) * self._scale
        self._span = np.eye(len(sd)) if len(sd) <= 2 * len(x) else np.linalg.qr(np.vstack([x, score]).T)[0]
        self._spread, self._stiffness = (rows.T @ rows / len(x) for rows in (x @ self._span, score @ self._span))
        self._stiffness += (self._span.T * (sd * steepness - score.var(0))) @ self._span

    def metric(self, ridge: float) -> Metric:
        if ridge == np.inf:
            return Metric(self._centre, self._scale, self._span[:, :0], np.empty(0))
        check_deadline()
        extra = ridge * np.eye(len(self._spread))
        variances, axes = np.linalg.eigh(balanced_covariance(self._spread + extra, self._stiffness + extra))
        stretches = np.sqrt(variances.clip(1e-16))
        kept = np.maximum(stretches, 1 / stretches) > SETTINGS.least_stretch
        return Metric(self._centre, self._scale, self._span @ axes[:, kept], stretches[kept])


def _of_positions(x: np.ndarray) -> Metric:
    """Shrink the correlations by the share of their squares that is noise (Schäfer and Strimmer, 2005)."""
    (count, dim), centre, sd = x.shape, x.mean(0), _sds(x)
    _, sizes, axes = np.linalg.svd((x - centre) / (sd * np.sqrt(count)), full_matrices=False)
    squares = ((axes.T * sizes**2) @ axes)[~np.eye(dim, dtype=bool)] ** 2 if count > dim else np.zeros(1)
    share = np.clip(((1 - squares) ** 2).sum() / count / max(squares.sum(), 1e-300), 1e-10, 1.0)
    return Metric(centre, sd, axes.T, np.sqrt((1 - share) * sizes**2 + share))


def _sds(x: np.ndarray) -> np.ndarray:
    """Copies of one point say nothing of a scale."""
    sd = x.std(0)
    return np.where(sd > 1e-14 * np.abs(x[0]), sd, 1.0)
