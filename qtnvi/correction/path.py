"""A fit beside its target, both in the coordinates of its wires."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Bounds, Coordinates
from qtnvi.density.evaluate import log_density
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.numerics.function import OVERFLOW
from qtnvi.targets.oracle import Oracle
from qtnvi.targets.view import View


class Points(NamedTuple):
    """Positions (n, D), with what is known there."""

    z: np.ndarray
    log_ratio: np.ndarray
    """log p / q, or -inf where either is zero or no number."""
    broken: np.ndarray
    """Where the target gave NaN or +inf."""


def joined(parts: Sequence[Points]) -> Points:
    return Points(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Path:
    """`view` is the target in the coordinates of `state`."""

    state: State
    view: View

    @classmethod
    def between(cls, state: State, coordinates: Coordinates, oracle: Oracle, columns: Sequence[int]) -> "Path":
        """`columns` says which of the fit's variables each of the target's is."""
        return cls(state, View(_Matched(oracle, columns), coordinates))

    def draws(self, count: int, rng: np.random.Generator) -> Points:
        """Return independent draws from q, for an evaluation each."""
        self.view.oracle.require(count)
        return self.at(draw(self.state, count, rng))

    def at(self, z: np.ndarray) -> Points:
        log_p, log_q = self.view.log_prob(z), log_density(self.state, z)
        is_live = np.isfinite(log_p) & np.isfinite(log_q)
        return Points(z, np.where(is_live, log_p - np.where(is_live, log_q, 0.0), -np.inf), ~(log_p < np.inf))


class _Matched(Oracle):
    """An oracle that takes the variables in the fit's order, and keeps overflowed points from the target."""

    def __init__(self, oracle: Oracle, columns: Sequence[int]) -> None:
        super().__init__(oracle.target, around=oracle._around)
        self.limit, self._columns = oracle.limit, np.asarray(columns)

    @property
    def bounds(self) -> Bounds | None:
        own = self.target._bounds
        return None if own is None else own.select(np.argsort(self._columns).tolist())

    def ask(self, x: np.ndarray, log_prob: bool, score: bool, prior: bool = True) -> list[np.ndarray]:
        sound = (np.abs(x) < OVERFLOW**3).all(-1)
        found = super().ask(x[np.ix_(sound, self._columns)], log_prob, score, prior)
        answers: list[np.ndarray] = []
        if log_prob:
            answers.append(np.full(len(x), -np.inf))
            answers[-1][sound] = found[0]
        if score:
            answers.append(np.zeros(x.shape))
            answers[-1][np.ix_(sound, self._columns)] = found[-1]
        return answers
