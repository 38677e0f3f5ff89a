"""The map whose shifts and scales depend on earlier variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qtnvi.arrays import Array, columns_of, for_each_row, like, namespace, take_rows
from qtnvi.coordinates.affine import Affine
from qtnvi.coordinates.base import Map, Mapped, in_pieces
from qtnvi.resources import CHUNK_ELEMENTS

_LARGEST_LOG_SCALE = 50.0
"""Far beyond any that a fit uses. It only keeps a polynomial's far corners from overflowing."""


def saturate(y: Array, reach: Array | float) -> Array:
    """Return y / sqrt(1 + (y / reach)^2), which is y near zero and levels off at `reach`."""
    ratio = (y / reach).clip(-1e100, 1e100)
    return reach * ratio * (1 + ratio * ratio) ** -0.5


@dataclass(frozen=True, eq=False)
class Triangular(Map):
    """z_d = (y_d - m_d) exp(-s_d), where m_d and s_d are polynomials in t_j = saturated(y_j) for j < d.

    This is an affine autoregressive flow (Papamakarios, Pavlakou and Murray, 2017), or a Knothe-Rosenblatt map
    that is linear in each last variable. Since t is bounded, so are m and s, however far y is from any fitted point.

    A row of `shift_terms` (F, degree) is a monomial: the numbers of its variables in descending order, filled up
    with -1. The rows ascend by their first entry, and `shifts` (F, D) has their coefficients. Likewise for s.

    A polynomial's far corner could throw a draw far out. So s is cut off at `ceilings` (D,), and m is kept between
    the rows of `shift_limits` (2, D). Either may be empty.
    """

    kind = "triangular"
    separable = False
    reach: np.ndarray
    shift_terms: np.ndarray
    shifts: np.ndarray
    scale_terms: np.ndarray
    log_scales: np.ndarray
    ceilings: np.ndarray = field(default_factory=lambda: np.empty(0))
    shift_limits: np.ndarray = field(default_factory=lambda: np.empty(0))

    def forward(self, x: Array) -> Mapped[Array]:
        return in_pieces(self._forward, x, len(self.shifts), CHUNK_ELEMENTS)

    def inverse(self, z: Array) -> Mapped[Array]:
        return in_pieces(self._inverse, z, 16 * z.shape[1], CHUNK_ELEMENTS)

    def fits(self, dim: int) -> bool:
        pairs = (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales)
        shaped = (terms.ndim == 2 and terms.size > 0 and table.shape == (len(terms), dim) for terms, table in pairs)
        limited = self.ceilings.shape in ((0,), (dim,)) and self.shift_limits.shape in ((0,), (2, dim))
        return self.reach.shape == (dim,) and limited and all(shaped)

    def is_invertible(self) -> bool:
        dim = len(self.reach)
        for terms, table in (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales):
            ordered = (np.diff(terms) <= 0).all() and (np.diff(terms[:, 0]) >= 0).all()
            if not (ordered and np.isin(terms, np.arange(-1, dim)).all() and np.isfinite(table).all()):
                return False
            if table[terms[:, :1] >= np.arange(dim)].any():
                return False
        is_finite = np.isfinite([self.reach, self._ceilings]).all() and np.isfinite(self.shift_limits).all()
        return bool(is_finite and (self.reach > 0).all() and (np.diff(self._shift_limits, axis=0) >= 0).all())

    def restrict(self, columns: Sequence[int]) -> tuple[Map, list[int]] | None:
        """The first few variables depend on no others."""
        count = len(columns)
        if list(columns) != list(range(count)):
            return None
        if count == 1:
            log_scale = self.log_scales[:, :1].sum(0).clip(-_LARGEST_LOG_SCALE, self._ceilings[0])
            return Affine(self.shifts[:, :1].sum(0).clip(*self._shift_limits[:, 0]), np.exp(log_scale)), [0]
        arrays = []
        for terms, table in (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales):
            rows = terms[:, 0] < count
            if not rows.any():
                return None
            arrays += [terms[rows], table[rows, :count]]
        arrays += [self.ceilings[:count], self.shift_limits[..., :count]]
        return Triangular(self.reach[:count], *arrays), list(columns)

    @cached_property
    def _ceilings(self) -> np.ndarray:
        highest = self.ceilings if len(self.ceilings) else np.full(len(self.reach), _LARGEST_LOG_SCALE)
        return highest.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)

    @cached_property
    def _shift_limits(self) -> np.ndarray:
        return self.shift_limits if len(self.shift_limits) else np.outer([-np.inf, np.inf], np.ones(len(self.reach)))

    @cached_property
    def _polynomials(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """With the variables counted from 1, since row 0 of t is the constant."""
        pairs = (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales)
        return [(terms.astype(int) + 1, table) for terms, table in pairs]

    def _forward(self, y: Array) -> Mapped[Array]:
        xp = namespace(y)
        t = xp.vstack([for_each_row(y, 1.0), saturate(y, like(y, self.reach)).T])
        shift, log_scale = (_polynomial(t, terms, table) for terms, table in self._polynomials)
        shift = shift.clip(*like(y, self._shift_limits))
        log_scale = xp.minimum(log_scale.clip(min=-_LARGEST_LOG_SCALE), like(y, self._ceilings))
        return (y - shift) * xp.exp(-log_scale), -log_scale.sum(-1)

    def _inverse(self, z: Array) -> Mapped[Array]:
        """Each variable, once it is known, adds the monomials that it completes to the sums of those after it."""
        xp, t, y, log_det = namespace(z), for_each_row(z, 1.0)[None], [], for_each_row(z, 0.0)
        sums = [like(z, np.zeros(z.shape[::-1]))] * 2
        for d, column in enumerate(columns_of(z)):
            for number, (terms, table) in enumerate(self._polynomials):
                rows = slice(*np.searchsorted(terms[:, 0], [d, d + 1]))
                sums[number] = sums[number] + like(z, table[rows, d:]).T @ _monomials(t, terms[rows])
            log_scale = sums[1][0].clip(-_LARGEST_LOG_SCALE, float(self._ceilings[d]))
            y.append(sums[0][0].clip(*self._shift_limits[:, d].tolist()) + xp.exp(log_scale) * column)
            t, log_det = xp.vstack([t, saturate(y[-1], float(self.reach[d]))]), log_det + log_scale
            sums = [total[1:] for total in sums]
        return xp.stack(y, 1), log_det


def _monomials(t: Array, terms: np.ndarray) -> Array:
    first, *others = terms.T
    values = take_rows(t, first)
    for factor in others:
        if factor.any():
            values = values * take_rows(t, factor)
    return values


def _polynomial(t: Array, terms: np.ndarray, table: np.ndarray) -> Array:
    """Monomials above the second degree are of the first few variables, so the many after them take two factors."""
    end = np.flatnonzero(terms[:, 2:].any(1)).max(initial=0) + 1
    first = _monomials(t, terms[:end]).T @ like(t, table[:end])
    return first + _monomials(t, terms[end:]).T @ like(t, table[end:]) if end < len(terms) else first
