"""The methods that the QuanVI paper compares with. Each is a function from a view of a target to an `Approximation`.

All train on the target's score alone, so they run on any target, and `View.evaluations` counts their cost.
"""

from typing import Protocol

import numpy as np

from qtnvi.variables import Seed


class Approximation(Protocol):
    """A fitted, normalised density. `qtnvi.Density` is one."""

    def log_prob(self, x: np.ndarray) -> np.ndarray: ...
    def score(self, x: np.ndarray) -> np.ndarray: ...
    def sample(self, n: int, seed: Seed = None) -> np.ndarray: ...


class DivergedError(ArithmeticError):
    """A method's parameters, or the scores at its draws, stopped being finite."""
