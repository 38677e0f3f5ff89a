"""Monomials of the earlier variables, with their derivatives. Points are on the last axis of every array."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qtnvi.kernels import kernel

_MANY, _MOST_BLOCKS = 600, 10


class Monomials:
    """The constant, and for each degree k all products of k of the first `parents[k - 1]` variables.

    Each is an earlier one times one variable, so values and derivatives take one pass (Horner's scheme). They ascend
    by their last variable, so those that a wire may use come first.
    """

    def __init__(self, dim: int, parents: Sequence[int]) -> None:
        choose = itertools.combinations_with_replacement
        products = (term[::-1] for degree, count in enumerate(parents, 1) for term in choose(range(count), degree))
        self.terms = sorted([(), *products])
        rows = {term: row for row, term in enumerate(self.terms)}
        self._rest = np.array([rows[term[1:]] for term in self.terms])
        self._last = np.array([term[0] if term else -1 for term in self.terms])
        self.allowed = self._last[:, None] < np.arange(dim)
        """Which wires may use each: (F, D)."""
        self.dtype = np.float32 if len(self.terms) > _MANY else np.float64
        """Of all that it returns. Many are the fit's whole cost, and leave an error far above single precision's."""
        starts = np.linspace(0, len(self.terms), 1 + min(len(self.terms) // _MANY + 1, _MOST_BLOCKS)).astype(int)
        self._blocks = [(slice(a, b), slice(self._last[a] + 1, None)) for a, b in itertools.pairwise(starts)]
        """Runs of rows, with the wires that may use any of them. Two thirds of a table are zero."""

    def __len__(self) -> int:
        return len(self.terms)

    def table(self) -> np.ndarray:
        """Return the terms as `Triangular` holds them."""
        degree = max(*map(len, self.terms), 1)
        return np.array([term + (-1,) * (degree - len(term)) for term in self.terms], dtype=float)

    def values(self, t: np.ndarray) -> np.ndarray:
        """(D, n) -> (F, n)."""
        values = np.empty((len(self), t.shape[1]), self.dtype)
        values[0] = 1.0
        _values(self._cast(t), self._rest, self._last, values)
        return values

    def along(self, t: np.ndarray, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return each one's derivative in a direction (D, n): (F, n)."""
        slopes = np.empty_like(values)
        slopes[0] = 0.0
        _along(self._cast(t), values, self._cast(direction), self._rest, self._last, slopes)
        return slopes

    def polynomials(self, table: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return each wire's polynomial (D, n), from its coefficients (F, D)."""
        total = np.zeros((table.shape[1], values.shape[1]))
        for rows, wires in self._blocks:
            total[wires] += table[rows, wires].T @ values[rows]
        return total

    def gradient(self, t: np.ndarray, values: np.ndarray, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient (D, n) of the sum of the wires' polynomials under weights (D, n)."""
        weights, spread = self._cast(weights), np.empty_like(values)
        for rows, wires in self._blocks:
            np.matmul(table[rows, wires], weights[wires], out=spread[rows])
        gradient = np.zeros(t.shape, self.dtype)
        _gradient(self._cast(t), values, spread, self._rest, self._last, gradient)
        return gradient

    def subtract_products(self, total: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        """Take the sum over the points of values (F, n) times weights (D, n) from a table, where it may be used."""
        weights = self._cast(weights)
        for rows, wires in self._blocks:
            total[rows, wires] -= values[rows] @ weights[wires].T

    def _cast(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array, self.dtype)


def coefficients_of(dim: int, degree: int, parents: int) -> int:
    """Return how many coefficients the monomials of one degree have, over all wires."""
    return sum(math.comb(min(d, parents) + degree - 1, degree) for d in range(1, dim))


@kernel
def _values(t: np.ndarray, rest: np.ndarray, last: np.ndarray, values: np.ndarray) -> None:
    for row in range(1, len(rest)):
        result, lower, factor = values[row], values[rest[row]], t[last[row]]
        for n in range(len(result)):
            result[n] = lower[n] * factor[n]


@kernel
def _along(
    t: np.ndarray, values: np.ndarray, direction: np.ndarray, rest: np.ndarray, last: np.ndarray, slopes: np.ndarray
) -> None:
    for row in range(1, len(rest)):
        result, lower, lower_slope = slopes[row], values[rest[row]], slopes[rest[row]]
        factor, factor_slope = t[last[row]], direction[last[row]]
        for n in range(len(result)):
            result[n] = lower_slope[n] * factor[n] + lower[n] * factor_slope[n]


@kernel
def _gradient(
    t: np.ndarray, values: np.ndarray, weights: np.ndarray, rest: np.ndarray, last: np.ndarray, gradient: np.ndarray
) -> None:
    for row in range(len(rest) - 1, 0, -1):
        weight, lower, lower_weight = weights[row], values[rest[row]], weights[rest[row]]
        factor, total = t[last[row]], gradient[last[row]]
        for n in range(len(weight)):
            total[n] += weight[n] * lower[n]
        for n in range(len(weight)):
            lower_weight[n] += weight[n] * factor[n]
