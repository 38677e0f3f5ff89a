"""The density of the continuous variables alone: log p(h) = log sum_z p(h, z).

Its score is the mean of the joint score under p(z | h). The tables are linear in the target's answers, so that mean is
a weighted sum of the scores at the same points.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qtnvi.numerics.sum_product import MOST_WORK
from qtnvi.resources import chunks
from qtnvi.summing.design import Design
from qtnvi.summing.reduced import Reduced


class Settings(NamedTuple):
    saving: float = 2.0  # times fewer evaluations that interpolation must take
    patience: int = 40  # full tabulations' worth that it may waste before it is given up
    doubts: int = 3  # points that are made in full, before -inf at the few configurations is believed of them all


SETTINGS = Settings()


class Batch(NamedTuple):
    """Some rows of a request."""

    rows: np.ndarray
    values: np.ndarray
    scores: np.ndarray | None = None
    """Of the answers, if they came with them: (n, configurations, C)."""
    reduced: Reduced | None = None


class Sums:
    """For a design, and a point h (1, C) that has some density."""

    def __init__(self, design: Design, h: np.ndarray, rng: np.random.Generator, may_reduce: bool = True) -> None:
        self.design, self.graph, self.source = design, design.graph, design.source
        self.first = design.checked_tables(h)
        self.has_lost_anchor = False
        """Whether some h had density, and none at the anchor."""
        self._reduced: Reduced | None = None
        self._credit, self._doubts = SETTINGS.patience * len(design), SETTINGS.doubts
        self.has_score = self.source.has_score and self.graph.work <= MOST_WORK
        if may_reduce and self._pays(1) and self.graph.work <= MOST_WORK:
            self._reduce(h, rng)
        if self.has_score and len(self.source.sizes):
            log_p, score = self.log_prob_and_score(np.vstack([h, self.source.around(h, 0.1, rng)]))
            self.has_score = bool(np.isfinite(score[np.isfinite(log_p)]).all())  # 0 log 0 has no gradient

    @property
    def cost(self) -> int:
        """About how many evaluations a sum takes."""
        if self._reduced is not None:
            return len(self._reduced.configurations)
        return len(self.design) * (1 if self.design.scopes is None else 2)

    @property
    def is_reduced(self) -> bool:
        return self._reduced is not None

    def tables(self, h: np.ndarray) -> np.ndarray:
        values = np.full((len(h), self.graph.length), -np.inf)
        for batch in self._batches(h, False):
            values[batch.rows] = batch.values
        return values

    def log_prob(self, h: np.ndarray) -> np.ndarray:
        log_p = np.full(len(h), -np.inf)
        for batch in self._batches(h, False):
            log_p[batch.rows] = self.graph.log_sums(batch.values)
        return log_p

    def log_prob_and_score(self, h: np.ndarray) -> list[np.ndarray]:
        log_p, score = np.full(len(h), -np.inf), np.zeros(h.shape)
        for rows, values, scores, reduced in self._batches(h, True):
            log_p[rows], shares = self.graph.probabilities(values)
            weights = shares @ self.design.matrix if reduced is None else reduced.weights(shares)
            with np.errstate(all="ignore"):
                if scores is None:
                    score[rows] = self._score_of_terms(h[rows], weights, shares)
                else:
                    score[rows] = np.einsum("nm,nmc->nc", weights, np.where(weights[..., None] != 0, scores, 0.0))
        return [log_p, score]

    def _batches(self, h: np.ndarray, score: bool) -> Iterator[Batch]:
        """Rows that are left out have no density."""
        for part in chunks(len(h), max(self.graph.length, self.cost * h.shape[1])):
            waiting, count = np.r_[part], 1
            while len(waiting) and (reduced := self._reduced) is not None:
                log_p, *scores = self.source.crossed(h[waiting], reduced.configurations, score)
                held, is_finite = reduced.holds(log_p), np.isfinite(log_p).all(1)
                self._credit += held.sum() * len(self.design) - log_p.size
                yield Batch(waiting[held], reduced.tables(log_p[held]), scores[0][held] if score else None, reduced)
                yield from self._without_numbers(h, waiting[~is_finite], log_p[~is_finite], score)
                waiting = waiting[is_finite & ~held]
                for batch in self._in_full(h, waiting[:count], score):
                    yield batch
                    reduced.learn(batch.values)
                if self._credit < 0 or not (reduced.is_tested and self._pays(reduced.rank)):
                    self._reduced = None
                waiting, count = waiting[count:], 2 * count
            yield from self._in_full(h, waiting, score)

    def _without_numbers(self, h: np.ndarray, rows: np.ndarray, log_p: np.ndarray, score: bool) -> Iterator[Batch]:
        """A NaN anywhere is a NaN in the sum. With -inf at every configuration, h is most likely beyond a wall."""
        is_broken, is_empty = ~(log_p < np.inf).all(1), (log_p == -np.inf).all(1)
        if is_broken.any():
            yield Batch(rows[is_broken], np.full((is_broken.sum(), self.graph.length), np.nan))
        yield from self._in_full(h, rows[~is_broken & ~is_empty], score)
        for row in rows[is_empty]:
            for batch in self._in_full(h, np.array([row] * (self._doubts > 0), int), score):
                self._doubts = self._doubts - 1 if self.graph.log_sums(batch.values)[0] == -np.inf else 2**62
                yield batch

    def _in_full(self, h: np.ndarray, rows: np.ndarray, score: bool) -> Iterator[Batch]:
        design = self.design
        width = max(self.graph.length, len(design) * (h.shape[1] if design.scopes is None else len(design.scopes)))
        for part in chunks(len(rows), width) if len(rows) else ():
            answers, *scores = design.answers(h[rows[part]], score)
            if design.is_anchored:
                self.has_lost_anchor |= bool(np.isfinite(answers[answers[:, 0, 0] == -np.inf]).any())
            yield Batch(rows[part], design.tables(answers), scores[0] if scores else None)

    def _score_of_terms(self, h: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A level with no mass gives way to one that has, since its gradient may be NaN even with no weight."""
        source, graph, count = self.source, self.graph, len(self.design)
        score, rows = np.full(h.shape, np.nan), np.flatnonzero(shares[:, : graph.starts[1]].sum(1) > 0)
        if self.design.scopes is None or not len(rows):
            return score
        starts, levels = graph.starts[: len(graph.sizes)], self.design.configurations()
        alone = shares[rows, : graph.starts[len(starts)]] > 0
        possible = np.maximum.reduceat(alone * np.arange(alone.shape[1]), starts, axis=1) - starts
        levels = np.where(alone[:, starts + levels], levels, possible[:, None]).reshape(-1, len(starts))
        x = source.points(h[rows].repeat(count, 0), levels)
        scores = source.oracle.weighted_score(x, weights[rows].reshape(len(x), -1))[:, source.continuous]
        score[rows] = scores.reshape(len(rows), count, -1).sum(1)
        return score

    def _pays(self, rank: int) -> bool:
        return SETTINGS.saving * (rank + 2) <= len(self.design)

    def _reduce(self, h: np.ndarray, rng: np.random.Generator) -> None:
        """Learn at random points until two in a row add nothing, so that the span holds the gradient too."""
        reduced, idle = Reduced(self.graph, self.first[0], rng), 0
        for _ in range(SETTINGS.patience):
            if idle == 2 or not (reduced.is_tested and self._pays(reduced.rank)):
                break
            before, near = reduced.rank, self.source.around(h, 1.0, rng)
            if reduced.learn(self.design.tables(self.design.answers(near)[0])):
                idle = idle + 1 if reduced.rank == before else 0
        self._reduced = reduced if reduced.is_tested and self._pays(reduced.rank) else None
