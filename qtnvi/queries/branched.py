"""Queries of a weighted sum of branches. Each branch answers for itself, so a sum is as exact as they are.

A marginal is the sum of their marginals. A conditional is the sum of their conditionals, each weighted again by its
density at the given values. Gaussian branches have closed forms for those, and quadrature for the rest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import eval_hermitenorm, gammaln, logsumexp, ndtr, ndtri, softmax

from qtnvi.coordinates import Affine, Coordinates
from qtnvi.density.branches import Branches, join_branches
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.tails import Tails
from qtnvi.numerics.mixture import factor_of
from qtnvi.queries.base import Derived, Queries, Sides, opened_sides
from qtnvi.queries.mixed import MixedQueries
from qtnvi.queries.separable import Line, SeparableQueries
from qtnvi.queries.uncertain import UncertainFloat


class Settings(NamedTuple):
    negligible: float = 1e-9  # a branch that the given values leave with less weight is left out
    draws: int = 32  # from a branch's conditional, which give its density at the given values
    nodes: tuple[float, int] = (9.0, 289)  # sds each way, and how many, of the trapezoid rule for a Gaussian
    orders: int = 40  # of Mehler's series
    halvings: int = 60  # of the interval that holds a quantile


SETTINGS = Settings()


class BranchQueries(MixedQueries):
    """For branches behind maps that treat each variable alone. Their quantiles are from Sobol points."""

    def __init__(
        self, state: Branches, coordinates: Coordinates, queries_for: Callable[[State, Coordinates], Queries]
    ) -> None:
        super().__init__(state, coordinates)
        self._branches, self._weights, self._queries_for = state, np.exp(state.log_weights), queries_for

    def mean(self) -> np.ndarray:
        return self._weights @ self._means

    def variance(self) -> np.ndarray:
        return self._weights @ ([each.variance() for each in self._own] + (self._means - self.mean()) ** 2)

    def covariance(self) -> np.ndarray:
        offsets = self._means - self.mean()
        within = sum(weight * each.covariance() for weight, each in zip(self._weights, self._own, strict=True))
        return within + (offsets.T * self._weights) @ offsets

    def moment_errors(self) -> np.ndarray:
        return np.linalg.norm(
            [w * each.moment_errors() for w, each in zip(self._weights, self._own, strict=True)], axis=0
        )

    def probability(self, sides: Sides) -> UncertainFloat:
        parts = [each.probability(sides) for each in self._own]
        return UncertainFloat(self._weights @ parts, math.hypot(*self._weights * [part.error for part in parts]))

    def marginal(self, kept: Sequence[int]) -> Derived:
        return self._join(self._branches.log_weights, [each.marginal(kept) for each in self._own], kept)

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        """A branch's density at the values is its joint one over its conditional one, at any point of that."""
        logs, parts, rng = [], [], np.random.default_rng(0)
        for (weight, state, maps), queries in zip(self._branches, self._own, strict=True):
            part = queries.conditional(fixed, values, kept)
            if part is not None:
                x = np.empty((1 if part.error is None else SETTINGS.draws**2, state.dim))
                x[:, fixed], x[:, kept] = values, part.coordinates.to_user(draw(part.state, len(x), rng))
                joint = log_density_behind(state, self._outer.then(*maps.maps), x)
                ratios = joint - log_density_behind(part.state, part.coordinates, x[:, kept])
                logs.append(weight + logsumexp(np.fmax(ratios, -np.inf), b=1 / len(x)))
                parts.append(part)
        return self._join(np.array(logs), parts, kept) if np.isfinite(logs).any() else None

    def _join(self, log_weights: np.ndarray, parts: Sequence[Derived], kept: Sequence[int]) -> Derived:
        """The KL of a sum is at most the weighted sum of the KLs."""
        outer, shares = self._outer.select(kept), softmax(log_weights)
        held = [(share, part) for share, part in zip(shares, parts, strict=True) if share > SETTINGS.negligible]
        pairs = [(part.state, part.coordinates.after(outer)) for _, part in held]
        found = Derived(*join_branches(np.log([share for share, _ in held]), pairs, outer))
        errors = [share * part.error for share, part in held if part.error is not None]
        return replace(found, error=float(sum(errors)), method="a branch at a time") if errors else found

    def _line_marginal(self, d: int) -> Derived:
        return self._approximate_marginal([d])

    @cached_property
    def _own(self) -> list[Queries]:
        return [self._queries_for(state, self._outer.then(*maps.maps)) for _, state, maps in self._branches]

    @cached_property
    def _means(self) -> np.ndarray:
        return np.array([each.mean() for each in self._own])


