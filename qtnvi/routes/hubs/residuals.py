"""What Laplace's approximation misses: each wire's shift, scale, skew and tails, and its pull on its parents.

The wires y are nearly standard normal, with scores g(y) = -y + shapes(y) . skews. So on draws from the fit, each
wire's error is regressed on what a shift a(h), a log scale b(h) and other skews would change:

    score - g(y) = -g'(y) a(h) - (g(y) + y g'(y)) b(h) + shapes(y) . change + sum_j c_j y_j.

That is a Gauss-Newton step on the Fisher divergence. a, b and c go to a second gate, and the skews to the network.
"""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Map, Whitening
from qtnvi.coordinates.controlled import Controlled, features
from qtnvi.explore.pool import Pool
from qtnvi.explore.sparse import Pattern
from qtnvi.records import Record
from qtnvi.resources import chunks
from qtnvi.routes.hubs.gate import links_of
from qtnvi.routes.scores import wires
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    length: float = 2.0  # of the second gate's kernel, in the hubs' sds
    most_curved: int = 3  # hubs, the first that were found, along which it may curve
    ridge: float = 0.02  # as a number of points
    largest_change: float = 0.7  # of a wire's log scale in one pass
    most_passes: int = 4  # over the same points, until
    settled: float = 0.003  # the mean squared shift in one is under this
    significant: float = 3.0  # standard errors, past which a coefficient is kept whatever other wires have


SETTINGS = Settings()


class Residuals(Record):
    gate: Controlled
    skews: np.ndarray
    """(N, K), for `wires.shapes`."""
    outer: np.ndarray
    """The range (2, N) of the points that those were fitted on."""

    @classmethod
    def none(cls, pattern: Pattern, hubs: Whitening) -> "Residuals":
        """Return those of an exact Gaussian, for hubs that lie about as given."""
        count, rest, links = len(hubs.mean), len(pattern), len(pattern.columns)
        axes = np.eye(count)[: SETTINGS.most_curved]
        nodes, lengths = np.vstack([axes, -axes]), SETTINGS.length * np.linalg.norm(hubs.factor, axis=1)
        log_scales, gains = (np.zeros((1 + count + len(nodes), size)) for size in (rest, links))
        order, slopes = np.arange(count + rest, dtype=float), np.zeros(links)
        gate = Controlled(
            order, hubs.mean, lengths, nodes, np.zeros(rest), log_scales, links_of(pattern), slopes, gains
        )
        return cls(gate, np.zeros((rest, len(wires.SETTINGS.knots))), np.outer([-3.0, 3.0], np.ones(rest)))

    def improved(self, pattern: Pattern, answers: Pool, weights: np.ndarray) -> "Residuals":
        """Take one step, given the target's answers behind both gates at draws from the fit."""
        gate, count, skews = self.gate, len(self.gate.centre), self.skews.copy()
        y, scores = answers.points[:, count:].T.copy(), answers.scores[:, count:].T.copy()
        t = as_tensor((answers.points[:, :count] - gate.centre) / gate.lengths)
        table = features(t, as_tensor(gate.nodes)).numpy()
        basis, errors = _orthonormal(table, weights), np.empty_like(y)
        values, log_scales, gains = (table @ basis).T, gate.log_scales.copy(), gate.gains.copy()
        for _ in range(SETTINGS.most_passes):
            steps = [_regressed(y[rows], scores[rows], skews[rows], values, weights) for rows in _by_wire(y)]
            terms, variances, errors = (np.concatenate(parts) for parts in zip(*steps, strict=True))
            shifts, squeezes, change = np.split(_shrunk(terms, variances), [len(basis), 2 * len(basis)], axis=1)
            squeezes /= np.maximum(np.linalg.norm(squeezes, axis=1, keepdims=True) / SETTINGS.largest_change, 1.0)
            skews += change
            gains[:, pattern.diagonal] += basis @ shifts.T
            gains *= np.exp(-squeezes[:, 0])[pattern.rows]
            log_scales += basis @ squeezes.T
            stretch = np.exp(squeezes @ values)
            y, scores = (y - shifts @ values) / stretch, scores * stretch
            if (shifts**2).sum(1).mean() < SETTINGS.settled:
                break
        for links in chunks(len(pattern.columns), len(weights)):
            rows, parents = pattern.rows[links], pattern.columns[links]
            gains[0, links] += (errors[rows] * y[parents]) @ weights / weights.sum() * (rows != parents)
        return Residuals(replace(gate, log_scales=log_scales, gains=gains), skews, wires.extent(y.T))

    def amplitudes(self, allowed: float) -> tuple[tuple[Map, ...], np.ndarray]:
        """Return maps that stretch any heavy tails, and each wire's Hermite coefficients behind them: (N, K).

        Args:
            allowed: The squared amplitude that may be lost, over all the wires, to keep K small.
        """
        pieces = [
            wires.wire_bases(self.skews[rows], self.outer[:, rows], 1) for rows in chunks(len(self.skews), 1, 256)
        ]
        bases = [basis for _, bases in pieces for basis in bases if isinstance(basis, Narrowed)]
        vectors = np.array([basis.combinations[:, 0] for basis in bases])
        lost = (vectors**2).sum(0)[::-1].cumsum()[::-1]
        vectors = vectors[:, : max(int((lost > allowed).sum()), 1)]
        return side_by_side(*(maps for maps, _ in pieces)), vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def side_by_side(*groups: tuple[Map, ...]) -> tuple[Map, ...]:
    """Join like sequences of separable maps, each for some of the variables."""
    return tuple(
        replace(steps[0], **{f.name: np.concatenate([getattr(s, f.name) for s in steps]) for f in fields(steps[0])})
        for steps in zip(*groups, strict=True)
    )


