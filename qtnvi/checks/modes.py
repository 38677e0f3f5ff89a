"""A check of each mode in the survey. Draws from a fit cannot show that it dropped one."""

from dataclasses import replace

import numpy as np

from qtnvi.approximation import Approximation
from qtnvi.approximation.findings import Finding, MissedMass, Unsearched
from qtnvi.checks import verdict
from qtnvi.checks.base import Assessment, Subject
from qtnvi.explore.survey import Survey
from qtnvi.targets.view import View

_GAP, _GAP_FROM_DRAWS = 2.0, 15.0
"""Nats by which log q at a mode is under log p, or with a score alone under log q at every draw, if it is missed."""
_SPAN = 10.0
"""A mode has less mass than a box of its height that is so many sds wide."""


class UnweighedModes(Finding):
    words = (
        "the target has {count} separated modes, so the ground space is degenerate and a score alone does not fix "
        "their weights (with rank={count} they are equal, and only a log density gives the true ones)"
    )
    count: int


def check_modes(subject: Subject, assessment: Assessment, rng: np.random.Generator) -> Assessment:
    survey, view = subject.survey, subject.view
    if not survey.searched and assessment.error < verdict.SETTINGS.poor_kl:  # a poor fit is no guide to a search
        assessment = assessment.with_finding(Unsearched())
    if len(survey.modes) > 1 and not view.has_log_prob:
        assessment = assessment.with_finding(UnweighedModes(len(survey.modes)))
    if assessment.estimate is None or (subject.has_chains and not assessment.error < verdict.SETTINGS.poor_kl):
        return assessment
    kl = missed_modes_kl(view, replace(subject.approximation, estimate=assessment.estimate), survey)
    return assessment.at_least(kl).with_finding(MissedMass()) if kl > subject.tolerance else assessment


def missed_modes_kl(view: View, found: Approximation, survey: Survey) -> float:
    """Return sum_m w_m log(p / q) at the centres of the modes that a measured fit misses, whose weights are w."""
    assert found.estimate is not None
    if len(survey.modes) < 2:
        return 0.0
    centres, shares = np.array([mode.centre for mode in survey.modes]), np.array([mode.share for mode in survey.modes])
    log_q, shares = found.log_prob(view, centres), shares / shares.sum()
    if view.has_log_prob:
        heights = view.log_prob(centres) - found.estimate.log_evidence
        gaps, least = heights - log_q, _GAP
        # The survey's shares are of each other, and all its climbs may have stuck low, as at the edge of a jump.
        most = heights + [np.log(_SPAN * mode.sd).sum() for mode in survey.modes]
        shares = np.fmin(shares, np.exp(most.clip(max=0.0)))
    else:
        gaps, least = found.log_prob(view, found.typical(view)).min() - log_q, _GAP_FROM_DRAWS
    return float(shares @ np.where(gaps > least, np.minimum(gaps, 1e3), 0.0))
