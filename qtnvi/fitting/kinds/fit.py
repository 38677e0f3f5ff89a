"""The steps of such a fit in order, and the same steps as a check of a density that is given.

A density's own draws cannot show mass that it lacks. So to check one, or to go on from it, the target is fitted anew,
and the new fit's draws are weighted to stand for the target.
"""

from dataclasses import replace

import numpy as np

from qtnvi.approximation import Approximation
from qtnvi.approximation.estimate import draws_for, kl_terms
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hybrid import Behind
from qtnvi.density.report import Report
from qtnvi.density.sample import Sample
from qtnvi.density.sampling import draw
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.fitting.checkpoint import Checkpoint
from qtnvi.fitting.earlier import StartIsBest
from qtnvi.fitting.kinds.job import Draft, Job
from qtnvi.fitting.kinds.judging import judge
from qtnvi.fitting.kinds.mixed import fit_mixed
from qtnvi.fitting.kinds.tabulated import fit_tabulated
from qtnvi.routes.base import Options
from qtnvi.targets.oracle import OUT_OF_BUDGET
from qtnvi.targets.view import View

_WORST_DRAW = 1e3
"""Nats."""


@np.errstate(all="ignore")
def fit_kinds(job: Job, start: Parts | None, checkpoint: Checkpoint | None) -> tuple[Parts, Sample | None]:
    """Return the density, and any draws of the target that passed their checks. Only a finished fit is written."""
    job.oracle.limit = job.budget.in_all()
    try:
        draft = _draft(job)
        if start is not None:
            new, old = _divergences(job, draft, draft.density, Behind(*start[:2]))
            if old < new:
                topology = f"the start's, since the new fit was no better: {start[3].topology}"
                kept = replace(draft, density=Behind(*start[:2]), variables=start[2], topology=topology)
                draft = replace(kept, limit=StartIsBest.words)
    except OUT_OF_BUDGET as spent:
        stop = job.budget.stop(spent)
        raise InputError(f"the fit {stop} before it had tabulated its variables, so it has no density") from None
    report = judge(job, draft)
    if checkpoint is not None and "tolerance" in report.stop_reason:
        checkpoint.finish(Approximation(*draft.density, report.topology, corrected=draft.corrected), report)
    return (*draft.density, draft.variables, report), draft.corrected


@np.errstate(all="ignore")
def check_kinds(view: View, parts: Parts, rng: np.random.Generator) -> Report:
    """Return a fresh report."""
    job, density = Job(view.oracle, Options(), rng), Behind(*parts[:2])
    new = _draft(job)
    (least,) = _divergences(job, new, density)
    found = judge(job, replace(new, density=density, topology=parts[3].topology, least_kl=least))
    return replace(found, fisher=np.nan, stop_reason="checked as it was")


def _draft(job: Job) -> Draft:
    return (fit_tabulated(job) if None not in job.variables.kinds else None) or fit_mixed(job)


def _divergences(job: Job, guide: Draft, *densities: Behind) -> list[float]:
    state, maps = guide.density
    x = maps.to_user(draw(state, int(min(4 * draws_for(state.dim), job.oracle.affordable() / 2 + 1)), job.rng))
    (log_p,) = job.oracle.ask(x, True, False)
    x, log_p = x[np.isfinite(log_p)], log_p[np.isfinite(log_p)]
    log_weights = log_p - log_density_behind(state, maps, x)
    weights = np.exp(log_weights - log_weights.max())
    gaps = (log_p - log_weights.max() - np.log(weights.mean()) - log_density_behind(*each, x) for each in densities)
    return [float(np.average(kl_terms(np.minimum(each, _WORST_DRAW)), weights=weights)) for each in gaps]
