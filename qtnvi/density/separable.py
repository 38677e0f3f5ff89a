"""Queries in the user's coordinates when each wire carries one variable. These are all exact."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from qtnvi.basis.piecewise import piecewise
from qtnvi.coordinates import Coordinates
from qtnvi.density.inversion import quantiles
from qtnvi.density.moments import operator, pair_expectations, wire_densities, wire_masses
from qtnvi.density.state import State


def mean(state: State, coordinates: Coordinates) -> np.ndarray:
    """Return E x."""
    return np.array([masses @ x for x, masses in wire_distributions(state, coordinates)])


def variance(state: State, coordinates: Coordinates) -> np.ndarray:
    """Return the variance of each variable."""
    return np.array([masses @ (x - masses @ x) ** 2 for x, masses in wire_distributions(state, coordinates)])


def covariance(state: State, coordinates: Coordinates) -> np.ndarray:
    """Return the covariance. The operators are centred first, so a large mean costs no digits."""
    operators, variances = [], []
    for basis, (x, masses) in zip(state.bases, wire_distributions(state, coordinates), strict=True):
        centred = x - masses @ x
        operators.append(operator(basis, centred))
        variances.append(masses @ centred**2)
    return pair_expectations(state, operators) + np.diag(variances)


def quantile(state: State, coordinates: Coordinates, probabilities: np.ndarray) -> np.ndarray:
    """Return each variable's quantiles: (P,) -> (P, D)."""
    columns = [
        quantiles(basis, rho, probabilities) for basis, rho in zip(state.bases, wire_densities(state), strict=True)
    ]
    return coordinates.to_user(np.column_stack(columns))


def wire_distributions(state: State, coordinates: Coordinates) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each variable's values at its wire's quadrature nodes, and the probability of each."""
    nodes = [piecewise(basis).nodes.ravel() for basis in state.bases]
    by_length = defaultdict(list)
    for d, z in enumerate(nodes):
        by_length[len(z)].append(d)
    for group in by_length.values():
        x = coordinates.select(group).to_user(np.column_stack([nodes[d] for d in group]))
        for d, column in zip(group, x.T, strict=True):
            nodes[d] = column
    for x, basis, rho in zip(nodes, state.bases, wire_densities(state), strict=True):
        masses = wire_masses(basis, rho)
        yield x, masses / masses.sum()
