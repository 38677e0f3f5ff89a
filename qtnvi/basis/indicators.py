"""The identity as a basis, for a discrete variable."""

import functools
from dataclasses import dataclass

import numpy as np

from qtnvi.basis.piecewise import ORDER, Piecewise

MOST_LEVELS = 256
"""On a wire of a network. Drawing from one takes the cube of this in memory."""


@dataclass(frozen=True, eq=False, repr=False)
class Indicators(Piecewise):
    """Function j is 1 within 1/2 of z = j, and else 0. So a density on it is a mass at each of those integers."""

    def __repr__(self) -> str:
        return f"Indicators({self.size})"

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """Exactly constant, so that a score is exactly 0."""
        return self.at_nodes * (np.arange(ORDER) == 0)[:, None]


@functools.lru_cache(maxsize=MOST_LEVELS)
def indicators(size: int) -> Indicators:
    return Indicators(np.array([-0.5, size - 0.5]), np.eye(size)[:, None].repeat(ORDER, 1))
