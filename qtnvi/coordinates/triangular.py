"""The map whose shifts and scales depend on earlier variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from qtnvi.coordinates.affine import Affine
from qtnvi.coordinates.base import Map, Mapped
from qtnvi.resources import chunks
from qtnvi.variables import as_tensor

Array = TypeVar("Array", np.ndarray, torch.Tensor)

_LARGEST_LOG_SCALE = 50.0
"""Far beyond any that a fit uses. It only keeps a polynomial's far corners from overflowing."""


def saturated(y: Array, reach: Array | float) -> Array:
    """Return y / sqrt(1 + (y / reach)^2), which is y near zero and levels off at `reach`."""
    ratio = (y / reach).clip(-1e100, 1e100)
    return reach * ratio * (1 + ratio * ratio) ** -0.5


@dataclass(frozen=True, eq=False)
class Triangular(Map):
    """z_d = (y_d - m_d) exp(-s_d), where m_d and s_d are polynomials in t_j = saturated(y_j) for j < d.

    This is an affine autoregressive flow (Papamakarios, Pavlakou and Murray, 2017), or a Knothe-Rosenblatt map
    that is linear in each last variable. Since t is bounded, so are m and s, however far y is from any fitted point.

    A row of `shift_terms` (F, degree) is a monomial: the numbers of its variables in descending order, filled up
    with -1. The rows ascend by their first entry, and `shifts` (F, D) has their coefficients. Likewise for s,
    which is cut off at `ceilings` (D,), if there are any. Else a polynomial's far corner could throw a draw far out.
    """

    kind = "triangular"
    separable = False
    reach: np.ndarray
    shift_terms: np.ndarray
    shifts: np.ndarray
    scale_terms: np.ndarray
    log_scales: np.ndarray
    ceilings: np.ndarray = field(default_factory=lambda: np.empty(0))

    def forward(self, x: torch.Tensor) -> Mapped:
        pieces = [self._forward(x[rows]) for rows in self._pieces(x, len(self.shifts))]
        return torch.cat([z for z, _ in pieces]), torch.cat([log_det for _, log_det in pieces])

    def inverse(self, z: torch.Tensor) -> Mapped:
        pieces = [self._inverse(z[rows]) for rows in self._pieces(z, 16 * z.shape[1])]
        return torch.cat([x for x, _ in pieces]), torch.cat([log_det for _, log_det in pieces])

    def fits(self, dim: int) -> bool:
        pairs = (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales)
        shaped = (terms.ndim == 2 and terms.size > 0 and table.shape == (len(terms), dim) for terms, table in pairs)
        return self.reach.shape == (dim,) and self.ceilings.shape in ((0,), (dim,)) and all(shaped)

    def is_invertible(self) -> bool:
        dim = len(self.reach)
        for terms, table in (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales):
            ordered = (np.diff(terms) <= 0).all() and (np.diff(terms[:, 0]) >= 0).all()
            if not (ordered and np.isin(terms, np.arange(-1, dim)).all() and np.isfinite(table).all()):
                return False
            if table[terms[:, :1] >= np.arange(dim)].any():
                return False
        return bool(np.isfinite([self.reach, self._ceilings]).all() and (self.reach > 0).all())

    def restricted(self, columns: Sequence[int]) -> tuple[Map, list[int]] | None:
        """The first few variables depend on no others."""
        count = len(columns)
        if list(columns) != list(range(count)):
            return None
        if count == 1:
            log_scale = self.log_scales[:, :1].sum(0).clip(-_LARGEST_LOG_SCALE, self._ceilings[0])
            return Affine(self.shifts[:, :1].sum(0), np.exp(log_scale)), [0]
        arrays = []
        for terms, table in (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales):
            rows = terms[:, 0] < count
            if not rows.any():
                return None
            arrays += [terms[rows], table[rows, :count]]
        arrays.append(self.ceilings[:count])
        return Triangular(self.reach[:count], *arrays), list(columns)

    @cached_property
    def _ceilings(self) -> np.ndarray:
        highest = self.ceilings if len(self.ceilings) else np.full(len(self.reach), _LARGEST_LOG_SCALE)
        return highest.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)

    @cached_property
    def _polynomials(self) -> list[tuple[np.ndarray, torch.Tensor]]:
        """With the variables counted from 1, since row 0 of t is the constant."""
        pairs = (self.shift_terms, self.shifts), (self.scale_terms, self.log_scales)
        return [(terms.astype(int) + 1, as_tensor(table)) for terms, table in pairs]

    def _pieces(self, points: torch.Tensor, width: int) -> list[slice]:
        return list(chunks(len(points), width, 2**21)) or [slice(0)]

    def _forward(self, y: torch.Tensor) -> Mapped:
        t = torch.cat([y.new_ones(1, len(y)), saturated(y, as_tensor(self.reach)).T])
        shift, log_scale = (_monomials(t, terms).T @ table for terms, table in self._polynomials)
        log_scale = log_scale.clamp(min=-_LARGEST_LOG_SCALE).minimum(as_tensor(self._ceilings))
        return (y - shift) * (-log_scale).exp(), -log_scale.sum(-1)

    def _inverse(self, z: torch.Tensor) -> Mapped:
        """Each variable, once it is known, adds the monomials that it completes to the sums of those after it."""
        t, y, log_det = z.new_ones(1, len(z)), [], z.new_zeros(len(z))
        sums = [z.new_zeros(z.shape[::-1]), z.new_zeros(z.shape[::-1])]
        for d, column in enumerate(z.unbind(-1)):
            for number, (terms, table) in enumerate(self._polynomials):
                rows = slice(*np.searchsorted(terms[:, 0], [d, d + 1]))
                sums[number] = torch.addmm(sums[number], table[rows, d:].T, _monomials(t, terms[rows]))
            log_scale = sums[1][0].clamp(-_LARGEST_LOG_SCALE, float(self._ceilings[d]))
            y.append(sums[0][0] + log_scale.exp() * column)
            t, log_det = torch.cat([t, saturated(y[-1], float(self.reach[d]))[None]]), log_det + log_scale
            sums = [total[1:] for total in sums]
        return torch.stack(y, dim=1), log_det


def _monomials(t: torch.Tensor, terms: np.ndarray) -> torch.Tensor:
    first, *others = torch.from_numpy(terms).unbind(-1)
    values = t[first]
    for factor in others:
        values = values * t[factor]
    return values
