"""The tables as polynomials in the continuous variables, by least squares at draws of those.

Tables that read the same few variables are fitted together. The degree rises until the KL of q(z | h), which is exact
at each of some draws that were held back, is small or stops falling.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.density.tables import Controls, Polynomials, TableGate
from qtnvi.numerics.sum_product import FactorGraph
from qtnvi.summing.sums import Sums


class Settings(NamedTuple):
    few_inputs: int = 6  # which every table reads, with no search for those that it needs
    faint: float = 1e-4  # nats by which an entry may follow an input, and still not read it
    draws_a_monomial: float = 2.5
    highest: int = 12  # degree
    enough: float = 2e-5  # nats, under which the degree rises no further
    held_back: float = 0.25  # of the draws
    rounding: float = 1e-12  # the share of a span's squared norm that is left out
    ridge: float = 1e-11


SETTINGS = Settings()
_FAR_DOWN = 1e6
"""Nats that stand for an entry of -inf where the gate has a number."""


class Fitted(NamedTuple):
    gate: TableGate
    kl: float
    """The mean over h of KL(p(z | h) || q(z | h))."""
    degree: int


def tables_inputs(sums: Sums, controls: Controls, h: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """Return the entries of the tables that read each set of the continuous variables. `h` has four draws at least."""
    graph, count = sums.graph, h.shape[1]
    reads = np.full((len(graph.scopes) - 1, count), count <= SETTINGS.few_inputs)
    for base, other in h[:4].reshape(2, 2, count) if count > SETTINGS.few_inputs else ():
        at_base = sums.tables(base[None])
        for rows in TableGate.constant(graph, at_base[0]).pieces(count):
            with np.errstate(invalid="ignore"):
                change = sums.tables(np.where(np.r_[rows][:, None] == np.arange(count), other, base)) - at_base
                spread = np.fmax.reduceat(change, graph.starts[:-1], 1) - np.fmin.reduceat(change, graph.starts[:-1], 1)
            reads[:, rows] |= (spread > SETTINGS.faint).T[:-1]
    if reads.any(0).sum() <= SETTINGS.few_inputs:
        reads[reads.any(1)] = reads.any(0)
    groups = defaultdict(list)
    for number, row in enumerate(reads):
        own = np.flatnonzero(row)
        groups[(*own.tolist(), *(count + own[controls.frequencies[own] > 0]).tolist())].append(
            np.r_[graph.table(number)]
        )
    return {inputs: np.concatenate(entries) for inputs, entries in groups.items() if inputs}


def fit_gate(
    graph: FactorGraph,
    controls: Controls,
    inputs: dict[tuple[int, ...], np.ndarray],
    h: np.ndarray,
    values: np.ndarray,
    is_typical: np.ndarray,
) -> Fitted:
    """Return the gate for some points (n, C) and the tables at them (n, length). Those not typical are further out."""
    totals, shares = graph.probabilities(values)
    h, values, is_typical, totals, shares = (
        each[np.isfinite(totals)] for each in (h, values, is_typical, totals, shares)
    )
    tested = slice(0, math.ceil(SETTINGS.held_back * len(h)))
    levelled = _levelled(graph, values, shares.mean(0))
    base = np.where(np.isfinite(values).any(0), np.median(levelled, axis=0), -np.inf)
    deviations = (levelled - np.where(np.isfinite(base), base, 0.0))[tested.stop :]

    def measured(gate: TableGate, degree: int) -> tuple[float, Fitted]:
        """A far value with a little false mass can spoil an sd, so the choice goes by the KL both ways."""
        own = np.broadcast_to(gate.values(h[tested]), values[tested].shape)
        log_sums, own_shares = graph.probabilities(own)
        with np.errstate(invalid="ignore"):
            gaps = np.where(np.isfinite(own), np.fmax(values[tested], own - _FAR_DOWN) - own, 0.0)
        forward = (shares[tested] * gaps).sum(1) - totals[tested] + log_sums
        both = np.log1p(np.abs(((shares[tested] - own_shares) * gaps).sum(1))).mean()
        return float(both), Fitted(
            gate, max(float(np.average(forward, weights=is_typical[tested] + 1e-300)), 0.0), degree
        )

    (least, best), u = measured(TableGate(graph, base, controls), 0), controls(h[tested.stop :])
    groups = [_Group(u, np.array(own), entries, deviations[:, entries]) for own, entries in inputs.items()]
    for degree in range(1, SETTINGS.highest + 1):
        if least < SETTINGS.enough or degree > best.degree + 2 or not any(group.allows(degree) for group in groups):
            break
        error, found = measured(TableGate(graph, base, controls, tuple(group.fit(degree) for group in groups)), degree)
        least, best = (error, found) if error < least else (least, best)
    return best


def _levelled(graph: FactorGraph, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Take from each table its mean under fixed weights, which changes no probability. -inf becomes far down."""
    finite, starts = np.isfinite(values), graph.starts[:-1]
    lengths, lowest = np.diff(graph.starts), np.minimum.reduceat(np.where(finite, values, np.inf), starts, 1)
    values = np.where(finite, values, lowest.repeat(lengths, 1) - 20.0)
    return np.where(finite.any(0), values - np.add.reduceat(values * shares, starts, 1).repeat(lengths, 1), 0.0)


class _Group:
    """A draw far out has huge entries, and counts for less so that it does not spoil the fit to the bulk."""

    def __init__(self, u: np.ndarray, inputs: np.ndarray, entries: np.ndarray, deviations: np.ndarray) -> None:
        own, sizes = u[:, inputs], np.abs(deviations).max(1)
        self._weights = 1 / np.hypot(1.0, sizes / (np.median(sizes) + 1e-300))[:, None]
        weighted, sd = deviations * self._weights, own.std(0) + 1e-300
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((own / sd).T)))
        whitening = axes / np.sqrt(variances.clip(1e-14)) / sd[:, None]
        is_wide = weighted.shape[0] < weighted.shape[1]
        energies, vectors = np.linalg.eigh(weighted @ weighted.T if is_wide else weighted.T @ weighted)
        vectors = vectors[:, energies >= SETTINGS.rounding * energies[-1]] if energies[-1] > 0 else vectors[:, -1:]
        span = np.linalg.qr(weighted.T @ vectors)[0].T if is_wide else vectors.T
        self._u, self._targets, nothing = u, weighted @ span.T, np.empty((0, 0))
        self._last = Polynomials(entries, inputs, whitening, -own.mean(0) @ whitening, nothing, nothing, span)

    def allows(self, degree: int) -> bool:
        count = math.comb(len(self._last.inputs) + degree, degree)
        return degree == 1 or SETTINGS.draws_a_monomial * count <= len(self._u)

    def fit(self, degree: int) -> Polynomials:
        """Return the last again if there are too few draws for this degree."""
        if self.allows(degree):
            factors = itertools.combinations_with_replacement(range(-1, len(self._last.inputs)), degree)
            found = replace(self._last, monomials=np.array(list(factors)))
            features = found.features(self._u) * self._weights
            norms = np.linalg.norm(features, axis=0) + 1e-300
            gram = (features / norms).T @ (features / norms) + SETTINGS.ridge * np.eye(len(norms))
            coefficients = np.linalg.solve(gram, (features / norms).T @ self._targets) / norms[:, None]
            self._last = replace(found, coefficients=coefficients)
        return self._last
