"""The linear map that mixes the variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qtnvi.arrays import Array, for_each_row, like
from qtnvi.coordinates.affine import Affine
from qtnvi.coordinates.base import Map, Mapped

_ROUNDING = 1e-11
"""The share of a row's length under which an entry is what a rotation left of a zero."""


@dataclass(frozen=True, eq=False)
class Whitening(Map):
    """x = mean + factor z, where `factor` is a square root of a covariance."""

    kind = "whitening"
    separable = False
    mean: np.ndarray
    factor: np.ndarray

    def forward(self, x: Array) -> Mapped[Array]:
        return (x - like(x, self.mean)) @ like(x, self.inverse_factor).T, for_each_row(x, -self._log_det)

    def inverse(self, z: Array) -> Mapped[Array]:
        return like(z, self.mean) + z @ like(z, self.factor).T, for_each_row(z, self._log_det)

    def to_wires(self, x: np.ndarray) -> np.ndarray:
        """Return z(x) for a NumPy batch."""
        return (x - self.mean) @ self.inverse_factor.T

    def fits(self, dim: int) -> bool:
        return (self.mean.shape, self.factor.shape) == ((dim,), (dim, dim))

    def push_score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        return score @ self.factor

    def is_invertible(self) -> bool:
        if not (np.isfinite(self.mean).all() and np.isfinite(self.factor).all() and np.isfinite(self._log_det)):
            return False
        return bool(np.isfinite(self.inverse_factor).all())

    def restrict(self, columns: Sequence[int]) -> tuple[Map, list[int]] | None:
        mean, rows = self.mean[list(columns)], self.factor[list(columns)]
        read = np.flatnonzero((np.abs(rows) > _ROUNDING * np.linalg.norm(rows, axis=1, keepdims=True)).any(0))
        if len(read) != len(columns):
            return None
        factor = np.ascontiguousarray(rows[:, read])  # as a file gives it back, so that products round alike
        if len(read) > 1:
            return Whitening(mean, factor), read.tolist()
        return (Affine(mean, factor[0]), read.tolist()) if factor[0, 0] > 0 else None

    @cached_property
    def inverse_factor(self) -> np.ndarray:
        lengths = np.linalg.norm(self.factor, axis=1)  # scales may differ by many orders, so they are taken out first
        return np.linalg.inv(self.factor / lengths[:, None]) / lengths

    @cached_property
    def _log_det(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])
