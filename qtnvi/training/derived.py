"""Queries in the user's coordinates when whitening has mixed the variables, so that no wire is one of them.

    x --outer--> u = mean + factor y,   y --inner--> z

The outer and inner maps treat each variable alone. Moments of u are exact contractions. A marginal
or a conditional is no network on these wires, so it is projected on new ones, with a known error.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from qtnvi.ansatz.chain import Chain
from qtnvi.basis.maps import Affine, Coordinates, Map, Whitening
from qtnvi.basis.narrowed import Narrowed
from qtnvi.density import separable
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.fourier import Combinations, Series
from qtnvi.density.state import State
from qtnvi.errors import UnsupportedError
from qtnvi.network.sites import Site, network_of
from qtnvi.network.truncation import truncated_svd
from qtnvi.targets.target import Target
from qtnvi.targets.view import View
from qtnvi.training.dense.rounds import dense_start
from qtnvi.training.frames import Frames, Outline
from qtnvi.training.grids import grids_for, hermite
from qtnvi.training.monitor import Monitor
from qtnvi.training.options import Options
from qtnvi.variables import as_tensor

_ACCURACY = {1: 1e-9, 2: 1e-7}
_TAIL = 1e-8
_WORST_LINE, _NEARLY_A_LINE = 0.01, 0.99
_CONDITIONAL_TOLERANCE = 1e-3
_MOST_PAIR_WIRES = 20_000
WAY_OUT = 'use draws from sample(), or fit with standardize="diagonal", which keeps each variable on its own wire'


@dataclass(frozen=True)
class Derived:
    """A marginal or a conditional, and about how far it is from the exact one, in nats."""

    state: State
    coordinates: Coordinates
    error: float = 0.0


class Whitened:
    """A state behind coordinates that hold a whitening."""

    def __init__(self, state: State, coordinates: Coordinates) -> None:
        maps = coordinates.maps
        place, self._whitening = next((n, step) for n, step in enumerate(maps) if isinstance(step, Whitening))
        self._state, self._outer, self._inner = state, Coordinates(maps[:place]), Coordinates(maps[place + 1 :])
        self._lines: dict[int, Derived] = {}

    def mean(self) -> np.ndarray:
        """Return E x. It is exact for a variable without bounds."""
        result = self._mean.copy()
        for d in self._bounded:
            result[d] = separable.mean((line := self._line(d)).state, line.coordinates)[0]
        return result

    def variance(self) -> np.ndarray:
        """Return the variance of each x."""
        result = self._covariance.diagonal().copy()
        for d in self._bounded:
            result[d] = separable.variance((line := self._line(d)).state, line.coordinates)[0]
        return result

    def covariance(self) -> np.ndarray:
        """Return the covariance of x. A pair with a bounded variable takes a quadrature of its own."""
        dim, bounded = self._state.dim, set(self._bounded)
        pairs = [pair for pair in itertools.combinations(range(dim), 2) if bounded.intersection(pair)]
        if len(pairs) * dim > _MOST_PAIR_WIRES:
            raise UnsupportedError(f"the covariance of this whitened fit needs {len(pairs)} quadratures; {WAY_OUT}")
        sd = np.sqrt(self._covariance.diagonal())
        correlation = self._covariance / np.outer(sd, sd)
        for a, b in pairs:
            series, whitening = self._series([a, b], 1e-5)
            nodes, masses = series.cells(96)
            v = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)[held := masses > 1e-3 * series.error]
            moments = np.cov(self._outer.select([a, b]).then(whitening).to_user(v).T, aweights=masses[held])
            correlation[a, b] = correlation[b, a] = moments[0, 1] / np.sqrt(moments.diagonal().prod())
        sd = np.sqrt(self.variance())
        return correlation * np.outer(sd, sd)

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        """Return each variable's quantiles: (P,) -> (P, D)."""
        lines = map(self._line, range(self._state.dim))
        return np.hstack([separable.quantile(line.state, line.coordinates, probabilities) for line in lines])

    def marginal(self, kept: Sequence[int]) -> Derived:
        """Return the density of one or two variables, or of them all in another order."""
        if len(kept) == self._state.dim > 1:
            whitening = Whitening(self._whitening.mean[kept], self._whitening.factor[kept])
            return Derived(self._state, self._outer.select(kept).then(whitening, *self._inner.maps))
        if len(kept) > 2:
            raise UnsupportedError(f"a whitened fit has marginals of one or two variables, not {len(kept)}; {WAY_OUT}")
        return self._line(kept[0]) if len(kept) == 1 else self._projected(kept)

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived:
        """Fit the slice of the density through `values`, starting from a Gaussian's conditional."""
        u, covariance = self._outer.select(fixed).to_wires(values[None])[0], self._covariance
        gain = np.linalg.solve(covariance[np.ix_(fixed, fixed)], covariance[np.ix_(fixed, kept)]).T
        left = covariance[np.ix_(kept, kept)] - gain @ covariance[np.ix_(fixed, kept)]
        guess = Whitening(self._mean[kept] + gain @ (u - self._mean[fixed]), np.linalg.cholesky(left))
        wires = Coordinates((self._whitening, *self._inner.maps))

        def whole(rest: np.ndarray) -> np.ndarray:
            points = np.empty((len(rest), self._state.dim))
            points[:, fixed], points[:, kept] = u, rest
            return points

        def log_prob(rest: np.ndarray) -> np.ndarray:
            z, log_det = wires.forward(as_tensor(whole(rest)))
            return log_density(self._state, z.numpy()) + log_det.numpy()

        def score(rest: np.ndarray) -> np.ndarray:
            return wires.pull_back(whole(rest), lambda z: log_density_and_score(self._state, z)[1])[:, kept]

        view = View.of(Target(log_prob, len(kept), score=score, backend="numpy"))
        options = Options(ansatz=Chain(), tolerance=_CONDITIONAL_TOLERANCE)
        found = dense_start(view, [guess], options, None, np.random.default_rng(0), Monitor())
        return Derived(found.state, self._outer.select(kept).then(*found.view.coordinates.maps), found.error)

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._whitening.mean + self._whitening.factor @ separable.mean(self._state, self._inner)

    @cached_property
    def _covariance(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            found = self._whitening.factor @ separable.covariance(self._state, self._inner) @ self._whitening.factor.T
        if not np.isfinite(found).all():
            raise UnsupportedError(f"the covariance of this whitened fit overflows double precision; {WAY_OUT}")
        return found

    @cached_property
    def _bounded(self) -> list[int]:
        """The variables that the outer map bends, which are those that it does not leave in place."""
        probes = np.outer([-1.0, 2.0], np.ones(self._state.dim))
        return np.flatnonzero((self._outer.to_user(probes) != probes).any(0)).tolist()

    @cached_property
    def _combinations(self) -> Combinations:
        return Combinations(self._state, self._inner)

    def _series(self, kept: Sequence[int], accuracy: float) -> tuple[Series, Whitening]:
        """Return the density of some of u, in their own whitened coordinates, and that whitening."""
        factor = np.linalg.cholesky(self._covariance[np.ix_(kept, kept)])
        rows = np.linalg.solve(factor, self._whitening.factor[kept])
        return self._combinations.series(rows, accuracy), Whitening(self._mean[kept], factor)

    def _line(self, d: int) -> Derived:
        if d not in self._lines:
            self._lines[d] = self._projected([d])
        if not (line := self._lines[d]).error < _WORST_LINE:
            raise UnsupportedError(f"the marginals of this whitened fit would be off by {line.error:.2g}; {WAY_OUT}")
        return line

    def _projected(self, kept: Sequence[int]) -> Derived:
        """Project the square root of a marginal's Fourier series on Hermite functions.

        A pair gets a wire for each variable, so that its own queries are exact, unless it is nearly a line.
        """
        series, whitening = self._series(kept, _ACCURACY[len(kept)])
        sd = np.linalg.norm(whitening.factor, axis=1)
        correlation = float(whitening.factor[1, 0] / sd[1]) if len(kept) == 2 else 0.0
        linear: Map = Affine(whitening.mean, sd)
        if abs(correlation) > _NEARLY_A_LINE:
            linear, correlation = whitening, 0.0
        frames = Frames.around(_outline(series, correlation))
        for size in (48, 96, 192):
            bases = [hermite(size)] * len(kept)
            grids = grids_for(frames, bases, 1.0)
            amplitude = np.sqrt(series.on_grid([grid.nodes for grid in grids], correlation))
            for grid in grids:
                amplitude = np.tensordot(amplitude, grid.functions * np.exp(grid.log_weights / 2)[:, None], (0, 0))
            if (lost := abs(1 - np.vdot(amplitude, amplitude))) < max(1e-7, series.error):
                break
        coordinates, error = self._outer.select(kept).then(linear, *frames.maps(bases)), max(float(lost), series.error)
        if len(kept) == 1:
            return Derived(
                State.of(network_of(Site(0, amplitude[None] / np.linalg.norm(amplitude))), bases), coordinates, error
            )
        right = truncated_svd(amplitude, error / 100, size)[0]
        left, core = np.linalg.qr(amplitude @ right)
        root = Site(0, core[None] / np.linalg.norm(core), [Site(1, np.eye(len(core)))])
        return Derived(
            State.of(network_of(root), [Narrowed(bases[0], left), Narrowed(bases[1], right)]), coordinates, error
        )


def _outline(series: Series, correlation: float) -> Outline:
    nodes, masses = series.cells(4096 if len(series.low) == 1 else 768, correlation)
    tail = min(max(_TAIL, 3 * series.error), 1e-3)
    levels = [tail, ndtr(-1.0), 0.5, ndtr(1.0), 1 - tail]
    along = [masses] if masses.ndim == 1 else [masses.sum(1), masses.sum(0)]
    columns = [np.interp(levels, mass.cumsum() - mass / 2, x) for x, mass in zip(nodes, along, strict=True)]
    return Outline(np.column_stack(columns), tail)
