"""Where to climb from, in search of other peaks. A point costs far less than a climb, so each is the best of many."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from qtnvi.explore.survey import Mode
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    screened: int = 10  # points, of which the highest is a start; far from the known peaks, so many for each of them
    most_screened: int = 400
    most_swaps: int = 48
    twins: int = 2  # of the mirror images, the highest of which are climbed from


SETTINGS = Settings()


def mirror_images(view: View, home: Mode) -> np.ndarray:
    """Return the highest points that swap two of a mode's variables or flip one, as symmetric models allow."""
    x, width = _for_user(view, home)
    pairs = sorted(itertools.combinations(range(view.dim), 2), key=lambda p: abs(np.log(width[p[0]] / width[p[1]])))
    images = [-x, *(x * (1 - 2 * np.eye(view.dim)))]
    for a, b in pairs[: SETTINGS.most_swaps]:
        images.append(x.copy())
        images[-1][[a, b]] = x[[b, a]]
    points = _in_view(view, np.array(images))
    points = points[(np.abs(points - home.centre) > 4 * home.sd).any(1)]
    return points[np.argsort(-np.fmax(view.log_prob(points), -np.inf))[: SETTINGS.twins]]


def further_starts(
    view: View, known: np.ndarray, home: Mode, count: int, peaks: int, rng: np.random.Generator
) -> np.ndarray:
    """Return up to `count` starts, given the heavy peaks (n, D) and how many `peaks` there are in all."""
    screened = min(SETTINGS.screened * peaks, SETTINGS.most_screened)
    groups = [
        _anywhere(view, known, home, (count // 2, screened), rng),
        _around(known, home, (count // 4, SETTINGS.screened), rng),
        _shuffled(view, known, home, (count // 4, SETTINGS.screened), rng),
    ]
    return np.concatenate([_highest(view, each) for each in groups])


def _anywhere(
    view: View, known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Draw on the scale of the known peaks. Between two bounds, half are even, and half crowd towards the ends."""
    size = np.maximum(np.abs(known).max(0), 5 * home.sd)
    x = view.coordinates.to_user(size * rng.standard_normal((shape[0] * shape[1], view.dim)))
    low, high = view.coordinates.bounds(view.dim).T
    shares = expit(rng.logistic(size=x.shape) * rng.choice([1.0, 2.0], x.shape))
    return _in_view(view, np.where(np.isfinite(high - low), low + (high - low) * shares, x)).reshape(*shape, -1)


def _around(known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    spread = np.maximum(np.ptp(known, axis=0) / 2, 5 * home.sd) * rng.choice([1.0, 3.0], (shape[0], 1, 1))
    return known[rng.integers(len(known), size=shape)] + spread * rng.standard_normal((*shape, known.shape[1]))


def _shuffled(
    view: View, known: np.ndarray, home: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """Swap two variables of a known peak, or flip one. A point that this hardly moves is NaN."""
    chosen = known[rng.integers(len(known), size=shape[0] * shape[1])]
    x, rows = view.coordinates.to_user(chosen.copy()), np.arange(len(chosen))
    a, b = rng.integers(view.dim, size=(2, len(x)))
    x[rows, a], x[rows, b] = x[rows, b], np.where(a == b, -1, 1) * x[rows, a]
    points = _in_view(view, x)
    points[(np.abs(points - chosen) < 3 * home.sd).all(1)] = np.nan
    return points.reshape(*shape, -1)


def _highest(view: View, groups: np.ndarray) -> np.ndarray:
    """Return the highest point of each group (n, m, D) that has any density."""
    usable, heights = np.isfinite(groups).all(-1), np.full(groups.shape[:2], -np.inf)
    heights[usable] = np.fmax(view.log_prob(groups[usable]), -np.inf)
    return groups[np.arange(len(groups)), heights.argmax(1)][np.isfinite(heights.max(1))]


def _for_user(view: View, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
    x, ahead = view.coordinates.to_user(np.array([mode.centre, mode.centre + mode.conditional_sd]))
    return x, np.abs(ahead - x) + 1e-300


def _in_view(view: View, x: np.ndarray) -> np.ndarray:
    """Return the user's points in the view's coordinates. One beyond a bound or a wall is NaN."""
    z, log_det = (part.numpy() for part in view.coordinates.forward(as_tensor(x)))
    return np.where(np.isfinite(log_det + z.sum(1))[:, None], z, np.nan)
