"""Every method on the paper's five synthetic targets, by the forward KL on 10,000 exact draws."""

from functools import partial

import qtnvi
from qtnvi.bench.measures import kl_row, measured
from qtnvi.bench.methods import METHODS, Method, for_synthetic
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.targets.toys import NAMES

PICTURED = ("xshape", 20), ("xshape", 5)
"""The first seed's draws are kept for these, for the paper's figure and for the quick one."""


def cases(quick: bool) -> Cases:
    """The seeds vary slowest, so that a run cut short has filled every cell."""
    seeds, dims, names = (1, [5], ["gaussian", "xshape"]) if quick else (5, [5, 10, 20, 100], NAMES)
    runs = (Run(m, name, dim, seed) for seed in range(seeds) for dim in dims for name in names for m in METHODS)
    return {run: partial(_case, run) for run in runs}


def scored(method: Method, run: Run) -> Row:
    """Fit a synthetic target as a black box, and score the fit."""
    known = qtnvi.targets.synthetic(run.target, run.dim)
    q, cost = measured(method, known, run.seed)
    row = kl_row(known, q, known.sample(10_000, seed=1000 + run.seed)) | cost
    if run.seed == 0 and not run.setting and (run.target, run.dim) in PICTURED:
        row["draws"] = q.sample(2000, seed=0)[:, :2]
    return row


def _case(run: Run) -> Row:
    return scored(for_synthetic(run.method, run.target, run.dim), run)
