"""The maps of variables that have a kind. A file holds the kinds with the names, and these are made again from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qtnvi.arrays import Array, for_each_row, like, to_numpy
from qtnvi.coordinates.base import Map, Mapped
from qtnvi.kinds import Discrete, Kind, Periodic, alike


@dataclass(frozen=True, eq=False)
class OfKinds(Map):
    kinds: tuple[Kind, ...]

    def contains(self, x: Array) -> Array:
        points = to_numpy(x)
        allowed = np.isfinite(points)
        for kind, columns in self._columns.items():
            allowed[..., columns] = kind.allows(points[..., columns])
        return like(x, allowed)

    def is_invertible(self) -> bool:
        return True

    def equals(self, other: Map) -> bool:
        return type(other) is type(self) and other.kinds == self.kinds

    @cached_property
    def _columns(self) -> dict[Discrete | Periodic, list[int]]:
        return alike(self.kinds)


@dataclass(frozen=True, eq=False)
class Levels(OfKinds):
    """Takes a discrete value to its level 0, 1, ..., and an angle to the circle from -pi to pi.

    On the way back, all of a wire within 1/2 of a level is that value.
    """

    kind = "levels"

    def forward(self, x: Array) -> Mapped[Array]:
        points = to_numpy(x)
        z = points.astype(float)
        for kind, columns in self._columns.items():
            if isinstance(kind, Discrete):
                levels = kind.levels(points[:, columns])
                z[:, columns] = np.where(levels < 0, np.inf, levels)
            else:
                z[:, columns] = (2 * (kind.wrap(points[:, columns]) - kind.low) / kind.period - 1) * math.pi
        return self._tracking(x, z, 1)

    def inverse(self, z: Array) -> Mapped[Array]:
        points = to_numpy(z)
        x = points.astype(float)
        for kind, columns in self._columns.items():
            if isinstance(kind, Discrete):
                x[:, columns] = kind.array[np.rint(points[:, columns]).clip(0, len(kind) - 1).astype(int)]
            else:
                x[:, columns] = kind.wrap(kind.low + (points[:, columns] / math.pi + 1) * kind.period / 2)
        return self._tracking(z, x, -1)

    def select(self, columns: Sequence[int]) -> "Levels":
        return Levels(tuple(self.kinds[d] for d in columns))

    def _tracking(self, points: Array, images: np.ndarray, power: int) -> Mapped[Array]:
        """Give the images the slopes that autograd is to see."""
        slopes = np.array([2 * math.pi / kind.period if isinstance(kind, Periodic) else 1.0 for kind in self.kinds])
        found = like(points, images)
        if not isinstance(points, np.ndarray):
            moving = [not isinstance(kind, Discrete) for kind in self.kinds]
            found = found + (points - points.detach()) * like(points, slopes**power * moving)
        return found, for_each_row(points, power * np.log(slopes).sum())


@dataclass(frozen=True, eq=False)
class Untouched(OfKinds):
    """The one map of a `Hybrid`, whose parts hold their own. It tells that the variables share their wires."""

    kind = "untouched"
    separable = False

    def forward(self, x: Array) -> Mapped[Array]:
        return x, for_each_row(x, 0.0)

    def inverse(self, z: Array) -> Mapped[Array]:
        return z, for_each_row(z, 0.0)
