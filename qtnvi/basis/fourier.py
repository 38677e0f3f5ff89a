"""Sines and cosines, for an angle."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qtnvi.arrays import Array, like, namespace
from qtnvi.basis.base import Basis
from qtnvi.errors import check_integer, known_options
from qtnvi.imports import torch


@known_options
@dataclass(frozen=True)
class Fourier(Basis):
    """The first K of 1, cos z, sin z, cos 2z, sin 2z, ..., each of norm 1 on the circle from -pi to pi.

    A periodic variable's own range is laid over that circle, so any density on this basis is smooth across the seam.

    Args:
        size: The number of functions, K. With an odd one, no angle is treated better than another.

    >>> Fourier(3).table(np.zeros(1)).round(4)
    array([[0.3989, 0.5642, 0.    ]])
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_integer("the basis size", self.size, 1))

    @property
    def interval(self) -> tuple[float, float]:
        return -math.pi, math.pi

    def values(self, z: torch.Tensor) -> torch.Tensor:
        return self._waves(z, 0)

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        return [self._waves(np.asarray(z, float), order) for order in range(1 + derivatives)], np.zeros(len(z))

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule, with a few nodes to spare that show what the functions miss."""
        count = math.ceil(fineness * (1.15 * self.size + 3))
        return 2 * math.pi * (np.arange(count) + 0.5) / count - math.pi, np.full(count, 2 * math.pi / count)

    def _waves(self, z: Array, order: int) -> Array:
        """Return the functions, or their derivatives, which are a quarter of a turn on."""
        numbers, xp = np.arange(self.size), namespace(z)
        harmonics, is_sine = (numbers + 1) // 2 * 1.0, (numbers % 2 == 0) & (numbers > 0)
        heights = harmonics**order / np.sqrt(np.where(numbers, math.pi, 2 * math.pi))
        waves = xp.cos(z[..., None] * like(z, harmonics) + like(z, (order - is_sine) * math.pi / 2))
        return waves * like(z, heights) * (xp.abs(z) <= math.pi)[..., None]
