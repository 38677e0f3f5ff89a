"""Draws as a corner plot's marginals, by a binned kernel estimate. It is reflected at the ends, which may be bounds.

Reference: Scott (1992), "Multivariate Density Estimation", chapter 6.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

_BINS = {1: 2048, 2: 256}
_TAIL = 2e-4
"""Beyond which draws are not binned, since a plot ends well before, and a heavy tail would take all the bins."""


@dataclass(frozen=True)
class Smoothed:
    names: list[str]
    draws: np.ndarray

    def marginal(self, variables: list[int], /) -> "Smoothed":
        return Smoothed([self.names[d] for d in variables], self.draws[:, variables])

    def quantile(self, probabilities: Any) -> np.ndarray:
        return np.quantile(self.draws, probabilities, axis=0)

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        (count, dim), (low, first, third, high) = self.draws.shape, self.quantile([_TAIL, 0.25, 0.75, 1 - _TAIL])
        sd, cell = self.draws.std(0), (high - low) / _BINS[dim]
        spread = np.where(third > first, np.minimum(sd, (third - first) / 1.349), sd)
        counts = np.histogramdd(self.draws, _BINS[dim], list(zip(low, high, strict=True)))[0]
        density = gaussian_filter(counts, spread * count ** (-1 / (dim + 4)) / cell) / (count * cell.prod())
        found = map_coordinates(density, np.moveaxis((x - low) / cell - 0.5, -1, 0), order=1, mode="nearest")
        with np.errstate(divide="ignore"):
            return np.log(found * ((low <= x) & (x <= high)).all(-1))
