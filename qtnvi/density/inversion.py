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
from qtnvi.kernels import kernel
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
    polynomials = np.array([np.bincount(degree, product.ravel()) for product in products]).reshape(-1, _TERMS)
    within = (wanted - below[cells]) / np.maximum(masses[cells], 1e-300)
    _solve(polynomials[place], within, np.empty(_TERMS))
    return table.at(cells + (within + 1) / 2)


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
    count, size, components = amplitudes.shape
    cells, t, squares = np.empty(count, np.int64), np.empty(count), np.zeros((count, _TERMS))
    scratch = np.zeros(components), np.empty(size), np.zeros(cumulative.shape[1]), np.empty(ORDER)
    _bisect(amplitudes, uniforms, powers, cumulative, cells, t, squares, *scratch)
    _solve(squares, t, np.empty(_TERMS))
    features[:], rest[:] = 0.0, 0.0
    _collapse(amplitudes, powers, cells, t, position, features, rest)


@kernel(fastmath=_FAST)
def _bisect(
    amplitudes: np.ndarray,
    uniforms: np.ndarray,
    powers: np.ndarray,
    cumulative: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray,
    a: np.ndarray,
    packed: np.ndarray,
    root: np.ndarray,
) -> None:
    """Find each point's cell, the share of the cell's mass below the point, and the density's polynomial there."""
    points, size, count = amplitudes.shape
    for n in range(points):
        first, last = 0, count - 1
        if uniforms.shape[1] > 1:
            total = 0.0
            for j in range(count):
                weights[j] = 0.0
            for k in range(size):
                for j in range(count):
                    weight = amplitudes[n, k, j] * amplitudes[n, k, j]
                    weights[j] += weight
                    total += weight
            left = uniforms[n, 0] * total - weights[0]
            while left >= 0 and first < count - 1:
                first += 1
                left -= weights[first]
            last = first
        for entry in range(packed.size):
            packed[entry] = 0.0
        for component in range(first, last + 1):
            start = 0
            for k in range(size):
                a[k] = amplitudes[n, k, component]
                for j in range(k + 1):
                    packed[start + j] += a[k] * a[j]
                start += k + 1

        cell, end, below, above, wanted = 0, powers.shape[0], 0.0, 0.0, 0.0
        middle = end  # the first pass finds the whole mass
        while middle > cell:
            mass = 0.0
            for entry in range(packed.size):
                mass += packed[entry] * cumulative[middle, entry]
            if middle == end:
                above, wanted = mass, uniforms[n, -1] * mass
            elif mass <= wanted:
                cell, below = middle, mass
            else:
                end, above = middle, mass
            middle = (cell + end) // 2
        cells[n], shares[n] = cell, (wanted - below) / (above - below)

        for component in range(first, last + 1):
            for k in range(size if last > first else 0):
                a[k] = amplitudes[n, k, component]
            for degree in range(root.size):
                total = 0.0
                for k in range(size):
                    total += a[k] * powers[cell, degree, k]
                root[degree] = total
            for i in range(root.size):
                factor = root[i]
                for j in range(ORDER):
                    squares[n, i + j] += factor * root[j]


@kernel(fastmath=_FAST)
def _solve(densities: np.ndarray, shares: np.ndarray, integral: np.ndarray) -> None:
    """Replace each share by the t in [-1, 1] below which its polynomial has that much mass, by bracketed Newton."""
    for n in range(shares.size):
        even, odd = 0.0, 0.0
        for degree in range(_TERMS):
            integral[degree] = densities[n, degree] / (degree + 1)
            if degree & 1:
                odd += integral[degree]
            else:
                even += integral[degree]
        t, low, high = 2 * shares[n] - 1, -1.0, 1.0
        wanted = odd + t * even
        for _ in range(60):
            value, slope = 0.0, 0.0
            for degree in range(_TERMS - 1, -1, -1):
                value, slope = value * t + integral[degree], slope * t + densities[n, degree]
            excess = value * t - wanted
            low, high = (low, t) if excess > 0 else (t, high)
            step = excess / (slope if slope > 1e-300 else 1e-300)
            if -1e-7 < step < 1e-7:  # the next error is the square of this
                t -= step
                break
            t = t - step if low < t - step < high else (low + high) / 2
        shares[n] = t


@kernel(fastmath=_FAST)
def _collapse(
    amplitudes: np.ndarray,
    powers: np.ndarray,
    cells: np.ndarray,
    t: np.ndarray,
    position: np.ndarray,
    features: np.ndarray,
    rest: np.ndarray,
) -> None:
    """Fill the outputs of `draw_leg`, the last two of which start as zeros."""
    points, size, count = amplitudes.shape
    for n in range(points):
        cell, within = cells[n], t[n]
        position[n] = cell + (within + 1) / 2
        for degree in range(powers.shape[1] - 1, -1, -1):
            for k in range(size):
                features[n, k] = features[n, k] * within + powers[cell, degree, k]
        for k in range(size):
            phi = features[n, k]
            for j in range(count):
                rest[n, j] += phi * amplitudes[n, k, j]
        total = 1e-300
        for j in range(count):
            total += rest[n, j] * rest[n, j]
        shrink = 1 / math.sqrt(total)
        for j in range(count):
            rest[n, j] *= shrink
