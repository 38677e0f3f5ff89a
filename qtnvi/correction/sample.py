"""Weighted draws, and what they are worth."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qtnvi.correction import families as genealogy
from qtnvi.resources import chunks


@dataclass(frozen=True)
class Sample:
    """Draws (n, D) on the wires and for the user, with weights that add up to 1."""

    z: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    log_evidence: float
    log_evidence_error: float
    families: np.ndarray | None = None
    """A number for each draw, or None if all are independent."""
    late: np.ndarray | None = None
    """Which draws are from the second half of their chain."""

    @property
    def ess(self) -> float:
        """The effective size for the worst mean of a variable or spread of a wire, and at most 1 / sum w^2."""
        if self.families is not None:
            count = genealogy.effective_families(self.weights, self.families)
            if count < genealogy.SETTINGS.fewest:
                return count
        return min(self._worst[0], float(1 / (self.weights @ self.weights)))

    @property
    def persistence(self) -> float:
        """The correlation between a family's early error and its late one, for that worst figure.

        Near 1, as when no move crosses between modes, longer chains add nothing.
        """
        assert self.families is not None and self.late is not None
        centred = self._worst[1] - self.weights @ self._worst[1]
        early, late = (
            genealogy.family_sums(self.weights * half, self.families, centred) for half in (~self.late, self.late)
        )
        return float(early @ late / max(np.linalg.norm(early) * np.linalg.norm(late), 1e-300))

    @cached_property
    def _worst(self) -> tuple[float, np.ndarray]:
        least, figure = np.inf, self.z[:, 0]
        for values in self._figures():
            _, variance, error = genealogy.moments(self.weights, self.families, values)
            sizes = np.nan_to_num(variance / error, nan=np.inf, posinf=np.inf)  # a constant, or an overflow
            if sizes.min() < least:
                least, figure = float(sizes.min()), values[:, sizes.argmin()]
        return least, figure

    def _figures(self) -> Iterator[np.ndarray]:
        for columns in chunks(self.z.shape[1], len(self.z)):
            yield np.where(self.weights[:, None] > 0, self.x[:, columns], 0.0)
            yield np.abs(self.z[:, columns] - self.weights @ self.z[:, columns])
