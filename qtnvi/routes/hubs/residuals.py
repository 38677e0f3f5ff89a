"""What Laplace's approximation misses: each wire's shift, scale, skew and tails, and its pull on its parents.

The wires y are nearly standard normal. So each one's residual score is regressed, on draws from the fit:

    score_i + y_i = a_i(h) + b_i(h) y_i + sum_j c_ij y_j + shapes(y_i) . skews_i.

a, b and c go to a second gate, which is a natural-gradient step on the ELBO. The skews go to the network.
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
    largest_change: float = 4.0  # of a wire's precision in one step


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
        gate, count = self.gate, len(self.gate.centre)
        y, errors = answers.points[:, count:].T, (answers.scores + answers.points)[:, count:].T.copy()
        values = features(as_tensor((answers.points[:, :count] - gate.centre) / gate.lengths), as_tensor(gate.nodes))
        basis = _orthonormal(values.numpy(), weights)
        terms = np.concatenate(
            [_regressed(y[rows], errors[rows], basis.T @ values.numpy().T, weights) for rows in _by_wire(y)]
        )
        shifts, squeezes, skews = np.split(terms, [len(basis), 2 * len(basis)], axis=1)
        precision = np.clip(1 - squeezes[:, 0], 1 / SETTINGS.largest_change, SETTINGS.largest_change)
        log_scales = squeezes / (2 * precision[:, None])
        log_scales[:, 0] = -np.log(precision) / 2
        gains, shares = gate.gains.copy(), weights / weights.sum()
        for links in chunks(len(pattern.columns), len(weights)):
            rows, parents = pattern.rows[links], pattern.columns[links]
            pulls = (errors[rows] * y[parents]) @ shares * (rows != parents)
            gains[0, links] += pulls / precision[rows]
        gains[:, pattern.diagonal] += basis @ (shifts / precision[:, None]).T
        gains *= np.sqrt(precision)[pattern.rows]
        ends = wires.extent(y.T)
        return Residuals(replace(gate, log_scales=gate.log_scales + basis @ log_scales.T, gains=gains), skews, ends)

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


def _regressed(y: np.ndarray, errors: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each wire's coefficients of the features, of y times them, and of the shapes. `errors` lose the fit."""
    y = np.ascontiguousarray(y)
    design = np.concatenate(
        [np.broadcast_to(values, (len(y), *values.shape)), y[:, None] * values, wires.shapes(y)[1]], 1
    )
    weighted = design * weights
    gram = weighted @ design.swapaxes(1, 2) + SETTINGS.ridge * np.eye(design.shape[1])
    terms = np.linalg.solve(gram, weighted @ errors[:, :, None])
    errors -= (terms.swapaxes(1, 2) @ design)[:, 0]
    return terms[:, :, 0]
