"""Walkers that are scattered around the known mass, and climb by Rprop (Riedmiller and Braun, 1993)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qtnvi.explore.survey import Mode
from qtnvi.targets.view import View


class Settings(NamedTuple):
    walkers: int = 64
    most_steps: int = 80
    review: int = 10  # steps, after each so many of which the walkers that are done are taken out
    speeding: float = 2.0  # times the gain of the review before, above which a walker's strides are still growing
    spreads: tuple[float, ...] = (3.0, 6.0, 15.0, 50.0)  # sds from the known mass at which they start
    easy_numbers: int = 2**19  # given to the target; a climb that would take more has fewer walkers
    most_numbers: int = 2**25  # and past this none


SETTINGS = Settings()


def walkers(view: View) -> int:
    """Return how many scattered walkers the size of the problem allows. With none, there is no search."""
    cost = SETTINGS.most_steps * view.dim * max(view.score_cost, 4)
    count = 8 * min(max(SETTINGS.easy_numbers // (8 * cost), 1), SETTINGS.walkers // 8)
    return 0 if count * cost > SETTINGS.most_numbers else count


def scattered(home: Mode, count: int, rng: np.random.Generator) -> np.ndarray:
    """Scatter opposite pairs around the known mass at several distances, and some around the origin.

    A quarter move all variables alike, since symmetric models have their twins along such lines.
    """
    noise = rng.standard_normal((count // 2, len(home.centre)))
    noise[::4] = np.sign(home.centre) * rng.uniform(0.5, 1.5, (len(noise[::4]), 1)) + 0.2 * noise[::4]
    offsets = home.sd * noise * rng.choice(SETTINGS.spreads, (len(noise), 1))
    points = home.centre + np.concatenate([offsets, -offsets])
    around_origin = np.maximum(np.abs(home.centre), home.sd) * rng.standard_normal((count // 4, len(home.centre)))
    points[rng.choice(count, count // 4, replace=False)] = np.vstack([-home.centre, around_origin[1:]])
    return points


class Goal(NamedTuple):
    """A walker matters only if it comes to within `depth` nats of log p at `peak`."""

    peak: np.ndarray
    depth: float


def resting_places(
    view: View,
    points: np.ndarray,
    scale: np.ndarray,
    at_home: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
    goal: Goal | None = None,
) -> np.ndarray:
    """Walk uphill by the signs of the score, and return the walkers that come to rest away from home.

    Args:
        at_home: Takes points, and log p at them if that is known.
        goal: Needs log p. A walker is given up once its rate of convergence shows that it will not get there in time.
    """
    strides, headings = np.broadcast_to(scale, points.shape), np.zeros_like(points)
    resting, falls = [points[:0]], np.full((len(points), 3), np.nan)
    top = 0.0 if goal is None else view.log_prob(goal.peak[None])[0]
    for step in range(1, SETTINGS.most_steps + 1):
        pull = view.score(points, scale) * scale
        turns = np.nan_to_num(np.sign(pull)) * headings
        strides = strides * np.where(turns < 0, 0.5, np.where(turns > 0, 1.4, 1.0))
        headings = np.nan_to_num(np.sign(pull)) * (turns >= 0)
        points = points + headings * strides
        if step % SETTINGS.review:
            continue
        going, log_p = np.isfinite(pull).all(1), None
        if goal is not None:
            log_p = view.log_prob(points)
            falls = np.column_stack([falls[:, 1:], top - log_p])
            going &= ~_is_hopeless(falls, (SETTINGS.most_steps - step) // SETTINGS.review, goal.depth)
        if going.any():
            going[going] = ~at_home(points[going], None if log_p is None else log_p[going])
        still = (strides < 0.3 * scale).all(1) | ((step == SETTINGS.most_steps) & ((pull**2).mean(1) < 1))
        resting.append(points[going & still])
        points, strides, headings, falls = (array[going & ~still] for array in (points, strides, headings, falls))
        if not len(points):
            break
    return np.concatenate(resting)


def _is_hopeless(falls: np.ndarray, reviews_left: int, depth: float) -> np.ndarray:
    """Extrapolate linear convergence from the nats below the goal's peak at the last three reviews: (n, 3)."""
    first, second, last = falls.T
    is_slowing = second - last <= SETTINGS.speeding * np.abs(first - second)
    with np.errstate(all="ignore"):
        return is_slowing & (last * np.clip(last / second, 0.0, 1.0) ** reviews_left > depth)
