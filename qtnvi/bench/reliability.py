"""Is `report.reliable` honest? The default fit on random targets, whose true KL is known from exact draws."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.graph_models import Known
from qtnvi.bench.measures import forward_kl, measured
from qtnvi.bench.methods import default
from qtnvi.bench.random_models import DISCONTINUOUS, FAMILIES
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.targets.target import Limits

_SERIES = 5
"""The search for modes and the checks were tuned on series 0 to 4, and a few faults were found by this one."""
_MOST_SECONDS = 60.0
"""For a fit. A few would take many minutes, such as a hierarchical model that is given by its score alone."""


def cases(quick: bool) -> Cases:
    """36 targets a family, with D from 2 up, evenly in log D. Every fifth continuous one has its score alone."""
    found = {}
    for seed in range(2 if quick else 36):
        for number, (family, largest) in enumerate(FAMILIES.items()):
            key = _SERIES, number, seed
            dim = int(math.exp(np.random.default_rng([0, *key]).uniform(math.log(2), math.log(largest + 1))))
            by_score = seed % 5 == 4 and family not in DISCONTINUOUS
            run = Run("qtnvi", family.__name__, dim, seed, "score alone" if by_score else "")
            found[run] = partial(_case, family, key, run)
    return found


def score_alone(target: qtnvi.Target) -> qtnvi.Target:
    """Return a target with the same score and bounds, and no log density."""
    box = target._bounds
    bounds: Limits | None = None if box is None else dict(enumerate(zip(box.lower, box.upper, strict=True)))
    return qtnvi.Target(score=target.score, dim=target.dim, bounds=bounds)


def _case(family: Callable[[int, np.random.Generator], Known], key: tuple[int, ...], run: Run) -> Row:
    known = family(run.dim, np.random.default_rng(key))
    target = score_alone(known.target) if run.setting else known.target
    q, cost = measured(partial(default, max_seconds=_MOST_SECONDS), target, 0)
    assert isinstance(q, qtnvi.Density)
    kl = forward_kl(known.target.log_prob(known.draws), q.log_prob(known.draws))
    return {"kl": kl, **cost, "reported_kl": q.report.kl, "pareto_k": q.report.pareto_k}
