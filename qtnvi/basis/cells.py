"""Legendre polynomials on separate cells, as in a discontinuous Galerkin method. They can jump at any edge."""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from qtnvi.basis.piecewise import NODES, Piecewise, nodes_of

DEGREES = 3
"""Polynomials on each cell."""


@dataclass(frozen=True, eq=False)
class Cells(Piecewise):
    inner: tuple[float, float]
    """Its reach. The cells beyond hold the far tails."""

    @classmethod
    def between(cls, edges: np.ndarray, reach: tuple[float, float]) -> "Cells":
        cells = len(edges) - 1
        legendre = np.polynomial.legendre.legvander(NODES, DEGREES - 1) * np.sqrt(2 * np.arange(DEGREES) + 1)
        at_nodes = np.einsum("cd,nk->cndk", np.diag(np.diff(edges) ** -0.5), legendre)
        return cls(edges, at_nodes.reshape(cells, len(NODES), -1), reach)

    @property
    def reach(self) -> tuple[float, float]:
        return self.inner

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """Gauss's rule on each cell, with a node to spare that shows what the polynomials miss."""
        nodes, weights = roots_legendre(int(fineness * DEGREES) + 1)
        return nodes_of(self.breaks, nodes).ravel(), np.outer(np.diff(self.breaks), weights / 2).ravel()
