"""A check that a posterior lies where its prior, an earlier fit, is a guide."""

from dataclasses import replace

import numpy as np

from qtnvi.approximation import Finding
from qtnvi.checks.base import Assessment, Subject
from qtnvi.coordinates import Coordinates

MOST_ASTRAY = 0.1
"""The share of a posterior that may lie there. If the model is right, that happens in under one fit of 5000."""


class BeyondPrior(Finding):
    words = (
        "{share:.0%} of it lies in its prior's far tail, where that fit is no guide (the new data conflict with the "
        "old; fit them together)"
    )
    share: float


def check_prior(subject: Subject, assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """It takes no evaluation."""
    prior = subject.view.target._prior
    if prior is None or assessment.estimate is None:
        return assessment
    draws = replace(subject.approximation, estimate=assessment.estimate).typical(subject.view.at(Coordinates()))
    share = float(prior.astray(subject.approximation.coordinates.rounded_inwards(draws)).mean())
    return assessment.with_finding(BeyondPrior(share)) if share > MOST_ASTRAY else assessment
