"""Hermite functions."""

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import torch

from qtnvi.basis.base import Basis
from qtnvi.errors import check_integer, known_options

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
        return _ScaledHermite.apply(z, self.size)

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        z = np.ascontiguousarray(z, dtype=np.float64)
        values, log_scale = _recurrence(z, self.size)
        return [values.T, _slopes(z, values).T] if derivatives else [values.T], log_scale

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """An even grid converges as fast as Gauss-Hermite, without asking for the target far in the tails.

        The functions are their own Fourier transforms, so a product's frequencies end where z does.

        Reference: Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule", SIAM Review 56.
        """
        edge = self._edge(min(2.5 * fineness**1.5, 8.0))
        nodes = np.linspace(-edge, edge, math.ceil(fineness * edge**2 / math.pi) + 1)
        return nodes, np.full(len(nodes), nodes[1] - nodes[0])


class _ScaledHermite(torch.autograd.Function):
    """The compiled recurrence, differentiable to any order."""

    @staticmethod
    def forward(ctx: Any, z: torch.Tensor, size: int) -> tuple[torch.Tensor, torch.Tensor]:
        table, scales = _recurrence(z.detach().to(torch.float64).contiguous().numpy().reshape(-1), size)
        values = torch.from_numpy(np.ascontiguousarray(table.T).reshape(*z.shape, size))
        log_scale = torch.from_numpy(scales.reshape(z.shape))
        ctx.save_for_backward(z, values)
        ctx.mark_non_differentiable(log_scale)
        return values, log_scale

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor, _: torch.Tensor) -> tuple[torch.Tensor, None]:
        z, values = ctx.saved_tensors
        roots = torch.arange(1, values.shape[-1], dtype=torch.float64).sqrt()
        slopes = torch.nn.functional.pad(roots * values[..., :-1], (1, 0)) - z[..., None] / 2 * values
        return (gradient * slopes).sum(-1), None


@numba.njit(cache=True, nogil=True)
def _slopes(z: np.ndarray, values: np.ndarray) -> np.ndarray:
    """phi_k' = sqrt(k) phi_(k-1) - z phi_k / 2, in the layout of `_recurrence`."""
    slopes = np.empty_like(values)
    for k in range(len(values)):
        root, before, current, row = np.sqrt(k), values[k - 1], values[k], slopes[k]
        for n in range(len(z)):
            row[n] = root * before[n] - z[n] / 2 * current[n]
    return slopes


@numba.njit(cache=True, nogil=True)
def _recurrence(z: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """sqrt(k) phi_k = z phi_(k-1) - sqrt(k - 1) phi_(k-2), as (K, n) so that the points are vectorised.

    Near the origin the values are phi itself. Further out they start from 1 in place of the
    Gaussian factor, which goes to the log scale, and are scaled back whenever they pass 1e10.
    """
    values = np.empty((size, len(z)))
    log_scale = np.zeros(len(z))
    far = np.flatnonzero(np.abs(z) > _NEAR)
    values[0] = np.exp(LOG_PEAK - z * z / 4)
    for n in far:
        values[0, n], log_scale[n] = 1.0, LOG_PEAK - z[n] * z[n] / 4
    for k in range(1, size):
        up, down = 1 / np.sqrt(k), np.sqrt((k - 1) / k)
        before, current, row = values[max(k - 2, 0)], values[k - 1], values[k]
        for m in range(len(z)):
            row[m] = up * z[m] * current[m] - down * before[m]
        for n in far:
            largest = abs(row[n])
            if largest > 1e10:
                for j in range(k + 1):
                    values[j, n] /= largest
                log_scale[n] += np.log(largest)
    return values, log_scale
