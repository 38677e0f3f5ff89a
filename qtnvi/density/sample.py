"""Weighted draws, and what they are worth."""

import numpy as np

from qtnvi.records import Record


class Sample(Record):
    """Draws (n, D) of the user's variables, with weights that add up to 1."""

    x: np.ndarray
    weights: np.ndarray
    ess: float
    """For the worst variable."""
    log_evidence: float
    log_evidence_error: float
    families: np.ndarray | None = None
    """For each draw, the number of its stretch of a chain. None if all are independent."""