def _by_wire(y: np.ndarray) -> list[slice]:
    return list(chunks(len(y), 32 * y.shape[1], 2**20))


def _orthonormal(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return combinations of features that are about orthonormal on the points. The first is the constant."""
    gram = values.T * (weights / weights.sum()) @ values
    return np.linalg.inv(np.linalg.cholesky(gram + 1e-3 * np.diag(np.arange(len(gram)) > 0))).T


def _regressed(
    y: np.ndarray, scores: np.ndarray, skews: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each wire's coefficients of a, of b and of the shapes, their variances, and the errors that are left."""
    _, shapes, slopes = wires.shapes(np.ascontiguousarray(y))
    g, slope = (skews[:, None] @ shapes)[:, 0] - y, (skews[:, None] @ slopes)[:, 0] - 1
    design = np.concatenate([-slope[:, None] * values, -(g + y * slope)[:, None] * values, shapes], axis=1)
    design[:, 0], design[:, len(values)] = 1.0, 2 * y  # as for a normal, so that the shapes cannot stand in for them
    weighted, errors = design * weights, scores - g
    inverse = np.linalg.inv(weighted @ design.swapaxes(1, 2) + SETTINGS.ridge * np.eye(design.shape[1]))
    terms = inverse @ (weighted @ errors[:, :, None])
    errors -= (terms.swapaxes(1, 2) @ design)[:, 0]
    noise = errors**2 @ weights**2 / weights.sum()
    return terms[:, :, 0], noise[:, None] * inverse.diagonal(axis1=1, axis2=2), errors


def _shrunk(terms: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Shrink the dependences on the hubs by James and Stein's rule over all the wires, since most are only noise."""
    count, ratios = (terms.shape[1] - len(wires.SETTINGS.knots)) // 2, terms**2 / np.maximum(variances, 1e-300)
    pooled = 1 - 1 / np.maximum(np.minimum(ratios, SETTINGS.significant**2).mean(0), 1.0)
    shares = np.maximum(pooled, 1 - SETTINGS.significant**2 / np.maximum(ratios, 1e-300))
    shares[:, [0, count]], shares[:, 2 * count :] = 1.0, 1.0
    return shares * terms
