"""The kinds of a model's latent variables, from their supports. An integer's may depend on the other variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qtnvi.errors import TargetError
from qtnvi.interop.rows import Rows
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.resources import require_memory

CIRCLE = Periodic(-math.pi, math.pi)


class Settings(NamedTuple):
    shortest: int = 32  # values with which an endless count begins
    points: int = 4  # at random, besides the lowest and the highest, at which the supports are read in a round
    most_rounds: int = 8


SETTINGS = Settings()


@dataclass(frozen=True)
class ModelTerms:
    """Meets `targets.factors.Terms`. `weighted` takes rows of a point and then its weights."""

    terms: Rows
    weighted: Rows
    count: int
    scopes: None = None

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.terms(x)[0]

    def weighted_score(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.weighted(np.hstack([x, weights]))[0]


def kinds_from_supports(
    start: np.ndarray, is_integer: np.ndarray, is_angle: np.ndarray, ends_at: Callable[[np.ndarray], np.ndarray]
) -> list[Kind]:
    """Return a kind for each column. An integer whose upper end moves, or is infinite, is an endless count.

    Args:
        start: A point at which the model runs.
        ends_at: Gives the least and the greatest value (2, integers) that each integer may take at a point.
    """
    kinds: list[Kind] = [CIRCLE if flag else None for flag in is_angle]
    if not is_integer.any():
        return kinds
    rng, (low, first) = np.random.default_rng(0), ends_at(start)
    is_endless = np.isinf(first)
    high = np.where(is_endless, np.fmax(2 * start[is_integer] - low, low) + SETTINGS.shortest - 1, first)
    for _ in range(SETTINGS.most_rounds):
        points = start + rng.uniform(-1, 1, (2 + SETTINGS.points, len(start)))
        shares = np.vstack([0 * low, 0 * low + 1, rng.random((SETTINGS.points, len(low)))])
        points[:, is_integer] = np.rint(low + shares * np.fmax(high - low, 0))
        lows, highs = np.array([ends_at(point) for point in points]).swapaxes(0, 1)
        is_moving = (highs != first).any(0) & ~is_endless
        if not (is_moving.any() or (lows < low).any()):
            break
        low, is_endless = np.where((lows < low).any(0), np.fmin(lows.min(0), 0), low), is_endless | is_moving
        high = np.where(is_moving, np.fmax(np.fmax(high, highs.max(0)), low + SETTINGS.shortest - 1), high)
    made: dict[tuple[int, int, bool], Discrete] = {}
    require_memory(64 * np.ptp([low, high], axis=0).max(), "listing a latent integer's values", "give it fewer")
    for d, *key in zip(np.flatnonzero(is_integer), low.astype(int), high.astype(int), is_endless, strict=True):
        if tuple(key) not in made:
            made[key[0], key[1], key[2]] = Discrete(tuple(map(float, range(key[0], key[1] + 1))), bool(key[2]))
        kinds[d] = made[key[0], key[1], key[2]]
    return kinds


def unlisted_error(name: str, support: object) -> TargetError:
    """Return the error for a discrete latent variable whose entries do not each have a range of their own."""
    return TargetError(
        f"the latent variable {name!r} is discrete, and its entries are not each an integer from some least one up "
        f"({support}); write it with categorical, binomial or count variables, or sum it out"
    )
