"""Judging a density with kinds as it is. Its own draws cannot show mass that it lacks, so the target is fitted anew."""

from dataclasses import replace

import numpy as np

from qtnvi.approximation.estimate import draws_for, kl_terms
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report
from qtnvi.density.sampling import draw
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.fitting.kinds import draft_of
from qtnvi.fitting.kinds.job import Job
from qtnvi.fitting.kinds.judging import judge
from qtnvi.routes.base import Options
from qtnvi.targets.view import View

_WORST_DRAW = 1e3
"""Nats."""


def check_kinds(view: View, parts: Parts, rng: np.random.Generator) -> Report:
    """Return a fresh report. Draws of the new fit, weighted to stand for the target, give the least KL."""
    state, coordinates, variables, report = parts
    if variables.names != view.variables.names:
        raise InputError(f"this density is on {variables}, and the target on {view.variables}")
    variables.require_kinds_of(view.variables)
    job = Job(view.oracle, Options(), rng)
    with np.errstate(all="ignore"):
        new = draft_of(job)
        x = new.density.coordinates.to_user(draw(new.density.state, 4 * draws_for(state.dim), rng))
        (log_p,) = view.oracle.ask(x, True, False)
        x, log_p = x[np.isfinite(log_p)], log_p[np.isfinite(log_p)]
        log_weights = log_p - log_density_behind(*new.density, x)
        weights = np.exp(log_weights - log_weights.max())
        gaps = log_p - log_weights.max() - np.log(weights.mean()) - log_density_behind(state, coordinates, x)
        least = float(np.average(kl_terms(np.minimum(gaps, _WORST_DRAW)), weights=weights))
        found = judge(job, replace(new, density=Behind(state, coordinates), topology=report.topology, least_kl=least))
    return replace(found, fisher=np.nan, stop_reason="checked as it was")
