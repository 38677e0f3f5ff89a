"""All the tables from a few evaluations, by empirical interpolation.

Across h, the entries mostly stay in the span of a few earlier sets of them: in an exponential family, one for each
sufficient statistic. log p at as many well-chosen configurations then says which combination they are. A few more
configurations test it at every h, and where it fails, the tables are made in full and join the span.

References:
    Barrault, Maday, Nguyen and Patera (2004), "An 'empirical interpolation' method", Comptes Rendus Mathématique 339.
    Drmač and Gugercin (2016), "A new selection operator for the discrete empirical interpolation method",
    https://arxiv.org/abs/1505.00370
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.summing.interactions import is_wrong


class Settings(NamedTuple):
    candidates: int = 256  # configurations to choose among
    spare: int = 2  # that only test
    most_snapshots: int = 96  # after which the oldest go
    rounding: float = 3e-14  # the share of the largest singular value under which one is noise


SETTINGS = Settings()


class Reduced:
    """For the tables that are -inf where `first` is."""

    def __init__(self, graph: FactorGraph, first: np.ndarray, rng: np.random.Generator) -> None:
        self._floor = np.where(np.isfinite(first), 0.0, -np.inf)
        drawn = graph.draw(self._floor[None], rng.random((SETTINGS.candidates, len(graph.sizes))))
        self._candidates = rng.permutation(np.unique(drawn, axis=0))
        self._entries = graph.entries(self._candidates)
        self._snapshots, self._heights = np.empty((0, graph.length)), np.empty((0, len(self._candidates)))
        self.rank = 0
        self.learn(first[None])

    def learn(self, values: np.ndarray) -> bool:
        """Take in some tables (n, length) that were made in full, and return whether any could be."""
        values = values[(np.isfinite(values) == (self._floor == 0)).all(1) & ~np.isnan(values).any(1)]
        values = np.where(self._floor == 0, values, 0.0)
        heights = np.array([row[self._entries].sum(1) for row in values]).reshape(len(values), len(self._entries))
        scales = np.abs(heights).max(1, keepdims=True, initial=1.0)
        self._snapshots = np.vstack([self._snapshots, values / scales])[-SETTINGS.most_snapshots :]
        self._heights = np.vstack([self._heights, heights / scales])[-SETTINGS.most_snapshots :]
        mixtures, sizes, shapes = np.linalg.svd(self._heights, full_matrices=False)
        self.rank = rank = int((sizes > SETTINGS.rounding * sizes[0]).sum())
        pivots = scipy.linalg.qr(shapes[: max(rank, 1)], mode="r", pivoting=True)[1][:rank]
        chosen = np.append(pivots, np.setdiff1d(np.arange(len(self._candidates)), pivots)[: SETTINGS.spare])
        inverse = np.linalg.pinv(shapes[:rank, chosen])
        self.configurations, self._projector = self._candidates[chosen], inverse @ shapes[:rank, chosen]
        self._inverse, self._basis = inverse, (mixtures[:, :rank] / sizes[:rank]).T @ self._snapshots
        return bool(len(values))

    @property
    def is_tested(self) -> bool:
        return len(self.configurations) == self.rank + SETTINGS.spare

    def holds(self, log_p: np.ndarray) -> np.ndarray:
        """Return which rows of log p at the configurations lie in the span."""
        with np.errstate(all="ignore"):
            top = np.abs(log_p).max(1)
            return np.isfinite(top) & ~is_wrong(top + np.abs(log_p @ self._projector - log_p).max(1), top)

    def tables(self, log_p: np.ndarray) -> np.ndarray:
        return log_p @ self._inverse @ self._basis + self._floor

    def weights(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the gradient of log Z in log p at the configurations, from the entries' probabilities."""
        return probabilities @ self._basis.T @ self._inverse.T