class GaussianBranchQueries(SeparableQueries):
    """Each variable's marginal is a mixture of normals behind its own maps, so it is summed up as a wire's is."""

    def __init__(self, general: BranchQueries, state: Branches, coordinates: Coordinates) -> None:
        super().__init__(state, Coordinates(coordinates.maps[:-1]))
        assert state.mixture is not None
        self._general, self._frames, self._weights = general, state.mixture.frames, np.exp(state.log_weights)
        self._centres = np.array([frame.inverse(np.zeros((1, state.dim)))[0][0] for frame in self._frames])
        self._sds = np.array(
            [f.scale if isinstance(f, Affine) else np.linalg.norm(f.factor, axis=1) for f in self._frames]
        )
        self._nodes = np.linspace(-SETTINGS.nodes[0], SETTINGS.nodes[0], SETTINGS.nodes[1])
        self._masses = softmax(-(self._nodes**2) / 2)

    @cached_property
    def lines(self) -> list[Line]:
        found, masses = [], np.outer(self._weights, self._masses).ravel()
        for d in range(self._state.dim):
            x = self._values(d).ravel()
            order = np.argsort(x, kind="stable")
            limits, shares = Tails.of(x[None, order], masses[None, order])
            found.append(Line(x, masses, Tails(limits[:, 0], shares[:, 0])))
        return found

    def covariance(self) -> np.ndarray:
        """By Mehler's formula: E f(a) g(b) = sum_n f_n g_n r^n, for the Hermite coefficients and the correlation r."""
        orders = np.arange(SETTINGS.orders)[:, None]
        table = eval_hermitenorm(orders, self._nodes) * np.exp(-gammaln(orders + 1) / 2) * self._masses
        series = np.array([(line.counted_values - line.mean).reshape(len(self._frames), -1) for line in self.lines])
        total = np.zeros((self._state.dim, self._state.dim))
        for k, frame in enumerate(self._frames):
            rows, own = factor_of(frame) / self._sds[k, :, None], np.zeros(total.shape)
            correlations = rows @ rows.T
            for coefficients in (table @ series[:, k].T)[::-1]:
                own = own * correlations + np.outer(coefficients, coefficients)
            total += self._weights[k] * own
        np.fill_diagonal(total, self.variance())
        return total

    def probability(self, sides: Sides) -> UncertainFloat:
        if len(sides) > 1:
            own = self.marginal(list(sides))
            return MixedQueries(own.state, own.coordinates).probability(dict(enumerate(sides.values())))
        ((d, ends),) = opened_sides(sides, self._coordinates, self._state.dim).items()
        low, high = (ends[:, None] - self._centres[:, d]) / self._sds[:, d]
        mass = self._weights @ np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return UncertainFloat(mass, mass * len(low) * np.finfo(float).eps)

    def marginal(self, kept: Sequence[int]) -> Derived:
        return self._general.marginal(kept)

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        return self._general.conditional(fixed, values, kept)

    def _values(self, d: int) -> np.ndarray:
        u = self._centres[:, [d]] + self._sds[:, [d]] * self._nodes
        return self._coordinates.select([d]).to_user(u.reshape(-1, 1)).reshape(u.shape)

    def _quantiles(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        """Bisect between the branches' own, on the tail that is nearer."""
        found = []
        for level, centres, sds in zip(levels, self._centres.T, self._sds.T, strict=True):
            own, sign = centres + ndtri(level)[:, None] * sds, np.where(level < 0.5, 1.0, -1.0)
            low, high, tail = own.min(1), own.max(1), np.minimum(level, 1 - level)
            for _ in range(SETTINGS.halvings):
                middle = (low + high) / 2
                is_short = sign * (ndtr(sign[:, None] * (middle[:, None] - centres) / sds) @ self._weights - tail) < 0
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
            found.append(high)
        return self._coordinates.to_user(np.column_stack(found))
