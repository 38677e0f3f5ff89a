"""A logistic regression whose data come in batches, fitted batch by batch and all at once."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

import qtnvi
from qtnvi.bench.results import Row

_PRIOR_SD = 2.5
_REFERENCE_DRAWS = 50_000


def updated(dim: int, updates: int, rows: int, seed: int) -> Row:
    """Fit a first batch under a normal prior, and then so many `updates`, each with the last fit as its prior."""
    rng = np.random.default_rng(seed)
    count = (1 + updates) * rows
    features = rng.standard_normal((count, dim)) + 0.6 * rng.standard_normal((count, 1))
    features[:, 0] = 1.0
    outcomes = features @ rng.normal(0, 0.7, dim) + rng.logistic(size=count) > 0
    signed = torch.tensor(np.where(outcomes[:, None], features, -features))

    def likelihood(data: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
        return lambda b: torch.nn.functional.logsigmoid(b @ data.T).sum(-1)

    def posterior(data: torch.Tensor) -> qtnvi.Target:
        prior = torch.distributions.Normal(0.0, torch.tensor(_PRIOR_SD, dtype=torch.float64))
        return qtnvi.Target(lambda b: likelihood(data)(b) + prior.log_prob(b).sum(-1), dim)

    first, *later = signed.split(rows)
    fits = [qtnvi.fit(posterior(first), seed=seed, progress=False)]
    for batch in later:
        fits.append(qtnvi.fit(qtnvi.Target(likelihood(batch), prior=fits[-1]), seed=rng, progress=False))
    last, whole = fits[-1], qtnvi.fit(posterior(signed), seed=seed, progress=False)
    evidence = float(np.sum([fit.report.log_evidence or 0.0 for fit in fits]))
    mean, sd, exact = _by_importance(posterior(signed), whole, rng)
    return {
        "mean_error": float(np.abs((last.mean() - whole.mean()) / whole.sd()).max()),
        "sd_error": float(np.abs(last.sd() / whole.sd() - 1).max()),
        "log_evidence_error": abs(evidence - (whole.report.log_evidence or 0.0)),
        "stated_evidence_error": math.hypot(*(fit.report.log_evidence_error or 0.0 for fit in fits)),
        "whole_error": float(max(np.abs((whole.mean() - mean) / sd).max(), np.abs(whole.sd() / sd - 1).max())),
        "whole_evidence_error": abs(exact - (whole.report.log_evidence or 0.0)),
        "evaluations": float(np.median([fit.report.evaluations for fit in fits[1:]])),
        "whole_evaluations": whole.report.evaluations,
        "reliable": all(fit.report.reliable for fit in fits),
    }


def _by_importance(
    target: qtnvi.Target, guide: qtnvi.Density, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mean, sd and log evidence, by importance sampling from a Student-t."""
    proposal = multivariate_t(guide.mean(), guide.covariance(), df=10)
    x = proposal.rvs(_REFERENCE_DRAWS, random_state=rng)
    log_weights = target.log_prob(x) - proposal.logpdf(x)
    weights = softmax(log_weights)
    mean = weights @ x
    return mean, np.sqrt(weights @ (x - mean) ** 2), float(logsumexp(log_weights, b=1 / len(x)))
