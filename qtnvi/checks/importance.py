"""The first check: importance sampling on draws that played no part in choosing the fit."""

from dataclasses import replace

import numpy as np

from qtnvi.approximation.estimate import draws_for
from qtnvi.checks.base import Assessment, Subject, Unaffordable

_FEWEST, _FEWEST_TO_TRUST = 25, 200
"""Draws. With fewer than the first the weights have no tail to fit, and with fewer than the second too short a one."""
_SHARE, _USUAL = 0.15, 400
"""Of the fit's cost, and the draws that even a cheap fit gets. They give a small KL to within about a fifth."""
_CLOSE, _MOST_IF_CLOSE, _NUMBERS_IF_CLOSE = 1 / 3, 2000, 100_000
"""A fit that was measured within this share of the tolerance needs no finer figure, so it gets fewer draws."""


def check_importance(subject: Subject, assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """Give the assessment its estimate."""
    found, view = subject.approximation, subject.view
    draws = int(min(draws_for(view.dim, thorough=True), subject.allowance(_SHARE, _USUAL, 0.5)))
    if found.error < _CLOSE * subject.tolerance and subject.cost < np.inf:
        draws = min(draws, _MOST_IF_CLOSE, max(_NUMBERS_IF_CLOSE // view.dim, _USUAL))
    if draws < _FEWEST_TO_TRUST:
        assessment = assessment.with_finding(Unaffordable())
    if draws < _FEWEST:
        return assessment
    estimate, weighed = found.weigh(view, rng, draws)
    return replace(assessment, estimate=estimate, draws=weighed).at_least(found.least_kl)
