"""The triangular map as it is fitted, with a density on each wire:

    log q(y) = sum_d f_d(z_d) - s_d,      z_d = (y_d - m_d) exp(-s_d),

for the polynomials m and s of `Triangular`, and the log densities f of `wires`. Quadratic shifts, linear log scales
and skewed wires match every cubic term of log p.
"""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np

from qtnvi.coordinates import Map, Triangular, Whitening
from qtnvi.records import Record
from qtnvi.routes.scores import wires
from qtnvi.routes.scores.monomials import Monomials

_REACHES = (1e100, 10.0, 6.0, 4.0)
"""For each degree from 1, the sds at which a variable saturates in the polynomials. The effects of one with a long
tail tend to, and a high degree is wild beyond its points unless it does."""


class Transport(Record):
    """A map with its wires' densities, behind a whitening that also puts the variables in order."""

    whitening: Whitening
    parents: tuple[int, ...]
    """For each degree, how many of the first variables its monomials use. Log scales are one degree lower."""
    shifts: np.ndarray
    log_scales: np.ndarray
    skews: np.ndarray
    """The wires' coefficients: (D, K)."""
    limits: tuple[np.ndarray, ...] = ()
    """The ceilings and shift limits of `Triangular`: a little beyond their range at the points it was fitted on."""

    @classmethod
    def gaussian(cls, whitening: Whitening) -> "Transport":
        dim = len(whitening.mean)
        skews = np.zeros((dim, len(wires.SETTINGS.knots)))
        return cls(whitening, (dim - 1,), np.zeros((dim, dim)), np.zeros((1, dim)), skews)

    def __str__(self) -> str:
        return "a linear map" if self.degree == 1 else f"a triangular map of degree {self.degree}"

    @property
    def degree(self) -> int:
        return len(self.parents)

    @property
    def reach(self) -> np.ndarray:
        return np.full(len(self.skews), _REACHES[min(self.degree, len(_REACHES)) - 1])

    @cached_property
    def monomials(self) -> tuple[Monomials, Monomials]:
        """Of the shifts, and of the log scales."""
        return Monomials(len(self.reach), self.parents), Monomials(len(self.reach), self.parents[1:])

    def with_parents(self, parents: tuple[int, ...]) -> "Transport":
        """Return nearly the same map, with room for these terms too."""
        parents = tuple(map(max, itertools.zip_longest(parents, self.parents, fillvalue=0)))
        grown, tables = replace(self, parents=parents), []
        for old, new, table in zip(self.monomials, grown.monomials, (self.shifts, self.log_scales), strict=True):
            rows = {term: row for row, term in enumerate(new.terms)}
            tables.append(np.zeros(new.allowed.shape))
            tables[-1][[rows[term] for term in old.terms]] = table
        return replace(grown, shifts=tables[0], log_scales=tables[1])

    def maps(self) -> tuple[Map, ...]:
        """Return the maps from the target's coordinates to z. If they are linear, that is one whitening."""
        mean, factor = self.whitening.mean, self.whitening.factor
        if self.degree == 1:
            slopes = np.pad(self.shifts[1:], ((0, 1), (0, 0))).T
            factor = factor @ np.linalg.inv(np.eye(len(mean)) - slopes)
            return (Whitening(mean + factor @ self.shifts[0], factor * np.exp(self.log_scales[0])),)
        shift_terms, scale_terms = (each.table() for each in self.monomials)
        polynomials = shift_terms, self.shifts, scale_terms, self.log_scales
        return self.whitening, Triangular(self.reach, *polynomials, *self.limits)
