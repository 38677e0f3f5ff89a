"""All that an algorithm here needs of a log density."""

from typing import Protocol

import numpy as np

OVERFLOW = 1e100
"""A score beyond this is an overflow, far from any mass."""


class LogDensity(Protocol):
    """Functions of a batch (n, dim). `scale` is about the length over which the score changes."""

    @property
    def dim(self) -> int: ...

    @property
    def has_log_prob(self) -> bool:
        """Without one, `log_prob_and_score` gives 0 for it."""

    @property
    def has_cheap_score(self) -> bool:
        """Whether a score costs about one log density, and not 2 D of them."""

    def log_prob(self, z: np.ndarray) -> np.ndarray: ...

    def score(self, z: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray: ...

    def log_prob_and_score(self, z: np.ndarray, scale: np.ndarray | float = 1.0) -> list[np.ndarray]: ...


def is_tame(score: np.ndarray) -> np.ndarray:
    """Return which scores (..., D) are neither NaN nor an overflow."""
    return (np.abs(score) < OVERFLOW).all(-1)
