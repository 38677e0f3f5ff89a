"""QuanVI at the paper's settings."""

from functools import partial

import qtnvi
from qtnvi.bench.measures import forward_fisher, scored_fit, timed
from qtnvi.bench.runner import Cases, Row


def cases(quick: bool) -> Cases:
    """The paper's synthetic targets with 0 and 2 ancillas, and `gp_regr`."""
    sizes = [(name, 5) for name in ("xshape", "gmm3", "ring", "funnel")]
    sizes += [("xshape", 10), *(("gaussian", dim) for dim in (5, 10, 20, 100))]
    found = {
        f"{name} D={dim} E={ancillas}": partial(_synthetic, name, dim, ancillas)
        for name, dim in (sizes[:1] if quick else sizes)
        for ancillas in (0, 2)
    }
    return {**found, "gp_regr quadrature": _gp_regr}


def _synthetic(name: str, dim: int, ancillas: int) -> Row:
    target = qtnvi.targets.synthetic(name, dim)
    draws = target.sample(10_000, seed=1)
    ansatz = qtnvi.Staircase(window=2, ancillas=ancillas)
    return scored_fit(target, draws, target.log_prob(draws), preset="paper", ansatz=ansatz)[1]


def _gp_regr() -> Row:
    target = qtnvi.targets.posteriordb("gp_regr")
    q, seconds = timed(
        lambda: qtnvi.fit(target, preset="paper", standardize="full", estimator="quadrature", seed=0, progress=False)
    )
    return {"fisher": forward_fisher(target, q, target.reference_draws()), "seconds": seconds}
