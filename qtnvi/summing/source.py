"""The target as a function of the continuous variables h, and of the levels of some others."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from qtnvi.coordinates import Bounds
from qtnvi.errors import NotFiniteError, TargetError
from qtnvi.kinds import wrap_angles
from qtnvi.resources import chunks
from qtnvi.targets.oracle import Oracle

_RADII = (1.0, 1.0, 1.0, 3.0, 3.0, 10.0, 30.0, 100.0)
"""How far from the origin, with the bounds opened, h is drawn in turn until some configuration has density there."""
_RANDOM_ANCHORS = (32, 2048)
"""For each h in a first pass, and in a second."""


class NoDensityError(TargetError):
    """No point was found at which log p is finite."""


class Source:
    """`listed` has the values of each variable that is to be summed, and `fixed` the one value of any that is held."""

    def __init__(
        self, oracle: Oracle, listed: Mapping[int, np.ndarray], fixed: Mapping[int, float] | None = None
    ) -> None:
        self.oracle, self.listed, self.fixed = oracle, dict(listed), dict(fixed or {})
        self.target, self.summed = oracle.target, list(listed)
        self.continuous = [d for d in range(self.target.dim) if d not in self.listed and d not in self.fixed]
        self.sizes = np.array([len(values) for values in self.listed.values()], int)
        self._values, self._starts = np.concatenate([[], *self.listed.values()]), self.sizes.cumsum() - self.sizes

    @cached_property
    def bounds(self) -> Bounds:
        """Of h."""
        whole, far = self.oracle.bounds, np.full(self.target.dim, np.inf)
        return (whole or Bounds(-far, far)).select(self.continuous)

    @property
    def origin(self) -> np.ndarray:
        """That of h with its bounds opened, or where an adapter's model starts: (1, C)."""
        start = self.target._start
        return (
            self.bounds.inverse(np.zeros((1, len(self.continuous))))[0]
            if start is None
            else start[None, self.continuous]
        )

    @property
    def has_score(self) -> bool:
        return bool(self.continuous) and (self.target._score is not None or self.target._backend == "torch")

    def points(self, h: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the target's own points, for rows of h and of levels. Either may have one row for all."""
        x = np.empty((len(levels) if len(h) == 1 else len(h), self.target.dim))
        x[:, self.continuous] = self._wrapped(h)
        x[:, self.summed], x[:, list(self.fixed)] = self._values[levels + self._starts], list(self.fixed.values())
        return x

    def log_prob(self, h: np.ndarray, levels: np.ndarray) -> np.ndarray:
        pieces = chunks(len(levels), self.target.dim)
        points = (self.points(h if len(h) == 1 else h[rows], levels[rows]) for rows in pieces)
        return np.concatenate([self.oracle.ask(x, True, False)[0] for x in points])

    def crossed(self, h: np.ndarray, levels: np.ndarray, score: bool) -> list[np.ndarray]:
        """Return log p at each h with each configuration (n, m), and perhaps its gradient in h (n, m, C)."""
        count, found = len(h) * len(levels), []
        for part in chunks(count, self.target.dim):
            rows, columns = np.divmod(np.r_[part], len(levels))
            log_p, *scores = self.oracle.ask(self.points(h[rows], levels[columns]), True, score)
            found.append([log_p, *(each[:, self.continuous] for each in scores)])
        joined = map(np.concatenate, zip(*found, strict=True))
        return [each.reshape(len(h), len(levels), *each.shape[1:]) for each in joined]

    def nearest_levels(self, x: np.ndarray) -> np.ndarray:
        """Return those of the target's own points: (n, D) -> (n, variables summed)."""
        columns = [np.searchsorted((v[1:] + v[:-1]) / 2, x[:, d]) for d, v in self.listed.items()]
        return np.array(columns, int).T.reshape(len(x), len(columns))

    def around(self, h: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
        """Return points at random near some others, with the bounds opened."""
        return self.bounds.inverse(self.bounds.forward(h)[0] + spread * rng.uniform(-1, 1, h.shape))[0]

    def find_density(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a point h (1, C) and a configuration at which log p is finite.

        Plain ones come first. A constraint most often leaves them their neighbours, as none occupied or all does.
        """
        start, top = self.target._start, self.sizes - 1
        ramp = (np.arange(len(top)) + 1) * self.sizes // (len(top) + 1)
        plain = np.array([0 * top, top, ramp, top // 2, *(() if start is None else self.nearest_levels(start[None]))])
        for count in _RANDOM_ANCHORS[: 1 if self.target._terms or not len(top) else None]:
            for radius in _RADII:
                h, levels = self.around(self.origin, radius, rng), np.vstack([plain, self.random_levels(count, rng)])
                log_p = self.log_prob(h, levels)
                finite = np.isfinite(log_p)
                if finite.any():
                    return h, levels[log_p.argmax() if finite.all() else finite.argmax()]
        self.require_numbers(h, levels, log_p)
        return None

    def random_levels(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.sizes, size=(count, len(self.sizes)))

    def require_numbers(self, h: np.ndarray, levels: np.ndarray, log_p: np.ndarray) -> None:
        """Refuse a NaN or +inf. To take it for no mass could drop a value that has most."""
        for row in np.flatnonzero(~(log_p < np.inf))[:1]:
            x, finite = self.points(h, levels[[row]])[0], levels[np.isfinite(log_p)]
            moved = np.flatnonzero(min(finite != levels[row], key=np.sum)) if len(finite) else ()
            where = self.target._variables.describe(x, [self.summed[k] for k in moved])
            remedy = "return -inf where a value is impossible, and use xlogy for 0 * log(0)"
            raise NotFiniteError(f"the log density is {log_p[row]} at {where}; {remedy}", x)

    def nowhere_error(self) -> TargetError:
        return NoDensityError(
            "the log density is -inf at every point tried; check the declared values and the bounds. If few "
            "configurations are possible, declare the factors with Target.from_factors"
        )

    def _wrapped(self, h: np.ndarray) -> np.ndarray:
        return wrap_angles(self._kinds, h) if any(self._kinds) else h

    @cached_property
    def _kinds(self) -> Sequence:
        return [self.target._variables.kind(d) for d in self.continuous]
