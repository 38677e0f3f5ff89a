"""Each variable's quadrature grid, in the coordinates in which the target is asked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.training.frames import Frames


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes for one variable, and its basis on them."""

    places: np.ndarray
    """The nodes, from 0 to 1 across the basis's reach."""
    nodes: np.ndarray
    log_weights: np.ndarray
    """Of the quadrature rule in the variable itself."""
    functions: np.ndarray
    """The basis at the nodes times the root of the weights, with exactly orthonormal columns: (nodes, K)."""


def grids_for(frames: Frames, bases: Sequence[Basis], fineness: float) -> list[Grid]:
    """Lay each basis's own rule out through its variable's frame."""
    rules: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    grids = []
    for d, basis in enumerate(bases):
        if id(basis) not in rules:
            rules[id(basis)] = _rule(basis, fineness)
        places, weights, functions = rules[id(basis)]
        nodes, slopes = frames.at(places, d)
        grids.append(Grid(places, nodes, np.log(weights * slopes), functions))
    return grids


def _rule(basis: Basis, fineness: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (near, far), (z, weights) = basis.reach, basis.quadrature(fineness)
    # The nearest orthonormal table, so that what a projection loses is the function's fault and not the rule's.
    left, _, right = np.linalg.svd(basis.table(z) * np.sqrt(weights)[:, None], full_matrices=False)
    return (z - near) / (far - near), weights / (far - near), left @ right
