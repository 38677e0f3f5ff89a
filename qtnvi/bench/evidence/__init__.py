"""Is the evidence right, and its error honest? With it, updating batch by batch, and Savage-Dickey ratios."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.evidence.libraries import LIBRARIES, target
from qtnvi.bench.evidence.models import DIMS, TESTED, exact
from qtnvi.bench.evidence.updating import updated
from qtnvi.bench.runner import Cases, Row, Run

UPDATING, SAVAGE_DICKEY, ROUGH = "updating", "Savage-Dickey", "rough"
_SEEDS, _UPDATES, _ROWS, _NULL_SDS = 3, 20, 50, 4.0
_CORRECTING_DRAWS = 1000
_ROUGH_EVALUATIONS = 1500
"""Too few for most of the models, so that the errors are large."""


def cases(quick: bool) -> Cases:
    """The quick ones are the first seed's in torch, without the updates."""
    found: dict[Run, Callable[[Run], Row]] = {}
    for seed in range(1 if quick else _SEEDS):
        for library in ["torch"] if quick else LIBRARIES:
            found |= {Run(library, model, dim, seed): _evidence for model, dim in DIMS.items()}
        found |= {Run("torch", model, dim, seed, ROUGH): _evidence for model, dim in DIMS.items()}
        found |= {Run("torch", model, DIMS[model], seed, SAVAGE_DICKEY): _savage_dickey for model in TESTED}
        if not quick:
            found[Run("torch", "logistic", 8, seed, UPDATING)] = _updating
    return {run: partial(job, run) for run, job in found.items()}


def _evidence(run: Run) -> Row:
    """Each library has seeds of its own, or their errors would be the same ones over again."""
    rng = np.random.default_rng([run.seed, list(LIBRARIES).index(run.method)])
    budget = _ROUGH_EVALUATIONS if run.setting == ROUGH else None
    report = qtnvi.fit(target(run.method, run.target), seed=rng, max_evaluations=budget, progress=False).report
    assert report.log_evidence is not None
    return {
        "log_evidence_error": abs(report.log_evidence - exact(run.target).log_evidence),
        "stated_evidence_error": report.log_evidence_error,
        "evaluations": report.evaluations,
        "reliable": report.reliable,
    }


def _savage_dickey(run: Run) -> Row:
    """The prior's density is known, so the ratio's error is that of the marginal. The null is put on each side."""
    known, whole, d = exact(run.target), target(run.method, run.target), TESTED[run.target]
    q = qtnvi.fit(whole, seed=run.seed, progress=False)
    assert known.log_marginal is not None
    marginal, row = q.marginal(d), {}
    for side, sign in (("below", -1), ("above", 1)):
        null = known.mean + sign * _NULL_SDS * known.sd
        row[f"plain_{side}"] = math.expm1(marginal.log_prob([null]) - known.log_marginal(null))
        row[f"corrected_{side}"] = math.expm1(corrected_height(q, whole, d, null, run.seed) - known.log_marginal(null))
    return row


def corrected_height(q: qtnvi.Density, whole: qtnvi.Target, d: int, null: float, seed: int) -> float:
    """Return the log of the target's marginal density at a value, by importance sampling from q's conditional."""
    assert q.report.log_evidence is not None
    held = qtnvi.Target(lambda x: whole.log_prob(np.insert(x, d, null, axis=1)), q.dim - 1, backend="numpy")
    return q.condition({d: null}).importance(held, n=_CORRECTING_DRAWS, seed=seed).log_evidence - q.report.log_evidence


def _updating(run: Run) -> Row:
    return updated(run.dim, _UPDATES, _ROWS, run.seed)
