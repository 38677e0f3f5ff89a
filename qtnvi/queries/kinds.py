"""Summaries of discrete and periodic variables, each from its own marginal as weighted points.

An angle has its circular mean, and the circular sd sqrt(-2 log R) for the length R of its mean vector, both in its own
units. Its quantiles are counted from the place opposite its mean. An interval across the seam ends below its start.

Reference: Mardia and Jupp (2000), "Directional Statistics", chapter 2.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qtnvi.basis.piecewise import piecewise
from qtnvi.coordinates import Coordinates, Levels
from qtnvi.density.moments import operator, pair_expectations, product_expectations, wire_densities
from qtnvi.density.state import State
from qtnvi.density.traced import compact_marginal
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.queries.base import Derived, Queries, Sides
from qtnvi.queries.separable import SeparableQueries, projector
from qtnvi.queries.uncertain import UncertainArray, UncertainFloat

_NODES = 4096
"""Around a circle, for a Fourier wire's quantiles; and the places at which an arc may start."""
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Masses:
    """A discrete variable's ascending values and their probabilities. A quantile is one of the values."""

    values: np.ndarray
    masses: np.ndarray

    @classmethod
    def of_draws(cls, draws: np.ndarray) -> "Masses":
        values, counts = np.unique(draws, return_counts=True)
        return cls(values, counts / len(draws))

    @cached_property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @cached_property
    def variance(self) -> float:
        return float(self.masses @ (self.values - self.mean) ** 2)

    def deviations(self, x: np.ndarray) -> np.ndarray:
        """Return what a covariance is of."""
        return x - self.mean

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.masses.cumsum()[:-1], levels - _ROUNDING)]

    def hdi(self, mass: float) -> np.ndarray:
        """Return the ends, which both count, of the shortest run that has so much or more. Of two, the heavier."""
        below = np.append(0.0, self.masses.cumsum())
        lasts = np.searchsorted(below[1:], below[:-1] + mass * below[-1] - _ROUNDING)
        firsts = np.flatnonzero(lasts < len(self.values))
        lasts = lasts[firsts]
        best = np.lexsort([below[firsts] - below[lasts + 1], self.values[lasts] - self.values[firsts]])[0]
        return self.values[[firsts[best], lasts[best]]]


