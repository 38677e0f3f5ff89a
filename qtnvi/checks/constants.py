"""A check of what the evidence lacks, where the target's library drops constants as Stan's `~` statements do."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.checks.base import Assessment, Subject
from qtnvi.targets.oracle import OUT_OF_BUDGET


class Settings(NamedTuple):
    draws: int = 8  # a statement under a condition on the parameters can drop more at some points than at others
    alike: float = 1e-5  # nats; above the rounding of a log density of 1e9, and below the last digit that is shown


SETTINGS = Settings()
_WITHOUT = "without the constants that Stan drops from ~ and _lupdf"


def check_constants(subject: Subject, assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """Note the evidence with the constants beside the one without, which stays that of `target.log_prob`."""
    view, estimate = subject.view, assessment.estimate
    if view.target._with_constants is None or estimate is None or estimate.log_evidence is None:
        return assessment
    dropped = np.empty(0)
    with contextlib.suppress(*OUT_OF_BUDGET):  # the verdict does not rest on this
        x = subject.approximation.coordinates.to_user(estimate.points[: SETTINGS.draws])
        dropped = view.oracle.dropped_constants(x)
    if not (len(dropped) and np.ptp(dropped) < SETTINGS.alike):
        return replace(assessment, evidence_note=f"{_WITHOUT}; write target += and _lpdf to keep them")
    if abs(dropped[0]) < SETTINGS.alike:
        return assessment
    return replace(assessment, evidence_note=f"{_WITHOUT}; with them {estimate.log_evidence + dropped[0]:.4f}")
