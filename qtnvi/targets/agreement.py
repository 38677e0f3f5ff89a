"""Checking that a target is one function of a point, and that its score is that function's gradient."""

from collections.abc import Callable

import numpy as np

from qtnvi.errors import TargetError
from qtnvi.targets.view import View

_POINTS = 15
_STEPS = np.array([1e-2, 1e-5])
"""A long step survives single precision, and a short one a rough density. Agreement on either is enough."""
_CURL_STEPS = np.array([0.2, *_STEPS])


def require_agreement(view: View, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> None:
    """Test a target along random directions, at points within about `scale` of `centre`."""
    comparable = view.has_log_prob and view.has_cheap_score
    rng = rng if comparable else np.random.default_rng(0)  # a test that passes then leaves no mark on the fit
    points = centre + scale * rng.standard_normal((_POINTS, view.dim))
    directions = scale * rng.choice([-1.0, 1.0], points.shape)
    with np.errstate(all="ignore"):
        if view.has_log_prob:
            _require_pointwise(view.log_prob, points, "the log density")
        if not view.has_cheap_score:
            return
        score = _require_pointwise(lambda z: view.score(z) * scale, points, "the score") / scale
        if comparable:
            d = _culprit(lambda moves: _mismatch(view, points, score, moves), directions)
            fault = (
                "disagrees with the slope of the log density; "
                "check score=, or that nothing in the log density is detached from torch's autograd"
            )
        else:
            across = scale * rng.standard_normal(points.shape)
            d = _culprit(lambda moves: _curl(view, points, across, moves), directions)
            fault = "does not fit those of the other variables as the gradient of any log density; check score="
    if d is not None:
        raise TargetError(f"the score of {view.variables.names[d]!r} {fault}")


def _require_pointwise(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, what: str) -> np.ndarray:
    """Return a function's values, having checked that a smaller batch gives the same."""
    values, fewer = function(points), function(points[: _POINTS // 2])
    shared = values[: len(fewer)]
    changed = np.abs(shared - fewer) > 0.03 + 1e-3 * np.abs(shared)
    if (changed.mean(0) > 0.5).any():
        raise TargetError(
            f"{what} at a point changes with the other points of its batch, or is random; "
            "it seems to sum over the batch somewhere, so sum over the last axis only"
        )
    return values


def _culprit(errors: Callable[[np.ndarray], np.ndarray], directions: np.ndarray) -> int | None:
    """If most points' errors are over 1, halve the variables that move, to find one that is to blame."""
    if not np.median(errors(directions)) > 1:
        return None
    suspects = everyone = np.arange(directions.shape[1])
    while len(suspects) > 1:
        halves = np.array_split(suspects, 2)
        blame = [errors(directions * np.isin(everyone, half)) for half in halves]
        suspects = halves[int(np.median(blame, axis=1).argmax())]
    return int(suspects[0])


def _curl(view: View, points: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return each point's |u J v - v J u|, as a multiple of what is excusable. A gradient's Jacobian J is symmetric."""
    moves = _CURL_STEPS[:, None, None, None] * np.stack([v, u])
    around = points + np.stack([moves, -moves])
    above, below = view.score(around.reshape(-1, view.dim)).reshape(around.shape)
    terms = (above - below) / (2 * _CURL_STEPS[:, None, None, None]) * np.stack([u, v])
    errors = np.abs((terms[:, 0] - terms[:, 1]).sum(-1)) / (0.1 + 0.01 * np.sqrt((terms**2).sum((1, 3))))
    return np.where(np.isfinite(errors), errors, 0.0).min(0)


def _mismatch(view: View, points: np.ndarray, score: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return each point's error in the slope, as a multiple of what rounding and curvature could explain."""
    moves = _STEPS[:, None, None] * directions
    above, below = view.log_prob((points + np.stack([moves, -moves])).reshape(-1, view.dim)).reshape(2, len(_STEPS), -1)
    claimed = (score * directions).sum(-1)
    excusable = 0.03 + 0.005 * np.abs(claimed) + 3e-7 * np.abs(above) / _STEPS[0] * (above == above.astype(np.float32))
    errors = np.abs((above - below) / (2 * _STEPS[:, None]) - claimed) / (excusable + 1e-13 * np.abs(above) / _STEPS[1])
    return np.where(np.isfinite(errors), errors, 0.0).min(0)
