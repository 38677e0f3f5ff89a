"""Inverse CDFs of one wire's density, from the polynomials on its basis's cells.

Inverse transform sampling: z = F^-1(u) for a uniform u. Bisection finds the cell, and Newton's method,
kept inside a bracket, finds the point in it. A mixture is drawn by composition: first a component, then z.

Reference: Devroye (1986), "Non-Uniform Random Variate Generation", chapter 2.
"""

import math
from dataclasses import dataclass

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.piecewise import ORDER, Piecewise, piecewise
from qtnvi.kernels import inner_kernel, kernel
from qtnvi.resources import chunks, require_memory

_TERMS = 2 * ORDER - 1
_FAST = {"reassoc", "contract", "arcp", "nsz"}


@dataclass(frozen=True)
class Inverter:
    """What is needed to draw from (a . phi(z))^2 for any real vector a."""

    table: Piecewise
    powers: np.ndarray
    """Each cell's polynomial coefficients: (cells, ORDER, K)."""
    cumulative: np.ndarray
    """∫ phi_j phi_k up to each cell's edge, as a packed triangle with the off-diagonal doubled."""

    @classmethod
    def of(cls, basis: Basis) -> "Inverter":
        table = piecewise(basis)
        cells, size = len(table.at_nodes), table.size
        require_memory(4 * (cells + 16) * size**2, f"drawing from {size} basis functions", "lower the basis size")
        rows, columns = np.tril_indices(size)
        cumulative = np.zeros((cells + 1, len(rows)))
        for part in chunks(cells, size**2):
            grams = (table.weighted[part].transpose(0, 2, 1) @ table.weighted[part])[:, rows, columns]
            cumulative[1:][part] = grams * np.where(rows == columns, 1.0, 2.0)
        np.cumsum(cumulative, axis=0, out=cumulative)
        return cls(table, table.powers, cumulative)


