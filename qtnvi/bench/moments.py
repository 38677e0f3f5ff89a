"""Judging the means and sds that a fit gives, and those of its marginals, against the truth."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import qtnvi
from qtnvi.bench.results import Row

WRONG = 0.2
"""In true sds."""
ERRORS = ("mean_error", "sd_error", "marginal_mean_error", "marginal_sd_error")
"""The columns of a row that hold the worst error of the moments that were not excused."""


@dataclass(frozen=True)
class Truth:
    """Each variable's mean and sd, or inf where it has none. Errors are in `unit`s, which are the sds where finite."""

    mean: np.ndarray
    sd: np.ndarray
    unit: np.ndarray


@dataclass(frozen=True)
class _Answer:
    column: str
    text: str
    error: float
    excused: bool


def judge_moments(q: qtnvi.Density, truth: Truth, marginals: Sequence[int]) -> Row:
    """Return the `ERRORS`, the worst answer in words, how many moments were excused, and how many of those needlessly.

    A moment is excused if asking for it gives a `FitWarning` that names its variable, or is refused, or if it is of
    a marginal that says it is less reliable than the fit. An excuse is needless if the value is right all the same.
    """
    answers = list(_answers(q, truth, range(q.dim), ""))
    for d in marginals:
        try:
            marginal = q.marginal(d)
        except qtnvi.QtnviError:
            answers += [_Answer(column, "", math.inf, excused=True) for column in ERRORS[2:]]
            continue
        answers += _answers(marginal, truth, [d], "marginal_", q.report.reliable and not marginal.report.reliable)
    claimed = [answer for answer in answers if not answer.excused]
    excused = [answer for answer in answers if answer.excused]
    return {
        **{column: max((a.error for a in claimed if a.column == column), default=0.0) for column in ERRORS},
        "worst": max(claimed, key=lambda answer: answer.error).text if claimed else "",
        "excused": len(excused),
        "needless": sum(answer.error <= WRONG for answer in excused),
    }


def marginals_to_judge(target: qtnvi.Target, rng: np.random.Generator) -> list[int]:
    """Choose a variable that has a declared bound and one that has none, or only one if all are alike."""
    box = target._bounds
    bounded = np.zeros(target.dim, bool) if box is None else np.isfinite([box.lower, box.upper]).any(0)
    return [int(rng.choice(np.flatnonzero(kind))) for kind in (bounded, ~bounded) if kind.any()]


def worst_error(row: Row) -> float:
    """Return the largest of a row's `ERRORS`. A NaN is infinitely bad."""
    errors = [float(row[column]) for column in ERRORS if row.get(column)]
    return math.inf if any(map(math.isnan, errors)) else max(errors, default=0.0)


def _answers(
    q: qtnvi.Density, truth: Truth, variables: Sequence[int], prefix: str, doubted: bool = False
) -> Iterator[_Answer]:
    for moment, query, right in (("mean", q.mean, truth.mean), ("sd", q.sd, truth.sd)):
        values, undetermined = _ask(query, q.names)
        for name, value, d in zip(q.names, values, variables, strict=True):
            text = f"{prefix.replace('_', ' ')}{moment} of {name}: {value:.4g} for {right[d]:.4g}"
            error = _error(float(value), float(right[d]), float(truth.unit[d]))
            yield _Answer(f"{prefix}{moment}_error", text, error, doubted or name in undetermined)


def _ask(query: Callable[[], np.ndarray], names: Sequence[str]) -> tuple[np.ndarray, set[str]]:
    """Return a query's values, and the variables for which it does not vouch."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qtnvi.FitWarning)
        try:
            values = query()
        except qtnvi.QtnviError:
            return np.full(len(names), np.nan), set(names)
    return values, {name for warning in caught for name in getattr(warning.message, "names", ())}


def _error(value: float, right: float, unit: float) -> float:
    if math.isfinite(value) and math.isfinite(right):
        return abs(value - right) / unit
    return 0.0 if value == right else math.inf
