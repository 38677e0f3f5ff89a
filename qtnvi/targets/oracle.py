"""The one place where a fit asks its target. It counts, keeps to the budget, and cuts batches."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from qtnvi.coordinates import Bounds
from qtnvi.errors import NotFiniteError
from qtnvi.failures import is_numerical, users_code
from qtnvi.imports import torch
from qtnvi.resources import chunks
from qtnvi.targets import batches
from qtnvi.targets.sightings import Sightings
from qtnvi.targets.target import Target
from qtnvi.targets.workers import Workers
from qtnvi.variables import as_tensor

_MOST_JOBS = 16
"""At once for an executor, each of which costs it some milliseconds."""
_MOST_IN_VAIN = 4000
"""Evaluations, after which a target that has only raised is taken to do so everywhere. Each point takes a call."""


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


class _Asking(NamedTuple):
    """What is wanted at some points: `job(target, points, *arguments)`, whose arrays have `shapes` for each point."""

    job: Callable[..., list[np.ndarray]]
    arguments: tuple
    shapes: list[tuple[int, ...]]
    cost: float = 1.0
    """The evaluations that a point counts as."""


class Oracle:
    """Answers for a target in the user's own coordinates.

    An evaluation is one point at which the target is asked for its log density, its score or both.

    The answer is NaN at a point where the target raises a numerical error, as a Cholesky factorisation does far from
    the mass. The other points of that call are asked again, and counted again.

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
        self._has_answered = False
        self.has_raised = False
        """Whether the target has raised a numerical error."""
        self._pace = math.inf
        """The fewest seconds a point that any call has taken."""

    @property
    def bounds(self) -> Bounds | None:
        """The declared bounds of the points that it takes."""
        return self.target._bounds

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
        asking = _Asking(job, (log_prob, score, rows), [*[()] * log_prob, *[x.shape[1:]] * score])
        while start < len(x):
            most = rows if self._workers.executor is None else rows * _MOST_JOBS
            batch = x[start : start + int(max(min(most, self._in_time()), 1))]
            pieces = [batch] if self._workers.executor is None else np.array_split(batch, _jobs_for(len(batch)))
            answers += self._answers(asking, pieces)
            start += len(batch)
        found = [np.concatenate(column) for column in zip(*answers, strict=True)]
        if log_prob and prior:
            self.sightings.note(x, found[0])
        return found

    def terms(self, x: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` summands of log p at points within the bounds: (n, D) -> (n, count)."""
        return self._in_pieces(_Asking(_terms_at, (), [(count,)]), x, x.shape[1] + count)

    def weighted_score(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of those summands' sum with some weights: (n, D)."""
        rows = np.hstack([x, weights])
        return self._in_pieces(_Asking(_weighted_score_at, (), [x.shape[1:]]), rows, rows.shape[1])

    def dropped_constants(self, x: np.ndarray) -> np.ndarray:
        """Return what the target's library leaves out of log p, at those of some points that have any density."""
        return self._run(_dropped_constants, [(x,)], 2 * len(x))[0]

    def factors(self, jobs: Sequence[tuple[int, Sequence[np.ndarray]]]) -> list[np.ndarray]:
        """Return declared factors, each given by its number, on the product of a grid for each argument.

        Every factor at one point each is one evaluation, so the count is that of the largest grid.
        """
        rows = (self.rows or batches.SETTINGS.most_rows) * len(jobs)
        count = max(math.prod(map(len, nodes)) for _, nodes in jobs)
        tables = self._run(_attempt, [(_factor_on_grid, *job, rows) for job in jobs], count)
        for k, (number, nodes) in enumerate(jobs):
            if isinstance(tables[k], Exception):
                asking = _Asking(_factor_at, (number, rows), [()], cost=1 / len(jobs))
                tables[k] = self._salvage(asking, _mesh(nodes), tables[k])[0].reshape([len(axis) for axis in nodes])
        return tables

    @contextlib.contextmanager
    def tracing_nans(self) -> Iterator[None]:
        """Where the target is blamed for a NaN that stands for an error of its own, raise that error instead."""
        try:
            yield
        except NotFiniteError as blame:
            error = None
            with contextlib.suppress(*OUT_OF_BUDGET):
                error = self._run(_attempt, [(_evaluate_strictly, blame.point)], 1)[0]
            if not isinstance(error, Exception):
                raise
            error.add_note(f"qtnvi takes this error for a NaN, and {blame}")
            raise error from error.__cause__

    def _in_pieces(self, asking: _Asking, rows: np.ndarray, width: int) -> np.ndarray:
        pieces = [rows[part] for part in chunks(len(rows), width, batches.SETTINGS.most_numbers // 4)]
        return np.concatenate([answer for (answer,) in self._answers(asking, pieces)])

    def _answers(self, asking: _Asking, pieces: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        results = self._attempts(asking, pieces)
        return [
            self._salvage(asking, piece, result) if isinstance(result, Exception) else result
            for piece, result in zip(pieces, results, strict=True)
        ]

    def _salvage(self, asking: _Asking, x: np.ndarray, error: Exception) -> list[np.ndarray]:
        """Answer for the n points of a call that raised, by Dorfman's group testing.

        They are asked in groups of sqrt(n), and those of a group that raises one by one. That takes at most 2 n
        evaluations, where halving takes n log2(n) if many points raise.
        """
        if not self._has_answered and self.evaluations > _MOST_IN_VAIN:
            raise error
        self.has_raised = True
        found = [np.full((len(x), *shape), np.nan) for shape in asking.shapes]
        waiting = np.arange(len(x))
        for size in sorted({math.isqrt(len(x)), 1}, reverse=True):
            groups = [waiting[start : start + size] for start in range(0, len(waiting), size)]
            failed = np.zeros(len(x), bool)
            for rows, result in zip(groups, self._attempts(asking, [x[rows] for rows in groups]), strict=True):
                if isinstance(result, Exception):
                    failed[rows] = True
                else:
                    for column, part in zip(found, result, strict=True):
                        column[rows] = part
            waiting = np.flatnonzero(failed)
            if not len(waiting):
                break
        # A batch may round otherwise than its points do alone. But an error that never recurs was not about them.
        if not len(waiting) and not isinstance(self._attempts(asking, [x])[0], Exception):
            raise error
        return found

    def _attempts(self, asking: _Asking, pieces: Sequence[np.ndarray]) -> list[Any]:
        """Return the answers for each piece, or its numerical error."""
        count = math.ceil(asking.cost * sum(map(len, pieces)))
        results = self._run(_attempt, [(asking.job, piece, *asking.arguments) for piece in pieces], count)
        if not self._has_answered:
            self._has_answered = any(isinstance(each, list) and np.isfinite(each[0]).any() for each in results)
        return results

    def _rows_for(self, x: np.ndarray) -> int:
        few, trials = batches.SETTINGS.few_rows, batches.SETTINGS.trials
        if self.rows is None and len(x) > few:
            rows = self._run(_attempt, [(_measured_rows, x[0])], sum(trials))[0]
            if isinstance(rows, Exception):  # in the first trial; the next request has another point to try
                self.evaluations -= sum(trials[1:])
                return few
            self.rows = rows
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


def _attempt(target: Target, function: Callable[..., Any], *job: Any) -> Any:
    """A numerical error is returned, so that the other jobs go on."""
    try:
        with users_code():
            return function(target, *job)
    except Exception as error:
        if not is_numerical(error):
            raise
        return error


def _evaluate(target: Target, x: np.ndarray, log_prob: bool, score: bool, rows: int) -> list[np.ndarray]:
    with torch.no_grad():
        return [part.detach().numpy() for part in target._lenient()._evaluate(as_tensor(x), log_prob, score, rows)]


def _evaluate_strictly(target: Target, point: np.ndarray) -> bool:
    """Call each of the user's functions at a point, for any error that it raises."""
    score = target._score is not None or target._backend == "torch"
    return bool(target._evaluate(as_tensor(point[None]), target._log_prob is not None, score, 1))


def _evaluate_likelihood(target: Target, *job: Any) -> list[np.ndarray]:
    return _evaluate(target._likelihood(), *job)


def _terms_at(target: Target, x: np.ndarray) -> list[np.ndarray]:
    assert target._terms is not None
    return [target._terms.values(x)]


def _weighted_score_at(target: Target, rows: np.ndarray) -> list[np.ndarray]:
    assert target._terms is not None
    return [target._terms.weighted_score(*np.hsplit(rows, [target.dim]))]


def _dropped_constants(target: Target, x: np.ndarray) -> np.ndarray:
    assert target._with_constants is not None
    whole, (log_p,) = target._with_constants(x), _evaluate(target, x, True, False, len(x))
    return whole[np.isfinite(log_p)] - log_p[np.isfinite(log_p)]


def _measured_rows(target: Target, point: np.ndarray) -> int:
    return target._lenient()._measured_rows(as_tensor(point), target._log_prob is not None, target._score is not None)


def _mesh(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of some grids, with a row for each point and contiguous columns."""
    return np.array([axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij")]).T


def _factor_on_grid(target: Target, number: int, nodes: Sequence[np.ndarray], rows: int) -> np.ndarray:
    return _factor_at(target, _mesh(nodes), number, rows)[0].reshape([len(axis) for axis in nodes])


def _factor_at(target: Target, x: np.ndarray, number: int, rows: int) -> list[np.ndarray]:
    assert target._factors is not None
    function, columns = target._factors[number].function, [as_tensor(column) for column in x.T]
    with torch.no_grad():
        values = [function(*(column[part] for column in columns)) for part in chunks(len(x), 1, rows)]
    return [torch.cat(values).numpy()]
