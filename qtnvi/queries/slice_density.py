"""q with some variables held fixed, not normalised. `slices` and `hub_slices` fit it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qtnvi.approximation.approximation import FARTHEST
from qtnvi.coordinates import Coordinates
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.state import State


@dataclass(frozen=True)
class Slice:
    """The density of a state behind `coordinates`, as a function of the variables `kept`."""

    state: State
    coordinates: Coordinates
    fixed: Sequence[int]
    values: np.ndarray
    kept: Sequence[int]

    def log_prob(self, rest: np.ndarray) -> np.ndarray:
        return log_prob_at(self.state, self.coordinates, self._whole(rest))

    def score(self, rest: np.ndarray) -> np.ndarray:
        score = self.coordinates.pull_back(self._whole(rest), lambda z: log_density_and_score(self.state, z)[1])
        return score[:, self.kept]

    def _whole(self, rest: np.ndarray) -> np.ndarray:
        points = np.empty((len(rest), self.state.dim))
        points[:, self.fixed], points[:, self.kept] = self.values, rest
        return points


def log_prob_at(state: State, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """Return the log density of a state behind `coordinates`, and -inf where a point is too far out."""
    z, log_det = coordinates.forward(x)
    near = (np.abs(z).max(1) < FARTHEST) & np.isfinite(log_det)
    return np.where(near, log_density(state, np.where(near[:, None], z, 0.0)) + log_det, -np.inf)
