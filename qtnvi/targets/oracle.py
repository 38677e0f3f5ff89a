"""The one place where a fit asks its target. It counts, keeps to the budget, and cuts batches."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from qtnvi.imports import torch
from qtnvi.resources import chunks
from qtnvi.targets import batches
from qtnvi.targets.sightings import Sightings
from qtnvi.targets.target import Target
from qtnvi.targets.workers import Workers
from qtnvi.variables import as_tensor

_MOST_JOBS = 16
"""At once for an executor, each of which costs it some milliseconds."""


class OutOfEvaluations(Exception):
    """A request would pass the limit, so none of it was made. The driver catches this, and no user sees it."""


class OutOfTime(Exception):
    """The same, for the deadline."""


OUT_OF_BUDGET = (OutOfEvaluations, OutOfTime)


class Limit(NamedTuple):
    """Where asking must stop."""

    evaluations: float = math.inf
    deadline: float = math.inf
    """On the clock `time.perf_counter`."""


class Oracle:
    """Answers for a target in the user's own coordinates.

    An evaluation is one point at which the target is asked for its log density, its score or both.

    Args:
        around: Gives a context for each call of the target.
    """

    def __init__(
        self,
        target: Target,
        executor: Executor | None = None,
        around: Callable[[], contextlib.AbstractContextManager] = contextlib.nullcontext,
    ) -> None:
        self.target, self._workers, self._around = target, Workers(target, executor), around
        self.evaluations, self.limit = 0, Limit()
        self.rows = target._batch_size
        """The most points in one call. Unless the user chose, the first large request finds it."""
        self.on_answer: Callable[[int], None] = lambda evaluations: None
        self.sightings = Sightings()
        self._pace = math.inf
        """The fewest seconds a point that any call has taken."""

    def affordable(self) -> float:
        """Return how many more evaluations a plan may count on."""
        return max(min(self.limit.evaluations - self.evaluations, self._in_time()), 0)

    def require(self, count: int) -> None:
        """Raise unless the budget has room for `count` evaluations."""
        if self.evaluations + count > self.limit.evaluations:
            raise OutOfEvaluations
        if time.perf_counter() > self.limit.deadline:
            raise OutOfTime

    def ask(self, x: np.ndarray, log_prob: bool, score: bool, prior: bool = True) -> list[np.ndarray]:
        """Return log p (n,), the score (n, D), or both in that order, at points (n, D). Any `prior` may be left out."""
        if not len(x):
            return _evaluate(self.target, x, log_prob, score, 1)
        rows = self._rows_for(x)
        self.require(len(x))
        answers, start, job = [], 0, _evaluate if prior else _evaluate_likelihood
        while start < len(x):
            most = rows if self._workers.executor is None else rows * _MOST_JOBS
            batch = x[start : start + int(max(min(most, self._in_time()), 1))]
            pieces = [batch] if self._workers.executor is None else np.array_split(batch, _jobs_for(len(batch)))
            answers += self._run(job, [(piece, log_prob, score, rows) for piece in pieces], len(batch))
            start += len(batch)
        found = [np.concatenate(column) for column in zip(*answers, strict=True)]
        if log_prob and prior:
            self.sightings.note(x, found[0])
        return found

    def dropped_constants(self, x: np.ndarray) -> np.ndarray:
        """Return what the target's library leaves out of log p, at those of some points that have any density."""
        return self._run(_dropped_constants, [(x,)], 2 * len(x))[0]

    def factors(self, jobs: Sequence[tuple[int, Sequence[np.ndarray]]]) -> list[np.ndarray]:
        """Return declared factors, each given by its number, on the product of a grid for each argument.

        Every factor at one point each is one evaluation, so the count is that of the largest grid.
        """
        rows = (self.rows or batches.SETTINGS.most_rows) * len(jobs)
        count = max(math.prod(map(len, nodes)) for _, nodes in jobs)
        return self._run(_factor_on_grid, [(*job, rows) for job in jobs], count)

    def _rows_for(self, x: np.ndarray) -> int:
        if self.rows is None and len(x) > batches.SETTINGS.few_rows:
            self.rows = self._run(_measured_rows, [(x[0],)], sum(batches.SETTINGS.trials))[0]
        return self.rows or len(x)

    def _in_time(self) -> float:
        """Return the points that half of the time left would buy. A score may cost more than the pace has shown."""
        if self.limit.deadline == math.inf:
            return math.inf
        return (self.limit.deadline - time.perf_counter()) / (2 * self._pace)

    def _run(self, function: Callable[..., Any], jobs: Sequence[tuple], count: int) -> list[Any]:
        self.require(count)
        self.evaluations += count
        began = time.perf_counter()
        with self._around():
            results = self._workers.run(function, jobs)
        self._pace = min(self._pace, max(time.perf_counter() - began, 1e-9) / count)
        self.on_answer(self.evaluations)
        return results


def _jobs_for(count: int) -> int:
    """Small batches get few jobs, and a power of two divides evenly. The number of workers plays no part."""
    wanted = 2 ** max(count.bit_length() // 2 - 2, 1)
    return max(min(wanted, _MOST_JOBS, count // 2), 1)


def _evaluate(target: Target, x: np.ndarray, log_prob: bool, score: bool, rows: int) -> list[np.ndarray]:
    with torch.no_grad():
        return [part.detach().numpy() for part in target._evaluate(as_tensor(x), log_prob, score, rows)]


def _evaluate_likelihood(target: Target, *job: Any) -> list[np.ndarray]:
    return _evaluate(target._likelihood(), *job)


def _dropped_constants(target: Target, x: np.ndarray) -> np.ndarray:
    assert target._with_constants is not None
    whole, (log_p,) = target._with_constants(x), _evaluate(target, x, True, False, len(x))
    return whole[np.isfinite(log_p)] - log_p[np.isfinite(log_p)]


def _measured_rows(target: Target, point: np.ndarray) -> int:
    return target._measured_rows(as_tensor(point), target._log_prob is not None, target._score is not None)


def _factor_on_grid(target: Target, number: int, nodes: Sequence[np.ndarray], rows: int) -> np.ndarray:
    assert target._factors is not None
    mesh, function = np.meshgrid(*nodes, indexing="ij"), target._factors[number].function
    columns = [as_tensor(axis.ravel()) for axis in mesh]
    with torch.no_grad():
        values = [function(*(column[part] for column in columns)) for part in chunks(mesh[0].size, 1, rows)]
    return torch.cat(values).numpy().reshape(mesh[0].shape)
