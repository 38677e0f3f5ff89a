"""The fit of a target that has discrete or periodic variables.

    no variable on a line ──> `tabulated`: its tables, as a network
            │ angles too narrow or too tangled for grids
            v
    `mixed`: the discrete variables are summed out, the angles unrolled, and the driver fits what is left

Either way, `judging` then holds the whole density against the target.
"""

import numpy as np

from qtnvi.density.sample import Sample
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.fitting.budget import Budget
from qtnvi.fitting.kinds.job import Draft, Job
from qtnvi.fitting.kinds.judging import judge
from qtnvi.fitting.kinds.mixed import fit_mixed
from qtnvi.fitting.kinds.tabulated import fit_tabulated
from qtnvi.fitting.progress import ProgressBar
from qtnvi.routes.base import Options
from qtnvi.targets.oracle import OUT_OF_BUDGET, Oracle


def fit_kinds(
    oracle: Oracle, options: Options, rng: np.random.Generator, budget: Budget, bar: ProgressBar
) -> tuple[Parts, Sample | None]:
    """Return the density, and any draws of the target that passed their checks."""
    job, oracle.limit = Job(oracle, options, rng, budget, bar), budget.in_all()
    try:
        draft = draft_of(job)
    except OUT_OF_BUDGET as spent:
        stop = budget.stop(spent)
        raise InputError(f"the fit {stop} before it had tabulated its variables, so it has no density") from None
    with np.errstate(all="ignore"):
        return (*draft.density, draft.variables, judge(job, draft)), draft.corrected


def draft_of(job: Job) -> Draft:
    with np.errstate(all="ignore"):
        return (fit_tabulated(job) if None not in job.variables.kinds else None) or fit_mixed(job)
