"""A check for polynomial tails. Their mass can lie thousands of sds out, beyond any draw or chain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qtnvi.checks import verdict
from qtnvi.checks.base import Assessment, Subject
from qtnvi.explore.lacking import Lacking
from qtnvi.explore.survey import FEW_VARIABLES


class Settings(NamedTuple):
    faint: float = 1e-4  # a far point that stands for more mass must be shown to be no rounding noise
    points: int = 2000
    cost: tuple[float, int] = (0.05, 100)  # a share of the fit's, and the least


SETTINGS = Settings()


def check_tails(subject: Subject, assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """Add the part of KL(p || q) from where q misses the mass, by importance sampling far around it."""
    view, found, estimate = subject.view, subject.approximation, assessment.estimate
    if estimate is None or estimate.kl is None or view.dim > FEW_VARIABLES:
        return assessment
    if not estimate.error < verdict.SETTINGS.poor_kl:
        return assessment
    count = int(np.clip(subject.allowance(*SETTINGS.cost, 1 / 3), 50, SETTINGS.points))
    with np.errstate(all="ignore"):
        far = Lacking(view, replace(found, estimate=estimate)).far_around(count, SETTINGS.faint, rng)
    return assessment.at_least(estimate.kl + float(far.masses @ np.minimum(far.gaps, 1e3)))
