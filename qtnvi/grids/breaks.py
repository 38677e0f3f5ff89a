"""Where log p jumps or kinks along one variable, as at a change point, and bases with an edge at each such place.

An interval is halved for as long as the fourth difference across it is not nearly zero. Where log p is smooth that
falls as the fourth power of the width, at a kink as the first, and at a jump not at all. This is the splitting of
Pachón, Platte and Trefethen (2010), on a line through a typical point.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.cells import DEGREES, Cells
from qtnvi.grids.frames import Frames
from qtnvi.targets.view import View


class Settings(NamedTuple):
    margin: float = 0.05  # of the frame, past each end
    first_intervals: int = 16
    halvings: int = 15  # which leave a few millionths of the range
    smooth: float = 1e-6  # nats of the fourth difference, and as much again for each nat below the line's top
    resolved: int = 7  # halvings, after which that bound falls with the width, so as not to lose a kink
    deepest: float = 300.0  # nats below that top, past which the line is not looked at
    most_intervals: int = 1024  # with more still rough, that is noise
    jump: float = 0.01  # nats
    most_breaks: int = 128
    beyond: tuple[float, ...] = (0.1, 0.2, 0.35)  # the edges past each end of the reach, as shares of it


SETTINGS = Settings()
_ROUNDING = 3e-14
_EMPTY = -1e12
"""Stands for -inf, so that the edge of a gap is a jump."""
_FOURTH, _PLACES = np.array([1.0, -4.0, 6.0, -4.0, 1.0]), np.arange(5) / 4


class Breaks(NamedTuple):
    places: np.ndarray
    jumps: bool
    """Whether any is more than a kink."""


def breaks_along(view: View, d: int, frames: Frames, points: np.ndarray) -> Breaks:
    """Return the values of a variable at which log p breaks on the lines through two points.

    The intervals are even in its frame. In its own units a heavy tail makes them so wide that the peak looks sharp.
    """

    def heights(point: np.ndarray, places: np.ndarray) -> np.ndarray:
        line = np.tile(point, (places.size, 1))
        line[:, d] = frames.at(places.ravel(), d)[0]
        return np.maximum(view.log_prob(line), _EMPTY).reshape(places.shape)

    width = (1 + 2 * SETTINGS.margin) / SETTINGS.first_intervals
    starts = width * np.arange(SETTINGS.first_intervals) - SETTINGS.margin
    with np.errstate(all="ignore"):
        values = heights(points[0], starts[:, None] + width * _PLACES)
        top = np.fmax.reduce(values, axis=None)
        for level in range(SETTINGS.halvings):
            rough = _is_rough(values, top, level)
            if not 0 < rough.sum() <= SETTINGS.most_intervals:
                return Breaks(np.empty(0), False)
            starts, width, finer = starts[rough], width / 2, np.empty((rough.sum(), 9))
            finer[:, ::2] = values[rough]
            finer[:, 1::2] = heights(points[0], starts[:, None] + width * np.arange(1, 8, 2) / 4)
            starts, values = np.append(starts, starts + width), np.vstack([finer[:, :5], finer[:, 4:]])
        rough = _is_rough(values, top, SETTINGS.halvings)
        starts, values = starts[rough], values[rough]
        others = heights(points[1], starts[:, None] + width * _PLACES)
        rows = np.flatnonzero(np.abs(others @ _FOURTH) > 1e-3 * SETTINGS.smooth + _ROUNDING * np.abs(others.max(1)))
    found = frames.at(starts + width / 2, d)[0]
    rows = rows[np.argsort(np.abs(found[rows] - points[0, d]))[: SETTINGS.most_breaks]]
    return Breaks(np.sort(found[rows]), bool((np.abs(values[rows] @ _FOURTH) > SETTINGS.jump).any()))


def with_edges(bases: Sequence[Basis], frames: Frames, breaks: Mapping[int, np.ndarray]) -> tuple[Basis, ...]:
    """Return the bases, with `Cells` of about the same resolution and reach for each variable that has breaks."""
    result, beyond = list(bases), np.array(SETTINGS.beyond)
    for d, values in breaks.items():
        own = frames.place(np.outer(values, np.arange(len(bases)) == d))[:, d]
        own = own[np.abs(own - 0.5) < 0.5 + beyond[0] / 2]
        count = bases[d].size // DEGREES
        even = np.concatenate([-beyond, np.linspace(0, 1, count + 1), 1 + beyond])
        even = even[np.abs(even[:, None] - own).min(1, initial=1.0) > min(0.3 / count, beyond[0] / 3)]
        near, far = bases[d].reach
        result[d] = Cells.between(near + (far - near) * np.unique(np.append(own, even)), (near, far))
    return tuple(result)


def _is_rough(values: np.ndarray, top: float, level: int) -> np.ndarray:
    fall = np.maximum(top - values.max(1), 0.0)
    allowed = SETTINGS.smooth * (1 + fall) / 2 ** max(level - SETTINGS.resolved, 0) + _ROUNDING * np.abs(values.max(1))
    return (np.abs(values @ _FOURTH) > allowed) & (fall < SETTINGS.deepest) & np.isfinite(values).all(1)
