"""Fitting the triangular map by score matching (Hyvärinen, 2005), with the target's own scores in place of data.

The loss is that of `optimize.pooled`, for the density of a `Transport`, and L-BFGS minimises it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from qtnvi.coordinates.triangular import saturate
from qtnvi.numerics.pool import Pool
from qtnvi.optimize.pooled import VALUE_WEIGHT
from qtnvi.resources import chunks
from qtnvi.routes.scores import wires
from qtnvi.routes.scores.monomials import Monomials
from qtnvi.routes.scores.transport import Transport


class Settings(NamedTuple):
    most_decorrelated: int = 600  # monomials; more are only centred and scaled, which suits a near Gaussian
    decorrelating_points: int = 2048
    pool_width: float = 1.3  # on a wire, in sds, about
    recent: int = 5  # steps over which the loss must still fall, by `relative_gain`
    relative_gain: float = 0.015
    most_steps: int = 150
    weighty: float = 0.05  # of the largest weight; a lighter point does not hold the polynomials
    headroom: float = 0.5  # of a log scale, above its highest at those
    shift_room: float = 0.5  # of a shift on each side, as a share of its range at those
    ridge: float = 0.02  # on each wire's shape, as a number of points


SETTINGS = Settings()
_FIRST_STEP = 4.0
"""L-BFGS begins with a step of length 1, which is to change a shift or a log scale by no more than 1 / this."""


def fit_map(
    start: Transport, pool: Pool, weights: np.ndarray, has_log_prob: bool, enough: float
) -> tuple[Transport, float]:
    """Return the best map of the shape of `start` for weighted points, and its loss. A loss of `enough` will do."""
    objective = Objective.of(start, pool, weights, has_log_prob)
    losses: list[float] = []
    # The pool's noise lets each coefficient lower the loss by about its share of the pool's numbers, to no purpose.
    gain = max(SETTINGS.relative_gain, objective.size / pool.scores.size / 2)

    def stop_when_level(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        earlier = losses[-1 - SETTINGS.recent] if len(losses) > SETTINGS.recent else np.inf
        if losses[-1] < enough or losses[-1] > (1 - gain) * earlier:
            raise StopIteration

    options = {"maxiter": SETTINGS.most_steps, "ftol": 0.0, "gtol": 0.0, "maxcor": 20}
    result = scipy.optimize.minimize(
        objective, np.zeros(objective.size), method="L-BFGS-B", jac=True, callback=stop_when_level, options=options
    )
    shifts, log_scales, skews = tables = objective.coefficients(result.x[:-1])
    shift_range, scale_range = objective.ranges(tables, result.x[-1])
    room = SETTINGS.shift_room * np.ptp(shift_range, axis=0)
    limits = scale_range[1] + SETTINGS.headroom, shift_range + np.outer([-1, 1], room)
    return replace(start, shifts=shifts, log_scales=log_scales, skews=skews, limits=limits), float(result.fun)


@dataclass(frozen=True)
class Objective:
    """The loss and its gradient, in variables that make its Hessian near the identity. The last is log Z.

    The gradient is written out, since autograd through the monomials takes many times the time and the memory.
    """

    start: Transport
    y: np.ndarray
    """The whitened points, (D, n), as are `t`, its derivative and `scores`."""
    t: np.ndarray
    t_slope: np.ndarray
    scores: np.ndarray
    log_p: np.ndarray
    weights: np.ndarray
    value_weight: float
    bases: list["_Basis"]
    """For the shifts, the log scales and the skews."""

    @classmethod
    def of(cls, start: Transport, pool: Pool, weights: np.ndarray, has_log_prob: bool) -> "Objective":
        factor, weights = start.whitening.factor, weights / weights.sum()
        y = np.ascontiguousarray(start.whitening.to_wires(pool.points).T)
        reach, some = start.reach[:, None], slice(None, None, len(pool) // SETTINGS.decorrelating_points + 1)
        t, slope = saturate(y, reach), (1 + (y / reach) ** 2) ** -1.5
        nodes, masses = wires.standard_points()
        bases = [_Basis.of(each.values(t[:, some].copy()), weights[some], each.allowed) for each in start.monomials]
        damping = 1e-3 + SETTINGS.ridge / len(pool)
        wide = wires.shapes(SETTINGS.pool_width * nodes[None])[1, 0]
        bases.append(_Basis.of(wide, masses, np.ones(start.skews.T.shape, bool), damping))
        scores, value_weight = np.ascontiguousarray((pool.scores @ factor).T), VALUE_WEIGHT if has_log_prob else 0.0
        found = cls(start, y, t, slope, scores, pool.log_p, weights, value_weight, bases)
        first = found._cast(found._first)
        gaps = pool.log_p - np.concatenate([found._at(rows, first).log_q for rows in found._pieces])
        return replace(found, log_p=pool.log_p - np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf"))

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self.bases) + 1

    def coefficients(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the shifts, the log scales and the skews."""
        parts = np.split(x, np.cumsum([basis.size for basis in self.bases[:2]]))
        shifts, log_scales, skews = (basis.table(part) for basis, part in zip(self.bases, parts, strict=True))
        return [first + step for first, step in zip(self._first, (shifts, log_scales, skews.T), strict=True)]

    def ranges(self, tables: list[np.ndarray], level: float) -> list[np.ndarray]:
        """Return the least and the greatest (2, D) of the shifts, and of the log scales, where the target has mass.

        A point that weighs much only because an earlier fit threw it there would else keep the limits wide.
        """
        weights, tables, found = self.weights, self._cast(tables), []
        if self.value_weight:
            log_q = np.concatenate([self._at(rows, tables).log_q for rows in self._pieces]) + level
            weights = weights * np.exp(np.fmin(self.log_p - log_q, 0.0) / 2)
        t = self.t[:, weights >= SETTINGS.weighty * weights.max()]
        for terms, table in zip(self.start.monomials, tables, strict=False):
            pieces = (np.ascontiguousarray(t[:, rows]) for rows in chunks(t.shape[1], len(table), 2**18))
            values = np.hstack([terms.polynomials(table, terms.values(piece)) for piece in pieces])
            found.append(np.array([values.min(1), values.max(1)]))
        return found

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        tables, ridge = self._cast(self.coefficients(x[:-1])), SETTINGS.ridge / len(self.weights)
        loss, by_level = ridge * float((tables[2] ** 2).sum()), 0.0
        gradients = [np.zeros_like(tables[0]), np.zeros_like(tables[1]), 2 * ridge * tables[2]]
        for rows in self._pieces:
            at, weights = self._at(rows, tables), self.weights[rows]
            error, gap = self._score(rows, tables, at) - self.scores[:, rows], at.log_q + x[-1] - self.log_p[rows]
            squares = 1 + (error**2).sum(0) + self.value_weight * gap**2
            loss += weights @ np.log(squares)
            pull = 2 * weights / squares
            by_level += self.value_weight * pull @ gap
            self._add_gradients(gradients, rows, tables, at, pull * error, self.value_weight * pull * gap)
        gradients[2] = gradients[2].T
        flat = np.concatenate([*(b.gradient(g) for b, g in zip(self.bases, gradients, strict=True)), [by_level]])
        return (loss, flat) if np.isfinite(loss + flat.sum()) else (1e3, np.zeros_like(flat))

    @property
    def _first(self) -> list[np.ndarray]:
        return [self.start.shifts, self.start.log_scales, self.start.skews]

    def _cast(self, tables: list[np.ndarray]) -> list[np.ndarray]:
        shift_terms, scale_terms = self.start.monomials
        return [tables[0].astype(shift_terms.dtype), tables[1].astype(scale_terms.dtype), tables[2]]

    @property
    def _pieces(self) -> list[slice]:
        """Small enough to stay in cache, and large enough for BLAS."""
        return list(chunks(len(self.weights), 1, max(2**16 // (len(self.start.shifts) + 16 * len(self.y)), 256)))

    def _at(self, rows: slice, tables: list[np.ndarray]) -> "_Points":
        t = np.ascontiguousarray(self.t[:, rows])
        values = [each.values(t) for each in self.start.monomials]
        shift, log_scale = map(Monomials.polynomials, self.start.monomials, tables, values)
        shrink = np.exp(-log_scale)
        z = (self.y[:, rows] - shift) * shrink
        shapes = wires.shapes(z)
        f, g, g_slope = (tables[2][:, None] @ shapes)[:, :, 0]
        return _Points(t, values, shrink, z, shapes, g - z, g_slope - 1, (f - z**2 / 2 - log_scale).sum(0))

    def _score(self, rows: slice, tables: list[np.ndarray], at: "_Points") -> np.ndarray:
        """d log q / dy: each wire's own pull, less what y does to the shifts and log scales of later wires."""
        own, (shift_terms, scale_terms) = at.g * at.shrink, self.start.monomials
        later = shift_terms.gradient(at.t, at.values[0], tables[0], own)
        later = later + scale_terms.gradient(at.t, at.values[1], tables[1], at.g * at.z + 1)
        return own - self.t_slope[:, rows] * later

    def _add_gradients(
        self,
        totals: list[np.ndarray],
        rows: slice,
        tables: list[np.ndarray],
        at: "_Points",
        u: np.ndarray,
        v: np.ndarray,
    ) -> None:
        """Differentiate u . score + v log q. The first is the derivative of log q along u, marked here by "dot"."""
        t_dot = self.t_slope[:, rows] * u
        dots = [each.along(at.t, values, t_dot) for each, values in zip(self.start.monomials, at.values, strict=True)]
        shift_dot, scale_dot = map(Monomials.polynomials, self.start.monomials, tables, dots)
        direct, (shift_terms, scale_terms) = (u - shift_dot) * at.shrink, self.start.monomials
        z_dot = direct - at.z * scale_dot
        by_z = at.g_slope * z_dot + at.g * (v - scale_dot)
        shift_terms.subtract_products(totals[0], at.values[0], by_z * at.shrink)
        shift_terms.subtract_products(totals[0], dots[0], at.g * at.shrink)
        scale_terms.subtract_products(totals[1], at.values[1], by_z * at.z + at.g * direct + v)
        scale_terms.subtract_products(totals[1], dots[1], at.g * at.z + 1)
        totals[2] += at.shapes[0] @ v + (at.shapes[1] @ z_dot[:, :, None])[:, :, 0]


class _Points(NamedTuple):
    t: np.ndarray
    values: list[np.ndarray]
    """Of the monomials."""
    shrink: np.ndarray
    """exp(-s)."""
    z: np.ndarray
    shapes: np.ndarray
    g: np.ndarray
    """Each wire's score, df / dz."""
    g_slope: np.ndarray
    log_q: np.ndarray


@dataclass(frozen=True)
class _Basis:
    """Coefficients (F, D) of functions, from those of their orthonormal combinations under the pool.

    Gram-Schmidt mixes a function only with earlier ones, so one factor serves every wire.
    """

    factor: np.ndarray | scipy.sparse.csr_array
    allowed: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, allowed: np.ndarray, damping: float = 1e-2) -> "_Basis":
        weighted = values * (weights / weights.sum())
        if len(values) <= SETTINGS.most_decorrelated:
            root = np.linalg.cholesky(weighted @ values.T + damping * np.eye(len(values)))
            return cls(scipy.linalg.solve_triangular(root, np.eye(len(values)), lower=True).T, allowed)
        means = np.append(0.0, weighted[1:].sum(1))
        scales = (np.einsum("fn,fn->f", weighted, values) - means**2 + damping) ** -0.5
        factor = scipy.sparse.lil_array(scipy.sparse.diags_array(scales))
        factor[0, 1:] = -(means * scales)[1:]
        return cls(factor.tocsr(), allowed)

    @cached_property
    def size(self) -> int:
        return int(self.allowed.sum())

    def table(self, x: np.ndarray) -> np.ndarray:
        table = np.zeros(self.allowed.shape)
        table[self.allowed] = x
        return self.factor @ table / _FIRST_STEP

    def gradient(self, by_table: np.ndarray) -> np.ndarray:
        return (self.factor.T @ by_table)[self.allowed] / _FIRST_STEP
