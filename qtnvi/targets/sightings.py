"""A few of the points at which the target was asked lately. Walls are looked for between those in and out."""

from collections import deque

import numpy as np

_CALLS, _FROM_A_CALL = 64, 8


class Sightings:
    """Points in the user's coordinates, from the last calls that had any of each kind."""

    def __init__(self) -> None:
        self._outside: deque[np.ndarray] = deque(maxlen=_CALLS)
        self._inside: deque[tuple[np.ndarray, float]] = deque(maxlen=_CALLS)
        self._highest: tuple[np.ndarray, float] | None = None

    def note(self, x: np.ndarray, log_p: np.ndarray) -> None:
        finite = np.isfinite(log_p)
        if not finite.all():
            rows = np.flatnonzero((log_p == -np.inf) & np.isfinite(x).all(1))
            if len(rows):
                self._outside.append(x[rows[:: len(rows) // _FROM_A_CALL + 1]])
        if finite.any():
            row = np.where(finite, log_p, -np.inf).argmax()
            self._inside.append((x[row].copy(), log_p[row]))
            if self._highest is None or log_p[row] > self._highest[1]:
                self._highest = self._inside[-1]

    @property
    def straddle(self) -> bool:
        """Whether there are points of both kinds."""
        return bool(self._outside and self._inside)

    @property
    def highest(self) -> tuple[np.ndarray, float] | None:
        return self._highest

    @property
    def outside(self) -> np.ndarray:
        """Points at which log p is -inf."""
        return np.concatenate(self._outside)

    @property
    def inside(self) -> tuple[np.ndarray, np.ndarray]:
        """The highest point of all and that of each call, and log p there."""
        assert self._highest is not None
        points, heights = zip(self._highest, *self._inside, strict=True)
        return np.array(points), np.array(heights)
