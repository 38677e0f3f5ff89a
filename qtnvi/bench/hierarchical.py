"""The default fit beside nutpie on hierarchical models, scored by oracles that are exact where the model allows."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.hierarchies.oracle import Solution
from qtnvi.bench.hierarchies.references import WITHOUT_REFERENCE, model, solution
from qtnvi.bench.hierarchies.sets import COMPARED, HARDER, SCALING
from qtnvi.bench.measures import bridge_log_evidence, forward_kl, measured, moment_errors, peak_gb
from qtnvi.bench.methods import NUTPIE, default
from qtnvi.bench.nutpie_peer import Settings, nutpie_row
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.bench.scaling import isolated

_QUICK = ("funnel_10", "crossed")
"""Neither needs Stan or a clone of posteriordb."""
_PEER = Settings(most_warm_up_seconds=40.0)
_LARGEST_FOR_PEER = 2000
"""Beyond this many variables nutpie is not run."""
_TRIMMED = 0.005
"""The share of the draws that the second KL leaves out. A few draws deep in a neck can make all of the first."""
_OWN_DRAWS = 4000
"""Of a fit, for bridge sampling where the reference has no evidence."""


def cases(quick: bool, targets: Collection[str] = (), peer_seeds: int = 1) -> Cases:
    """All the models, or those that are named. A case's seed is that of the fit or the chain, and never of the data."""
    names = targets or (_QUICK if quick else COMPARED + SCALING + HARDER)
    found = {}
    for seed in range(1 if quick else 4):
        for name in names:
            run = Run("qtnvi", name, model(name).dim, seed)
            found[run] = partial(isolated, _fit, run) if name in SCALING else partial(_fit, run)
            if seed < peer_seeds and run.dim <= _LARGEST_FOR_PEER:
                chains = [Run(method, name, run.dim, seed) for method in NUTPIE]
                found |= {chain: partial(_chain, chain) for chain in chains}
    return found


def accuracy(target: qtnvi.Target, q: qtnvi.Density, known: Solution) -> Row:
    """Score a fit. Without an exact log evidence, the one used is by bridge sampling, and the row says so."""
    log_q, log_evidence = q.log_prob(known.draws), known.log_evidence
    if log_evidence is None:
        own = q.sample(_OWN_DRAWS, seed=np.random.default_rng([1996, len(log_q)]))  # a stream that no fit has used
        log_evidence = bridge_log_evidence(known.log_p - log_q, target.log_prob(own) - q.log_prob(own))
    log_p = known.log_p - log_evidence
    kept = np.argsort(log_p - log_q)[: len(log_p) - math.floor(_TRIMMED * len(log_p))]
    with np.errstate(all="ignore"):
        row: Row = {"kl": forward_kl(log_p, log_q), "trimmed_kl": forward_kl(log_p[kept], log_q[kept])}
    if q.report.log_evidence is not None:
        row |= {"log_evidence_error": abs(q.report.log_evidence - log_evidence), "bridged": known.log_evidence is None}
    return row | moment_errors(q.mean(), q.sd(), known.mean, known.draws.std(0))


def _fit(run: Run) -> Row:
    """The peak of memory includes the imports, but not the reference, which is read after it."""
    target = model(run.target)
    q, row = measured(default, target, run.seed)
    assert isinstance(q, qtnvi.Density)
    row["reported_kl"] = q.report.kl
    if run.target in SCALING:
        row["peak_gb"] = peak_gb()
    return row if run.target in WITHOUT_REFERENCE else accuracy(target, q, solution(run.target)) | row


def _chain(run: Run) -> Row:
    draws, row = nutpie_row(run.method, model(run.target), run.seed, _PEER)
    if run.target in WITHOUT_REFERENCE or not len(draws):
        return row
    known = solution(run.target)
    return row | moment_errors(draws.mean(0), draws.std(0), known.mean, known.draws.std(0))
