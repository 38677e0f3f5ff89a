"""Fitting one case, and scoring the fit against its answer."""

import itertools
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np

import qtnvi
from qtnvi.bench.measures import bridged_kl, forward_kl, warm_up
from qtnvi.bench.moments import judge_moments, marginals_to_judge
from qtnvi.bench.panel.problems import Answer, Problem
from qtnvi.bench.panel.suites import Case
from qtnvi.bench.results import Row
from qtnvi.resources import single_threaded_blas
from qtnvi.targets.oracle import Oracle
from qtnvi.targets.target import Limits

_SECONDS_AN_UPDATE = 2.0


class _OutOfTime(Exception):
    """A fit is given up."""


def row_of(case: Case) -> Row:
    """Return the route, the verdict, the cost, and the errors of a reliable fit or of corrected draws."""
    problem = case.build()
    warm_up()
    start = time.process_time()
    try:
        fits = fits_of(case, problem)
    except _OutOfTime as stopped:
        return {"status": "unfinished", "cpu_seconds": time.process_time() - start, "evaluations": stopped.args[0]}
    except qtnvi.QtnviError as error:
        return {"status": "refused", "note": str(error)}
    q, seconds = fits[-1], time.process_time() - start
    answer = problem.answer() if q.report.reliable or q.corrected is not None else None
    return {
        "route": " ".join(name for name, _ in itertools.groupby(stage.name for stage in q.report.stages)),
        "reliable": q.report.reliable,
        "evaluations": sum(each.report.evaluations for each in fits),
        "cpu_seconds": seconds,
        "reported_kl": q.report.kl,
        **({} if q.corrected is None else {"effective_draws": q.corrected.ess}),
        **(
            {} if answer is None else _errors(q, problem, answer, case.seed) if q.report.reliable else _table(q, answer)
        ),
    }


def _table(q: qtnvi.Density, answer: Answer) -> Row:
    """Return the errors of the summary that an unreliable fit makes from its corrected draws."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table, truth = q.summary(), answer.truth
    is_excused = np.isin(q.names, [name for warning in caught for name in getattr(warning.message, "names", ())])
    errors = np.abs([table["mean"] - truth.mean, table["sd"] - truth.sd]) / truth.unit
    errors = np.where(np.isfinite([truth.mean, truth.sd]) & ~is_excused, errors, 0.0)
    moment, d = np.unravel_index(errors.argmax(), errors.shape)
    worst = f"corrected {table.columns[moment]} of {q.names[d]}: {table.iloc[d, moment]:.4g}"
    return {"mean_error": errors[0].max(), "sd_error": errors[1].max(), "worst": worst, "excused": is_excused.sum()}


def _errors(q: qtnvi.Density, problem: Problem, answer: Answer, seed: int) -> Row:
    """An update's evidence is that of its last batch given the others, which the answer does not hold."""
    target = problem.target
    row = judge_moments(q, answer.truth, marginals_to_judge(target, np.random.default_rng(seed)))
    if answer.log_evidence is not None and q.report.log_evidence is not None and not problem.likelihoods:
        row["log_evidence_error"] = abs(q.report.log_evidence - answer.log_evidence)
    if answer.draws is not None:
        log_p = target.log_prob(answer.draws)
        with np.errstate(all="ignore"):
            if answer.log_evidence is None:
                row["kl"] = bridged_kl(target, q, answer.draws, log_p)
            else:
                row["kl"] = forward_kl(log_p - answer.log_evidence, q.log_prob(answer.draws))
    return row


def fits_of(case: Case, problem: Problem) -> list[qtnvi.Density]:
    """Return the fit, after those of any earlier batches of data."""
    deadline = time.process_time() + case.most_seconds + _SECONDS_AN_UPDATE * len(problem.likelihoods)
    first = problem.first or problem.target
    fits = [_fit_before(deadline, score_alone(first) if case.by_score else first, case)]
    for likelihood in problem.likelihoods:
        fits.append(_fit_before(deadline, qtnvi.Target(likelihood, prior=fits[-1]), case))
    return fits


def score_alone(target: qtnvi.Target) -> qtnvi.Target:
    """Return a target with the same score and bounds, and no log density."""
    box = target._bounds
    bounds: Limits | None = None if box is None else dict(enumerate(zip(box.lower, box.upper, strict=True)))
    return qtnvi.Target(score=target.score, dim=target.dim, bounds=bounds)


def _fit_before(deadline: float, target: qtnvi.Target, case: Case) -> qtnvi.Density:
    """Give up by the CPU's clock. With `max_seconds` the fit would not be the default, and would vary with the load."""
    require = Oracle.require

    def require_in_time(oracle: Oracle, *arguments: Any, **keywords: Any) -> None:
        if time.process_time() > deadline:
            raise _OutOfTime(oracle.evaluations)
        require(oracle, *arguments, **keywords)

    with single_threaded_blas(), mock.patch.object(Oracle, "require", require_in_time):
        return qtnvi.fit(target, seed=case.seed, progress=False, **case.options)
