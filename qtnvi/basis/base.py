"""What a basis is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import roots_legendre

from qtnvi.imports import torch


class Basis(ABC):
    """K real functions of one variable z with ∫ phi_j phi_k dz = delta_jk.

    A subclass gives `size`, `interval` and `values`, and may give `reach`. Derivatives come from
    autograd. The other methods are the library's own: they have general defaults, and may change.
    """

    size: int
    """The number of functions, K."""

    @property
    @abstractmethod
    def interval(self) -> tuple[float, float]:
        """A finite interval outside which every function is zero, or too small to matter."""

    @abstractmethod
    def values(self, z: torch.Tensor) -> torch.Tensor:
        """Return phi(z), differentiably: (..., K).

        Args:
            z: A float64 tensor of any shape. It may hold points outside `interval`.
        """

    @property
    def reach(self) -> tuple[float, float]:
        """The part of `interval` in which the functions resolve detail. A variable's range is put there."""
        return self.interval

    def scaled_values(self, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return (v, c) with phi(z) = v exp(c), for tails that would underflow. Autograd holds c fixed."""
        return self.values(z), torch.zeros_like(z)

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        """Return [phi] or [phi, phi'] at a flat NumPy array, each (n, K) and divided by exp(c), and c."""
        points = torch.tensor(z, dtype=torch.float64)
        if derivatives:
            tables = torch.autograd.functional.jvp(self.values, points, torch.ones_like(points))
        else:
            tables = (self.values(points),)
        return [table.detach().numpy() for table in tables], np.zeros(len(z))

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """Return ascending nodes, and weights, for integrals of phi_j phi_k times a smooth function.

        Fineness 1 just resolves the products themselves; 2 leaves as much again for the function.
        """
        low, high = self.interval
        nodes, weights = roots_legendre(math.ceil(fineness * (2 * self.size + 8)))
        return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2

    def table(self, z: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return phi(z), or phi'(z), for a NumPy array: (...) -> (..., K)."""
        tables, log_scale = self.scaled_tables(np.ravel(z), derivative)
        return (tables[-1] * np.exp(log_scale)[:, None]).reshape(*np.shape(z), tables[-1].shape[-1])
