"""What a variable ranges over, if that is not a stretch of the real line: some values, or a circle."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qtnvi.errors import InputError
from qtnvi.resources import require_memory


@dataclass(frozen=True)
class Discrete:
    """A variable that takes only `values`, which ascend. A value's place among them is its level."""

    values: tuple[float, ...]
    is_endless: bool = False
    """Whether it is a count that goes on past the last value. A fit cuts it where no mass is left."""

    @classmethod
    def of(cls, name: str, given: Any) -> Discrete:
        """Check the user's count, or values."""
        if isinstance(given, numbers.Integral) and not isinstance(given, bool):
            given = range(int(given))
        if isinstance(given, range):
            require_memory(64 * (given.stop - given.start) / given.step, f"listing {given}", "declare fewer values")
        values = np.empty(0)
        if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping):
            with contextlib.suppress(TypeError, ValueError, OverflowError):
                values = np.sort([float(value + 0) for value in given])  # the sum refuses text
        if not (len(values) and np.isfinite(values).all()):
            raise InputError(
                f"the values of {name!r} must be a count such as 2, or finite numbers such as range(1, 100) or "
                f"(-1, 1), not {given!r:.80}"
            )
        if not np.diff(values).all():
            raise InputError(f"the value {values[np.diff(values).argmin()]:g} of {name!r} is repeated")
        return cls(tuple(values.tolist()))

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        shown = self.values if len(self) < 6 else (*self.values[:2], None, self.values[-1])
        words = ["..." if value is None else f"{value:.12g}" for value in (*shown, *[None] * self.is_endless)]
        return f"{{{', '.join(words)}}}"

    @cached_property
    def array(self) -> np.ndarray:
        return np.array(self.values)

    @cached_property
    def is_whole(self) -> bool:
        return bool(((self.array == np.rint(self.array)) & (np.abs(self.array) < 2**53)).all())

    def levels(self, x: np.ndarray) -> np.ndarray:
        """Return the place of each number among the values, or -1."""
        places = np.searchsorted(self.array[:-1], x)
        return np.where(self.array[places] == x, places, -1)

    def allows(self, x: np.ndarray) -> np.ndarray:
        return (self.levels(x) >= 0) | (self.is_endless & (x > self.values[-1]) & (x == np.rint(x)) & (x < np.inf))

    def between(self, x: np.ndarray, low: float, high: float) -> np.ndarray:
        """Both ends count."""
        return (low <= x) & (x <= high)


@dataclass(frozen=True)
class Periodic:
    """An angle, for which `low` and `high` are the same place."""

    low: float
    high: float

    @classmethod
    def of(cls, name: str, given: Any) -> Periodic:
        low = high = math.nan
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            low, high = (float(end + 0) for end in given)
        if not 0 < high - low < math.inf:
            raise InputError(f"the period of {name!r} must be (lower, upper), such as (0, 2 * math.pi), not {given!r}")
        return cls(low, high)

    def __str__(self) -> str:
        return f"[{self.low:g}, {self.high:g}), periodic"

    @property
    def period(self) -> float:
        return self.high - self.low

    def allows(self, x: np.ndarray) -> np.ndarray:
        return np.isfinite(x)

    def wrap(self, x: np.ndarray) -> np.ndarray:
        """Return the same angles from `low` up to `high`. Those that are there already keep every digit."""
        with np.errstate(invalid="ignore"):
            wrapped = x - self.period * np.floor((x - self.low) / self.period)
        return np.where((wrapped < self.low) | (wrapped >= self.high), self.low, wrapped)

    def arc(self, low: float, high: float) -> tuple[float, float]:
        """Return the start and the length of the way up from one angle to another. An infinite one is at the seam."""
        low, high = self.low if math.isinf(low) else low, self.high if math.isinf(high) else high
        length = min(high - low, self.period) if high >= low else (high - low) % self.period
        return float(self.wrap(np.array(low))), length

    def between(self, x: np.ndarray, low: float, high: float) -> np.ndarray:
        start, length = self.arc(low, high)
        return (x - start) % self.period < length


Kind = Discrete | Periodic | None
"""None is a continuous variable on a line."""


def columns_of_kind(kinds: Iterable[Kind], *wanted: type) -> list[int]:
    return [d for d, kind in enumerate(kinds) if isinstance(kind, wanted)]


def whole_columns(kinds: Iterable[Kind]) -> list[int]:
    """Return the variables that are to be shown as integers."""
    return [d for d, kind in enumerate(kinds) if isinstance(kind, Discrete) and kind.is_whole]


def alike(kinds: Iterable[Kind]) -> dict[Discrete | Periodic, list[int]]:
    """Return the columns of each kind, so that thousands of like variables are handled at once."""
    by_object: dict[int, tuple[Discrete | Periodic, list[int]]] = {}  # a long tuple of values is slow to hash
    for d, kind in enumerate(kinds):
        if kind is not None:
            by_object.setdefault(id(kind), (kind, []))[1].append(d)
    found: dict[Discrete | Periodic, list[int]] = {}
    for kind, columns in by_object.values():
        found.setdefault(kind, []).extend(columns)
    return found


def wrap_angles(kinds: Iterable[Kind], x: np.ndarray) -> np.ndarray:
    """Return a copy of some points (n, D) with each angle in its declared range."""
    wrapped = x.copy()
    for kind, columns in alike(kinds).items():
        if isinstance(kind, Periodic):
            wrapped[:, columns] = kind.wrap(x[:, columns])
    return wrapped
