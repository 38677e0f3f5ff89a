"""Probabilities of boxes and shortest intervals, when each wire carries one variable. These are exact.

A box is a product of projectors, P_d = ∫ phi phi^T over its side, so its probability is one contraction:

    G━━G━━G━━G━┓
    P  │  P  │ ┃
    G━━G━━G━━G━┛
"""

from typing import NamedTuple

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.piecewise import nodes_of, piecewise, weights_of
from qtnvi.coordinates import Coordinates
from qtnvi.density.fourier import lifted
from qtnvi.density.inversion import quantiles
from qtnvi.density.moments import wire_densities
from qtnvi.density.state import State
from qtnvi.network.sites import Site


class Settings(NamedTuple):
    first_grid: int = 513  # places for an interval's start, among which the best of several minima is told apart
    finer_grid: int = 17  # each of these is 8 times finer than the last
    refinements: int = 6  # after which a width changes only by rounding


SETTINGS = Settings()


def box_probability(state: State, sides: dict[int, np.ndarray]) -> tuple[float, float]:
    """Return the mass with each of some wires between its (low, high), and about how much rounding that has."""
    projectors = {d: _projector(state.bases[d], *side) for d, side in sides.items()}
    below: dict[Site, np.ndarray] = {}
    for site in reversed(state.sites):
        operators = {axis: below.pop(child) for axis, child in enumerate(site.children, 2) if child in below}
        if site.variable in projectors:
            operators[1] = projectors[site.variable][None]
        if operators:
            below[site] = lifted(site.array, operators)
    largest = np.prod([np.linalg.norm(projector, 2) for projector in projectors.values()])
    rounding = np.finfo(float).eps * sum(len(projector) for projector in projectors.values()) * largest
    return float(np.clip(below[state.sites[0]].real.item(), 0.0, 1.0)), float(rounding)


def shortest_intervals(state: State, coordinates: Coordinates, mass: float) -> np.ndarray:
    """Return the [Q(p), Q(p + mass)] of least width, for each variable's quantile function Q: (2, D)."""
    densities, columns = wire_densities(state), np.arange(state.dim)
    low, high = np.zeros(state.dim), np.full(state.dim, 1 - mass)
    for count in SETTINGS.first_grid, *[SETTINGS.finer_grid] * SETTINGS.refinements:
        starts = np.linspace(low, high, count)
        levels = np.vstack([starts, np.minimum(starts + mass, 1.0)])
        z = [quantiles(*wire) for wire in zip(state.bases, densities, levels.T, strict=True)]
        ends = coordinates.to_user(np.column_stack(z)).reshape(2, count, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            best = np.nan_to_num(ends[1] - ends[0], nan=np.inf).argmin(0)
        low, high = starts[np.maximum(best - 1, 0), columns], starts[np.minimum(best + 1, count - 1), columns]
    return ends[:, best, columns]


def _projector(basis: Basis, low: float, high: float) -> np.ndarray:
    """The cells go on past the basis's interval, where a tail's tiny mass may be all that is asked for."""
    breaks = piecewise(basis).breaks
    beyond = np.linspace(0, breaks[-1] - breaks[0], 2 * len(breaks))
    edges = np.unique(np.concatenate([breaks[0] - beyond, breaks, breaks[-1] + beyond]).clip(low, high))
    if len(edges) == 1:
        return np.zeros((basis.size, basis.size))
    table = basis.table(nodes_of(edges).ravel())
    return (table.T * weights_of(edges).ravel()) @ table