@dataclass(frozen=True)
class Angles:
    kind: Periodic
    values: np.ndarray
    masses: np.ndarray

    @classmethod
    def of_draws(cls, kind: Periodic, draws: np.ndarray) -> "Angles":
        return cls(kind, draws, np.full(len(draws), 1 / len(draws)))

    @cached_property
    def mean(self) -> float:
        return float(self.kind.wrap(np.angle(self.masses @ np.exp(1j * self._rate * self.values)) / self._rate))

    @cached_property
    def variance(self) -> float:
        shortfall = 2 * self.masses @ np.sin(self._rate * (self.values - self.mean) / 2) ** 2  # 1 - R
        return -2 * math.log1p(-min(shortfall, 1 - 1e-15)) / self._rate**2

    def deviations(self, x: np.ndarray) -> np.ndarray:
        """Return the sines about the mean, which a circular correlation is of, scaled to have that variance."""
        spread = self.masses @ np.sin(self._rate * (self.values - self.mean)) ** 2
        return np.sin(self._rate * (x - self.mean)) * math.sqrt(self.variance / max(spread, 1e-300))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.kind.wrap(self._unrolled_quantile(levels))

    def hdi(self, mass: float) -> np.ndarray:
        """Return the ends of the shortest arc. It is the middle one of those that noise cannot tell from that."""
        starts = np.arange(_NODES) / _NODES
        low, high = self._unrolled_quantile(starts), self._unrolled_quantile(starts + mass)
        width = (high - low).min()
        noise = 0.0 if np.ptp(self.masses) else width / math.sqrt(len(self.masses)) / 4
        gaps = (
            np.flatnonzero(high - low <= width + noise) - (high - low).argmin() + _NODES // 2
        ) % _NODES - _NODES // 2
        best = ((high - low).argmin() + int(np.median(gaps[np.abs(gaps) < _NODES * (1 - mass) / 2]))) % _NODES
        return self.kind.wrap(np.array([low[best], high[best]]))

    @property
    def _rate(self) -> float:
        return 2 * math.pi / self.kind.period

    def _unrolled_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Levels past 1 go round again."""
        return np.interp(levels, *self._ladder)

    @cached_property
    def _ladder(self) -> tuple[np.ndarray, np.ndarray]:
        period = self.kind.period
        offsets = (self.values - self.mean + period / 2) % period - period / 2
        order = np.argsort(offsets)
        below, turns = self.masses[order].cumsum() - self.masses[order] / 2, np.arange(-1, 3)[:, None]
        return (below + turns).ravel(), (self.mean + offsets[order] + period * turns).ravel()


Line = Masses | Angles


def lines_of_draws(draws: np.ndarray, kinds: Sequence[Kind]) -> dict[int, Line]:
    """Return the marginal of each column that has a kind."""
    return {
        d: Angles.of_draws(kind, draws[:, d]) if isinstance(kind, Periodic) else Masses.of_draws(draws[:, d])
        for d, kind in enumerate(kinds)
        if kind is not None
    }


def quantiles_of_draws(draws: np.ndarray, kinds: Sequence[Kind], levels: np.ndarray) -> np.ndarray:
    found = np.quantile(draws, levels, axis=0, method="hazen")
    for d, line in lines_of_draws(draws, kinds).items():
        found[:, d] = line.quantile(levels)
    return found


class KindQueries(Queries):
    """Each variable that has a kind answers from its `lines`, and the others from `_plain`."""

    kinds: tuple[Kind, ...]

    @property
    @abstractmethod
    def lines(self) -> dict[int, Line]: ...

    @property
    @abstractmethod
    def _plain(self) -> tuple[Queries, list[int]]:
        """Queries of some density, and the places in it of the variables on a line."""

    def mean(self) -> np.ndarray:
        return self._each(lambda line: line.mean, lambda plain: plain.mean())

    def variance(self) -> np.ndarray:
        return self._each(lambda line: line.variance, lambda plain: plain.variance())

    def far_shares(self) -> np.ndarray:
        return self._each(lambda _: np.zeros(2), lambda plain: plain.far_shares())

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self._each(lambda line: line.quantile(probabilities), lambda plain: plain.quantile(probabilities))

    def moment_errors(self) -> np.ndarray:
        return self._each(lambda _: np.zeros(2), lambda plain: plain.moment_errors())

    def hdi(self, mass: float) -> UncertainArray:
        def with_errors(plain: Queries) -> np.ndarray:
            found = plain.hdi(mass)
            return np.vstack([found, found.error])

        return UncertainArray(*np.split(self._each(lambda line: np.append(line.hdi(mass), [0, 0]), with_errors), 2))

    def _each(
        self, of_line: Callable[[Line], "float | np.ndarray"], of_plain: Callable[[Queries], np.ndarray]
    ) -> np.ndarray:
        found = {d: of_line(line) for d, line in self.lines.items()}
        if None in self.kinds:
            plain, places = self._plain
            found |= zip(
                (d for d, kind in enumerate(self.kinds) if kind is None), of_plain(plain).T[places], strict=True
            )
        return np.array([found[d] for d in range(len(self.kinds))]).T


class LevelQueries(KindQueries):
    """For a network in which each variable has a wire of its own. These are all exact."""

    def __init__(self, state: State, coordinates: Coordinates) -> None:
        super().__init__(state, coordinates)
        (maps,) = coordinates.maps
        assert isinstance(maps, Levels)
        self.kinds, self._separable = maps.kinds, SeparableQueries(state, coordinates)

    @cached_property
    def lines(self) -> dict[int, Line]:
        found, circle = dict[int, Line](), (np.arange(_NODES) + 0.5) / _NODES
        for d, (kind, basis, rho) in enumerate(
            zip(self.kinds, self._state.bases, wire_densities(self._state), strict=True)
        ):
            if kind is not None:
                table = basis.table(
                    np.arange(len(kind), dtype=float) if isinstance(kind, Discrete) else (2 * circle - 1) * math.pi
                )
                masses = ((table @ rho) * table).sum(1).clip(0.0)
                masses /= masses.sum()
                found[d] = (
                    Masses(kind.array, masses)
                    if isinstance(kind, Discrete)
                    else Angles(kind, kind.low + circle * kind.period, masses)
                )
        return found

    @property
    def _plain(self) -> tuple[Queries, list[int]]:
        return self._separable, [d for d, kind in enumerate(self.kinds) if kind is None]

    def covariance(self) -> np.ndarray:
        means, operators = self.mean(), []
        for d, basis in enumerate(self._state.bases):
            x = self._coordinates.select([d]).to_user(piecewise(basis).nodes.reshape(-1, 1))[:, 0]
            operators.append(operator(basis, self.lines[d].deviations(x) if d in self.lines else x - means[d]))
        return pair_expectations(self._state, operators) + np.diag(self.variance())

    def probability(self, sides: Sides) -> UncertainFloat:
        projectors = {}
        for d, (low, high) in sides.items():
            kind, basis = self.kinds[d], self._state.bases[d]
            if isinstance(kind, Discrete):
                table = basis.table(1.0 * np.flatnonzero(kind.between(kind.array, low, high)))
                projectors[d] = (table.T @ table)[None]
            elif kind is None:
                projectors[d] = projector(basis, low, high)[None]
            else:
                start, length = kind.arc(low, high)
                ends = (2 * (np.array([start, start + length]) - kind.low) / kind.period - 1) * math.pi
                projectors[d] = np.add(
                    *(projector(basis, *(ends - turn).clip(-math.pi, math.pi)) for turn in (0, 2 * math.pi))
                )[None]
        mass = product_expectations(self._state, projectors.get).real.item()
        return UncertainFloat(np.clip(mass, 0.0, 1.0), np.finfo(float).eps * self._state.dim)

    def marginal(self, kept: Sequence[int]) -> Derived:
        return _plain_if_no_kinds(Derived(compact_marginal(self._state, kept), self._coordinates.select(kept)))

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        found = self._separable.conditional(fixed, values, kept)
        return found and _plain_if_no_kinds(found)


def _plain_if_no_kinds(found: Derived) -> Derived:
    maps = found.coordinates.maps[0]
    assert isinstance(maps, Levels)
    return found if any(kind is not None for kind in maps.kinds) else Derived(found.state, Coordinates())
