"""The whole density against the target, by importance weights on fresh draws. This trusts none of the tables."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from qtnvi.approximation import stage
from qtnvi.approximation.estimate import SETTINGS as ESTIMATES
from qtnvi.approximation.estimate import Estimate, draws_for
from qtnvi.checks.base import Assessment, Unaffordable
from qtnvi.checks.verdict import verdict
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report, worst_fault
from qtnvi.density.sampling import draw
from qtnvi.density.weights import log_mean_error, smoothed_log_weights
from qtnvi.fitting.kinds.job import Draft, Job
from qtnvi.numerics.importance import plain_kl
from qtnvi.targets.oracle import OUT_OF_BUDGET, Oracle

_FEWEST_DRAWS = 100


def estimate(oracle: Oracle, density: Behind, rng: np.random.Generator) -> Estimate:
    count = int(np.clip(oracle.affordable() / 2, _FEWEST_DRAWS, draws_for(density.state.dim)))
    x = density.coordinates.to_user(draw(density.state, count, rng))
    log_weights = oracle.ask(x, True, False)[0] - log_density_behind(*density, x)
    log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
    smoothed, pareto_k = smoothed_log_weights(log_weights)
    total, found = float(logsumexp(smoothed)), Estimate(math.nan, 0.0, x[: ESTIMATES.kept_draws])
    if not math.isfinite(total):
        return replace(found, elbo=total, log_evidence=total, pareto_k=math.inf, kl=math.inf, sampling_error=math.inf)
    shares, error = np.exp(smoothed - total), log_mean_error(log_weights, smoothed, pareto_k)
    found = replace(found, elbo=float(log_weights.mean()), log_evidence=total - math.log(count), sampling_error=error)
    share = min(float(1 / (count * shares @ shares)), 1.0)
    return replace(found, pareto_k=pareto_k, kl=plain_kl(shares), effective_share=share)


def judge(job: Job, draft: Draft) -> Report:
    job.bar.begin("check")
    assessment = Assessment(findings=draft.findings)
    try:
        assessment = replace(assessment, estimate=estimate(job.oracle, draft.density, job.rng)).at_least(draft.least_kl)
    except OUT_OF_BUDGET:
        assessment = assessment.with_finding(Unaffordable())
    found, problems, tolerance = assessment.estimate, verdict(assessment), job.options.tolerance
    job.note(replace(stage("check", "", found), fisher=None))
    inherited = [f"in its continuous variables, {problem}" for inner in draft.inner for problem in inner.problems]
    words = tuple(dict.fromkeys([*inherited, *map(str, problems)]))
    stop = (
        "reached the tolerance"
        if assessment.error <= tolerance
        else f"missed the tolerance of {tolerance:g}: {draft.limit}"
    )
    stop = next((inner.stop_reason for inner in draft.inner if "tolerance" not in inner.stop_reason), stop)
    evidence = draft.log_evidence or (found and (found.log_evidence, found.log_evidence_error)) or (None, None)
    lines = {name for d, name in enumerate(draft.variables.names) if draft.variables.kind(d) is None}
    means, sds = (
        tuple(dict.fromkeys(name for inner in draft.inner for name in getattr(inner, field) if name in lines))
        for field in ("undetermined_means", "undetermined_sds")
    )
    return Report(
        reliable=not words,
        stop_reason=stop,
        fisher=draft.inner[0].fisher if draft.inner else math.nan,
        elbo=None if found is None else found.elbo,
        log_evidence=evidence[0],
        pareto_k=None if found is None else found.pareto_k,
        kl=draft.least_kl if found is None else found.error,
        problems=words,
        topology=draft.topology,
        evaluations=job.oracle.evaluations,
        stages=tuple(job.stages),
        effective_share=None if found is None else found.effective_share,
        log_evidence_error=evidence[1],
        undetermined_means=means,
        undetermined_sds=sds,
        _fault=worst_fault([*(inner._fault for inner in draft.inner), *(problem.fault for problem in problems)]),
    )
