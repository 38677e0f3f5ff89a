"""Draws as a corner plot's marginals, by a binned kernel estimate. It is reflected at the ends, which may be bounds.

Reference: Scott (1992), "Multivariate Density Estimation", chapter 6.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from qtnvi.kinds import Discrete, Kind

_BINS = {1: 2048, 2: 256}
_TAIL = 2e-4
"""Beyond which draws are not binned, since a plot ends well before, and a heavy tail would take all the bins."""


@dataclass(frozen=True)
class Smoothed:
    """A discrete variable is not smoothed, and an angle is smoothed round its circle."""

    names: list[str]
    draws: np.ndarray
    kinds: Sequence[Kind]

    def marginal(self, variables: list[int], /) -> "Smoothed":
        return Smoothed(
            [self.names[d] for d in variables], self.draws[:, variables], [self.kinds[d] for d in variables]
        )

    def quantile(self, probabilities: Any) -> np.ndarray:
        return np.quantile(self.draws, probabilities, axis=0)

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        axes = [self._axis(d, x[..., d]) for d in range(len(self.names))]
        edges, places, widths, modes, cells = zip(*axes, strict=True)
        density = gaussian_filter(np.histogramdd(self.draws, edges)[0], widths, mode=modes) / len(self.draws)
        found = map_coordinates(density / math.prod(cells), np.array(places), order=1, mode="nearest")
        inside = [(own[0] <= x[..., d]) & (x[..., d] <= own[-1]) for d, own in enumerate(edges)]
        with np.errstate(divide="ignore"):
            return np.log(found * np.all(inside, axis=0))

    def _axis(self, d: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, str, float]:
        """Return the bins' edges, the places of `x` and the kernel's width in bins, the ends' rule and a bin's size."""
        (count, dim), kind, draws = self.draws.shape, self.kinds[d], self.draws[:, d]
        if isinstance(kind, Discrete):
            edges = np.concatenate([kind.array[:1] - 1, (kind.array[1:] + kind.array[:-1]) / 2, kind.array[-1:] + 1])
            return edges, kind.levels(x), 0.0, "nearest", 1.0
        low, high = np.quantile(draws, [_TAIL, 1 - _TAIL]) if kind is None else (kind.low, kind.high)
        if kind is not None:
            draws = np.angle(np.exp(2j * np.pi * (draws - draws[0]) / kind.period)) * kind.period / (2 * np.pi)
        (edges, cell), between = (
            np.linspace(low, high, _BINS[dim] + 1, retstep=True),
            np.ptp(np.quantile(draws, [0.25, 0.75])),
        )
        spread = min(draws.std(), between / 1.349) if between else draws.std()
        return (
            edges,
            (x - low) / cell - 0.5,
            spread * count ** (-1 / (dim + 4)) / cell,
            "wrap" if kind else "reflect",
            cell,
        )
