"""The last stage of a fit: is the result to be trusted?"""

from dataclasses import replace

import numpy as np

from qtnvi.density.report import Report
from qtnvi.training.candidate import TOLERANCE_MET, Candidate, missed
from qtnvi.training.checks.diagnostics import POOR_KL, Quality, assess
from qtnvi.training.checks.drift import drifted_kl
from qtnvi.training.checks.tails import tail_kl
from qtnvi.training.monitor import Monitor


def verdict(result: Candidate, tolerance: float, rng: np.random.Generator, monitor: Monitor) -> Report:
    """Judge a result on draws that played no part in choosing it."""
    monitor.begin("check")
    quality = _checked(result, rng)
    monitor.record("check", **quality.figures())
    result = replace(result, quality=quality)
    if result.stop_reason == TOLERANCE_MET and result.error > tolerance:
        result = replace(result, stop_reason=missed(tolerance, "the last check found more error than the fit had"))
    problems = (*result.doubts, *quality.problems(result.error))
    return Report(
        reliable=not problems,
        stop_reason=monitor.stopped or result.stop_reason,
        fisher=quality.fisher,
        elbo=quality.elbo,
        log_evidence=quality.log_evidence,
        pareto_k=quality.pareto_k,
        kl=None if quality.kl is None else result.error,
        problems=problems,
        topology=result.topology,
        evaluations=result.view.evaluations.total(),
        stages=tuple(monitor.stages),
    )


def _checked(result: Candidate, rng: np.random.Generator) -> Quality:
    """Assess a fit. Unless it is all but exact, look for mass that its draws miss: far out, and by a walk."""
    quality = assess(result.view, result.state, rng, thorough=True, reference=result.reference)
    if quality.kl is None or quality.pareto_k is None or quality.log_evidence is None or not quality.error < POOR_KL:
        return quality
    view, state, evidence, error = (
        result.view,
        result.state,
        quality.log_evidence,
        replace(result, quality=quality).error,
    )
    if error < 0.001:
        return quality
    kl = quality.kl + tail_kl(view, state, quality.points, evidence, rng)
    if error >= (0.003 if quality.pareto_k > 0.7 else 0.01):
        kl = max(kl, 1.5 * drifted_kl(view, state, evidence, rng))
    return replace(quality, kl=kl)
