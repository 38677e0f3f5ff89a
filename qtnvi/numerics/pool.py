"""The points that a fit has paid for, kept for its later stages."""

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.numerics.function import is_tame
from qtnvi.records import Record
from qtnvi.variables import as_tensor


class Pool(Record):
    """Points (n, D) in the target's unbounded coordinates, with log p (n,) and the score (n, D).

    With a score alone, log p is 0 throughout.
    """

    points: np.ndarray
    log_p: np.ndarray
    scores: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def empty(cls, dim: int) -> "Pool":
        return cls(np.empty((0, dim)), np.empty(0), np.empty((0, dim)))

    @property
    def usable(self) -> np.ndarray:
        """At which points the target has a density and a score."""
        return np.isfinite(self.log_p) & is_tame(self.scores)

    def join(self, *others: "Pool") -> "Pool":
        return Pool(*(np.concatenate([getattr(pool, name) for pool in (self, *others)]) for name in vars(self)))

    def subset(self, rows: np.ndarray) -> "Pool":
        return Pool(self.points[rows], self.log_p[rows], self.scores[rows])

    def through(self, maps: Coordinates) -> "Pool":
        """Return the pool as the target would have answered in further coordinates."""
        if not maps.maps:
            return self
        z, log_det = (part.numpy() for part in maps.forward(as_tensor(self.points)))
        return Pool(z, self.log_p - log_det, maps.push_forward(z, lambda _: self.scores))
