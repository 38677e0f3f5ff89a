"""Checking that a target's score is the gradient of its log density."""

import numpy as np

from qtnvi.errors import TargetError
from qtnvi.targets.view import View

_POINTS = 15
_STEPS = np.array([1e-2, 1e-5])
"""A long step survives single precision, and a short one a rough density. Agreement on either is enough."""


def require_agreement(view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> None:
    """Compare the two along random directions, at points within about `scale` of `centre`."""
    if not (view.has_log_prob and view.has_cheap_score):
        return
    points = centre + scale * rng.standard_normal((_POINTS, view.dim))
    directions = scale * rng.choice([-1.0, 1.0], points.shape)
    with np.errstate(all="ignore"):
        score = view.score(points)
        if not np.median(_mismatch(view, points, score, directions)) > 1:
            return
        suspects = np.arange(view.dim)
        while len(suspects) > 1:  # halve the variables that move, to find one that is to blame
            halves = np.array_split(suspects, 2)
            blame = [_mismatch(view, points, score, directions * np.isin(range(view.dim), half)) for half in halves]
            suspects = halves[int(np.median(blame, axis=1).argmax())]
    raise TargetError(
        f"the score of {view.variables.names[suspects[0]]!r} disagrees with the slope of the log density; "
        "check score=, or that nothing in the log density is detached from torch's autograd"
    )


def _mismatch(view: View, points: np.ndarray, score: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return each point's error in the slope, as a multiple of what rounding and curvature could explain."""
    moves = _STEPS[:, None, None] * directions
    above, below = view.log_prob((points + np.stack([moves, -moves])).reshape(-1, view.dim)).reshape(2, len(_STEPS), -1)
    claimed = (score * directions).sum(-1)
    excusable = 0.03 + 0.005 * np.abs(claimed) + 3e-7 * np.abs(above) / _STEPS[0] * (above == above.astype(np.float32))
    errors = np.abs((above - below) / (2 * _STEPS[:, None]) - claimed) / (excusable + 1e-13 * np.abs(above) / _STEPS[1])
    return np.where(np.isfinite(errors), errors, 0.0).min(0)
