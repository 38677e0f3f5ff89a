"""Queries when each wire carries one variable. These are all exact, by quadrature on the wires' cells."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.basis.piecewise import nodes_of, piecewise, weights_of
from qtnvi.density.inversion import quantiles
from qtnvi.density.moments import operator, pair_expectations, product_expectations, wire_densities, wire_masses
from qtnvi.density.tails import Tails
from qtnvi.queries.base import Derived, Queries, Sides, opened_sides
from qtnvi.queries.uncertain import UncertainArray, UncertainFloat
from qtnvi.resources import chunks


class Settings(NamedTuple):
    starts: int = 257  # places for an interval's start, among which the best of several minima is told apart
    passes: int = 4  # each around the best start of the last, after which a width changes only by rounding


SETTINGS = Settings()


class Line(NamedTuple):
    """One variable, at its wire's quadrature nodes."""

    values: np.ndarray
    masses: np.ndarray
    tails: Tails

    @property
    def counted_values(self) -> np.ndarray:
        """The values as moments count them."""
        return self.values.clip(*self.tails.limits)

    @property
    def mean(self) -> float:
        return float(self.masses @ self.counted_values)

    @property
    def variance(self) -> float:
        return float(self.masses @ (self.counted_values - self.mean) ** 2)


class SeparableQueries(Queries):
    @cached_property
    def lines(self) -> list[Line]:
        """Wires with as many nodes go through the maps together."""
        bases, densities = self._state.bases, wire_densities(self._state)
        nodes = [piecewise(basis).nodes.ravel() for basis in bases]
        by_length, found = defaultdict(list), dict[int, Line]()
        for d, z in enumerate(nodes):
            by_length[len(z)].append(d)
        for length, alike in by_length.items():
            for group in (alike[part] for part in chunks(len(alike), 8 * length)):
                x = self._coordinates.select(group).to_user(np.column_stack([nodes[d] for d in group])).T.copy()
                masses = np.array([wire_masses(bases[d], densities[d]) for d in group])
                masses /= masses.sum(1, keepdims=True)
                limits, shares = Tails.of(x, masses)
                found |= {d: Line(x[k], masses[k], Tails(limits[:, k], shares[:, k])) for k, d in enumerate(group)}
        return [found[d] for d in range(len(bases))]

    def mean(self) -> np.ndarray:
        return np.array([line.mean for line in self.lines])

    def variance(self) -> np.ndarray:
        return np.array([line.variance for line in self.lines])

    def covariance(self) -> np.ndarray:
        """The operators are centred first, so a large mean costs no digits."""
        pairs = zip(self._state.bases, self.lines, strict=True)
        operators = [operator(basis, line.counted_values - line.mean) for basis, line in pairs]
        return pair_expectations(self._state, operators) + np.diag(self.variance())

    def far_shares(self) -> np.ndarray:
        return np.column_stack([line.tails.far_shares for line in self.lines])

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self._quantiles([probabilities] * self._state.dim)

    def hdi(self, mass: float) -> UncertainArray:
        """Return the [Q(p), Q(p + mass)] of least width, for each variable's quantile function Q."""
        dim, count = self._state.dim, SETTINGS.starts
        low, high, columns = np.zeros(dim), np.full(dim, 1 - mass), np.arange(dim)
        for _ in range(SETTINGS.passes):
            starts = np.linspace(low, high, count)
            ends = self._quantiles(list(np.vstack([starts, np.minimum(starts + mass, 1.0)]).T)).reshape(2, count, -1)
            with np.errstate(over="ignore", invalid="ignore"):
                best = np.nan_to_num(ends[1] - ends[0], nan=np.inf).argmin(0)
            low, high = starts[np.maximum(best - 1, 0), columns], starts[np.minimum(best + 1, count - 1), columns]
        return UncertainArray(ends[:, best, columns])

    def probability(self, sides: Sides) -> UncertainFloat:
        """A box is a product of projectors, P_d = ∫ phi phi^T over its side, so it is one contraction.

        G━━G━━G━━G━┓
        P  │  P  │ ┃      Its error is only rounding.
        G━━G━━G━━G━┛
        """
        on_wires = opened_sides(sides, self._coordinates, self._state.dim)
        projectors = {d: projector(self._state.bases[d], *side)[None] for d, side in on_wires.items()}
        mass = product_expectations(self._state, projectors.get).real.item()
        largest = np.prod([np.linalg.norm(each[0], 2) for each in projectors.values()])
        rounding = np.finfo(float).eps * sum(self._state.bases[d].size for d in sides) * largest
        return UncertainFloat(np.clip(mass, 0.0, 1.0), float(rounding))

    def marginal(self, kept: Sequence[int]) -> Derived:
        return Derived(self._state.marginal(kept), self._coordinates.select(kept))

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        z = self._coordinates.select(fixed).to_wires(values[None])[0]
        return self._given_wires(fixed, z, self._coordinates.select(kept))

    def _quantiles(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Each variable has levels (P,) of its own: -> (P, D)."""
        wires = zip(self._state.bases, wire_densities(self._state), levels, strict=True)
        return self._coordinates.to_user(np.column_stack([quantiles(*wire) for wire in wires]))


def projector(basis: Basis, low: float, high: float) -> np.ndarray:
    """The cells go on past the basis's interval, where a tail's tiny mass may be all that is asked for."""
    breaks = piecewise(basis).breaks
    beyond = np.linspace(0, breaks[-1] - breaks[0], 2 * len(breaks))
    edges = np.unique(np.concatenate([breaks[0] - beyond, breaks, breaks[-1] + beyond]).clip(low, high))
    if len(edges) == 1:
        return np.zeros((basis.size, basis.size))
    table = basis.table(nodes_of(edges).ravel())
    return (table.T * weights_of(edges).ravel()) @ table