def quantiles(basis: Basis, density_matrix: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of phi(z)^T rho phi(z), for a real symmetric rho."""
    table = piecewise(basis)
    masses = ((table.weighted @ density_matrix) * table.weighted).sum((1, 2))
    below = np.concatenate([[0.0], masses.cumsum()])
    wanted = probabilities * below[-1]
    cells = np.searchsorted(below[1:-1], wanted)
    held, place = np.unique(cells, return_inverse=True)
    products = table.powers[held] @ density_matrix @ table.powers[held].transpose(0, 2, 1)
    degree = np.add.outer(np.arange(ORDER), np.arange(ORDER)).ravel()
    polynomials = [np.bincount(degree, product.ravel()) for product in products]
    shares = (wanted - below[cells]) / np.maximum(masses[cells], 1e-300)
    within = (_solve(polynomials[n], share, np.empty(_TERMS)) for n, share in zip(place, shares, strict=True))
    return table.at(cells + (np.fromiter(within, float) + 1) / 2)


def draw_leg(
    amplitudes: np.ndarray,
    uniforms: np.ndarray,
    powers: np.ndarray,
    cumulative: np.ndarray,
    position: np.ndarray,
    features: np.ndarray,
    rest: np.ndarray,
) -> None:
    """Draw z from sum_j (sum_k A[k, j] phi_k(z))^2, for each point's real A in `amplitudes` (n, K, J).

    The sum over j is a mixture: one uniform picks j, and the other inverts that component's CDF. Given only one
    uniform a point, it inverts the whole sum's, which takes longer but makes z a smooth function of that uniform.
    Fills `position` (z in units of cells), `features` (phi(z)), and `rest` (phi(z) A, normalised).
    """
    scratch = np.empty(amplitudes.shape[2]), np.empty(amplitudes.shape[1]), np.empty(cumulative.shape[1])
    polynomials = np.empty(ORDER), np.empty(_TERMS), np.empty(_TERMS)
    _draw_leg(amplitudes, uniforms, powers, cumulative, position, features, rest, *scratch, *polynomials)


@kernel(fastmath=_FAST)
def _draw_leg(
    amplitudes: np.ndarray,
    uniforms: np.ndarray,
    powers: np.ndarray,
    cumulative: np.ndarray,
    position: np.ndarray,
    features: np.ndarray,
    rest: np.ndarray,
    weights: np.ndarray,
    a: np.ndarray,
    packed: np.ndarray,
    root: np.ndarray,
    square: np.ndarray,
    integral: np.ndarray,
) -> None:
    points, size, count = amplitudes.shape
    for n in range(points):
        matrix = amplitudes[n]
        first, last = 0, count - 1
        if uniforms.shape[1] > 1:
            first = last = _component(matrix, uniforms[n, 0], weights)
        _clear(packed)
        for component in range(first, last + 1):
            entry = 0
            for k in range(size):
                a[k] = matrix[k, component]
                for j in range(k + 1):
                    packed[entry + j] += a[k] * a[j]
                entry += k + 1

        cell, end, below, above = 0, powers.shape[0], 0.0, _dot(packed, cumulative[-1])
        wanted = uniforms[n, -1] * above
        while end - cell > 1:
            middle = (cell + end) // 2
            mass = _dot(packed, cumulative[middle])
            if mass <= wanted:
                cell, below = middle, mass
            else:
                end, above = middle, mass
        _clear(square)
        for component in range(first, last + 1):
            for k in range(size):
                a[k] = matrix[k, component]
            for degree in range(ORDER):
                root[degree] = _dot(a, powers[cell, degree])
            for i in range(ORDER):
                for j in range(ORDER):
                    square[i + j] += root[i] * root[j]
        t = _solve(square, (wanted - below) / (above - below), integral)
        position[n] = cell + (t + 1) / 2

        phi, after = features[n], rest[n]
        _clear(phi)
        for degree in range(ORDER - 1, -1, -1):
            for k in range(size):
                phi[k] = phi[k] * t + powers[cell, degree, k]
        _clear(after)
        for k in range(size):
            for j in range(count):
                after[j] += phi[k] * matrix[k, j]
        shrink = 1 / math.sqrt(_dot(after, after) + 1e-300)
        for j in range(count):
            after[j] *= shrink


@inner_kernel(fastmath=_FAST)
def _component(matrix: np.ndarray, uniform: float, weights: np.ndarray) -> int:
    """Return a column, chosen by its squared length."""
    size, count = matrix.shape
    _clear(weights)
    for k in range(size):
        for j in range(count):
            weights[j] += matrix[k, j] * matrix[k, j]
    total = 0.0
    for j in range(count):
        total += weights[j]
    chosen, left = 0, uniform * total - weights[0]
    while left >= 0 and chosen < count - 1:
        chosen += 1
        left -= weights[chosen]
    return chosen


@inner_kernel(fastmath=_FAST)
def _clear(vector: np.ndarray) -> None:
    for k in range(vector.size):
        vector[k] = 0.0


@inner_kernel(fastmath=_FAST)
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total


@kernel(fastmath=_FAST)
def _solve(density: np.ndarray, share: float, integral: np.ndarray) -> float:
    """Return the t in [-1, 1] below which a polynomial has `share` of its mass, by bracketed Newton steps."""
    even, odd = 0.0, 0.0
    for degree in range(_TERMS):
        integral[degree] = density[degree] / (degree + 1)
        if degree % 2:
            odd += integral[degree]
        else:
            even += integral[degree]
    wanted = odd + (2 * share - 1) * even
    t, low, high = 2 * share - 1, -1.0, 1.0
    for _ in range(60):
        value, slope = 0.0, 0.0
        for degree in range(_TERMS - 1, -1, -1):
            value, slope = value * t + integral[degree], slope * t + density[degree]
        excess = value * t - wanted
        low, high = (low, t) if excess > 0 else (t, high)
        step = excess / (slope if slope > 1e-300 else 1e-300)
        if abs(step) < 1e-7:  # the next error is the square of this
            return t - step
        t = t - step if low < t - step < high else (low + high) / 2
    return t
