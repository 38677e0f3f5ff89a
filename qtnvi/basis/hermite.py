"""Hermite functions."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.errors import check_integer, known_options
from qtnvi.imports import torch
from qtnvi.kernels import kernel

LOG_PEAK = -math.log(2 * math.pi) / 4
"""log phi_0(0)."""
_NEAR = 14.0


@known_options
@dataclass(frozen=True)
class Hermite(Basis):
    """The first K Hermite functions, scaled so that phi_0^2 is the standard normal density.

        phi_k(z) = He_k(z) exp(-z^2 / 4) / sqrt(k! sqrt(2 pi))

    He_k is the probabilists' Hermite polynomial, found by its three-term recurrence: https://dlmf.nist.gov/18.9

    Args:
        size: The number of functions, K.

    >>> Hermite(3).table(np.zeros(1)).round(4)
    array([[ 0.6316,  0.    , -0.4466]])
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", check_integer("the basis size", self.size, 1))

    @property
    def interval(self) -> tuple[float, float]:
        edge = self._edge(8.0)
        return -edge, edge

    @property
    def reach(self) -> tuple[float, float]:
        edge = max(self._edge(0.0), 5.0)  # the first function alone is a standard normal
        return -edge, edge

    def _edge(self, margin: float) -> float:
        """The last function turns from waves to decay at 2 sqrt(K - 1/2), over a width ~ K^(-1/6)."""
        return 2 * math.sqrt(self.size - 0.5) + margin * self.size ** (-1 / 6)

    def values(self, z: torch.Tensor) -> torch.Tensor:
        values, log_scale = self.scaled_values(z)
        return values * log_scale.exp()[..., None]

    def scaled_values(self, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        from qtnvi.basis.hermite_autograd import ScaledHermite  # it imports torch

        return ScaledHermite.apply(z, functools.partial(Hermite.scaled_tables, self))

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        z = np.ascontiguousarray(z, dtype=np.float64)
        values, log_scale = np.empty((self.size, len(z))), np.zeros(len(z))
        _recurrence(z, values, log_scale)
        if not derivatives:
            return [values.T], log_scale
        slopes = np.empty_like(values)
        _slopes(z, values, slopes)
        return [values.T, slopes.T], log_scale

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """An even grid converges as fast as Gauss-Hermite, without asking for the target far in the tails.

        The functions are their own Fourier transforms, so a product's frequencies end where z does.

        Reference: Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule", SIAM Review 56.
        """
        edge = self._edge(min(2.5 * fineness**1.5, 8.0))
        nodes = np.linspace(-edge, edge, math.ceil(fineness * edge**2 / math.pi) + 1)
        return nodes, np.full(len(nodes), nodes[1] - nodes[0])


@kernel
def _slopes(z: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """phi_k' = sqrt(k) phi_(k-1) - z phi_k / 2, in the layout of `_recurrence`."""
    for k in range(values.shape[0]):
        root, before, current, row = math.sqrt(k), values[k - 1], values[k], slopes[k]
        for n in range(z.size):
            row[n] = root * before[n] - z[n] / 2 * current[n]


@kernel
def _recurrence(z: np.ndarray, values: np.ndarray, log_scale: np.ndarray) -> None:
    """sqrt(k) phi_k = z phi_(k-1) - sqrt(k - 1) phi_(k-2), as (K, n) so that the points are vectorised.

    Near the origin the values are phi itself. Further out they start from 1 in place of the
    Gaussian factor, which goes to the log scale, and are scaled back whenever they pass 1e10.
    """
    any_far = False
    for n in range(z.size):
        log_first = LOG_PEAK - z[n] * z[n] / 4
        if abs(z[n]) > _NEAR:
            values[0, n], log_scale[n], any_far = 1.0, log_first, True
        else:
            values[0, n] = math.exp(log_first)
    for k in range(1, values.shape[0]):
        up, down = 1 / math.sqrt(k), math.sqrt((k - 1) / k)
        before, current, row = values[k - 2 if k > 1 else 0], values[k - 1], values[k]
        for n in range(z.size):
            row[n] = up * z[n] * current[n] - down * before[n]
        for n in range(z.size if any_far else 0):
            largest = abs(row[n])
            if largest > 1e10:
                for j in range(k + 1):
                    values[j, n] /= largest
                log_scale[n] += math.log(largest)
