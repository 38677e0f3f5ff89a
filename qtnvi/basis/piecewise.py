"""Any basis as polynomials on cells, in which integrals and inverse CDFs have closed forms.

Each cell interpolates at its Gauss-Legendre nodes. The composite rule on those nodes is exact to degree
2 ORDER - 1, and so for the product of any two interpolants.

Reference: Trefethen (2013), "Approximation Theory and Approximation Practice", chapter 19.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import roots_legendre

from qtnvi.basis.base import Basis
from qtnvi.basis.hermite import Hermite
from qtnvi.basis.narrowed import Narrowed
from qtnvi.errors import InputError
from qtnvi.imports import torch
from qtnvi.kernels import kernel
from qtnvi.resources import require_memory

ORDER = 10
"""Nodes in a cell, and so coefficients of a polynomial."""

NODES, WEIGHTS = roots_legendre(ORDER)
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
"""Turns values at a cell's nodes into the coefficients of 1, t, t^2, ... on -1 <= t <= 1."""

_ACCURACY, _BETWEEN = 1e-9, np.array([-0.93, 0.0, 0.93])
"""Of a table, and the places in each cell at which that is checked."""
_MOST_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Piecewise(Basis):
    """Functions that are polynomials on each of many cells, and zero outside `edges`."""

    edges: np.ndarray
    """Of every cell, or only the two ends if the cells are equal."""
    at_nodes: np.ndarray
    """The functions at each cell's Gauss nodes: (cells, ORDER, K)."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.at_nodes.shape[-1])

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def breaks(self) -> np.ndarray:
        """Every cell's edges: (cells + 1,)."""
        return np.linspace(*self.interval, len(self.at_nodes) + 1) if len(self.edges) == 2 else self.edges

    @cached_property
    def nodes(self) -> np.ndarray:
        """Every cell's nodes: (cells, ORDER)."""
        return nodes_of(self.breaks)

    @cached_property
    def weighted(self) -> np.ndarray:
        """The functions at the nodes times the root of the weights, so that products integrate by summing."""
        return self.at_nodes * np.sqrt(weights_of(self.breaks))[:, :, None]

    @cached_property
    def powers(self) -> np.ndarray:
        """Each cell's polynomial coefficients: (cells, ORDER, K)."""
        return TO_POWERS @ self.at_nodes

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        return self.nodes.ravel(), weights_of(self.breaks).ravel()

    def at(self, position: np.ndarray) -> np.ndarray:
        """Return z for positions that are counted in cells."""
        if len(self.edges) == 2:
            return self.edges[0] + (self.edges[1] - self.edges[0]) / len(self.at_nodes) * position
        return np.interp(position, np.arange(len(self.edges)), self.edges)

    def values(self, z: torch.Tensor) -> torch.Tensor:
        (low, high), breaks, powers = self.interval, torch.tensor(self.breaks), torch.from_numpy(self.powers)
        cell = torch.bucketize(z.detach().contiguous(), breaks[1:-1], right=True)
        t = (2 * (z.clamp(low, high) - breaks[cell]) / breaks.diff()[cell] - 1)[..., None]
        total = powers[cell, -1]
        for degree in reversed(range(ORDER - 1)):
            total = total * t + powers[cell, degree]
        return total * ((low <= z) & (z <= high))[..., None]

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        z, tables = np.array(z, dtype=float), np.zeros((2, len(z), self.size))
        _horner(z, np.searchsorted(self.breaks[1:-1], z, side="right"), np.array(self.breaks), self.powers, tables)
        return list(tables[: 1 + derivatives]), np.zeros(len(z))


@kernel
def _horner(z: np.ndarray, cells: np.ndarray, breaks: np.ndarray, powers: np.ndarray, tables: np.ndarray) -> None:
    """Fill `tables` (2, n, K), which starts as zeros, with the functions and their slopes."""
    for n in range(z.size):
        if breaks[0] <= z[n] <= breaks[-1]:
            cell = cells[n]
            rate = 2 / (breaks[cell + 1] - breaks[cell])
            t, values, slopes = (z[n] - breaks[cell]) * rate - 1, tables[0, n], tables[1, n]
            for degree in range(ORDER - 1, -1, -1):
                for k in range(values.size):
                    slopes[k] = slopes[k] * t + values[k] * rate
                    values[k] = values[k] * t + powers[cell, degree, k]


def nodes_of(breaks: np.ndarray, within: np.ndarray = NODES) -> np.ndarray:
    """Return the Gauss nodes of each cell, or other places from -1 to 1 across it: (cells, ORDER)."""
    return breaks[:-1, None] + np.diff(breaks)[:, None] * (within + 1) / 2


def weights_of(breaks: np.ndarray) -> np.ndarray:
    """Return the weights of those nodes."""
    return np.diff(breaks)[:, None] * WEIGHTS / 2


_TABLES: dict[int, Piecewise] = {}


def piecewise(basis: Basis) -> Piecewise:
    """Return `basis` on enough cells to match it to 1e-9, having checked that it is orthonormal."""
    if isinstance(basis, Piecewise):
        return basis
    if isinstance(basis, Narrowed):
        wide = piecewise(basis.base)
        table = wide.at_nodes.reshape(-1, wide.size) @ basis.combinations
        return Piecewise(wide.edges, table.reshape(-1, ORDER, basis.size))
    if type(basis) is Hermite:
        return _hermite_table(basis.size)
    if id(basis) not in _TABLES:  # by identity, since a user's basis need not be hashable
        _TABLES[id(basis)] = _tabulate(basis)
        weakref.finalize(basis, _TABLES.pop, id(basis), None)
    return _TABLES[id(basis)]


def gram_defect(table: Piecewise) -> float:
    """Return the largest entry of |∫ phi_j phi_k - delta_jk|."""
    flat = table.weighted.reshape(-1, table.size)
    return float(np.abs(flat.T @ flat - np.eye(table.size)).max())


@lru_cache(maxsize=64)
def _hermite_table(size: int) -> Piecewise:
    return _tabulate(Hermite(size))


def _tabulate(basis: Basis) -> Piecewise:
    low, high = basis.interval
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the interval of {basis!r} must be finite and not empty, found {(low, high)}")
    cells = basis.size + 8
    while True:
        numbers = max(cells, 2 * basis.size) * ORDER * basis.size
        require_memory(64 * numbers, f"a table of {basis.size} basis functions", "lower the basis size")
        nodes = nodes_of(np.linspace(low, high, cells + 1))
        at_nodes = basis.table(nodes)
        if at_nodes.shape != (*nodes.shape, basis.size):
            wanted = (*nodes.shape, basis.size)
            raise InputError(f"{basis!r} must give values of shape {wanted}, found {at_nodes.shape}")
        result = Piecewise(np.array([low, high], dtype=float), at_nodes)
        interpolated = np.vander(_BETWEEN, ORDER, increasing=True) @ result.powers
        error = np.abs(interpolated - basis.table(nodes_of(result.breaks, _BETWEEN))).max()
        if error < _ACCURACY * np.abs(at_nodes).max() or cells > _MOST_CELLS:
            break
        cells += cells // 4
    defect = gram_defect(result)
    if not defect < 1e-6:
        raise InputError(f"{basis!r} is not orthonormal on its interval: the Gram matrix is off by {defect:.2g}")
    return result
