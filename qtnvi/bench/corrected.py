"""Are corrected draws right, and their errors honest? `q.importance(target, ess=1000)` on fits that are poor."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import qtnvi
from qtnvi.bench import graph_models
from qtnvi.bench.chain_models import MARKOV, MarkovChain
from qtnvi.bench.hierarchies.references import Reference, reference
from qtnvi.bench.methods import NUTPIE
from qtnvi.bench.nutpie_peer import Settings, nutpie_row
from qtnvi.bench.runner import Cases, Row, Run

_ESS, _SEEDS, _DRAWS = 1000, 10, 20_000
_MOST_EVALUATIONS = 600_000
_PEER = Settings(most_seconds=3.0, most_warm_up_seconds=15.0)


@dataclass(frozen=True)
class _Model:
    dim: int
    make: Callable[[], Reference]
    held: str
    """What keeps the fit poor."""
    options: dict[str, Any]


def _exact(target: qtnvi.Target, draws: np.ndarray) -> Reference:
    return Reference(target, draws[:_DRAWS], target.log_prob(draws[:_DRAWS]), 0.0)


def _known(known: graph_models.Known) -> Reference:
    return _exact(known.target, known.draws)


def _arch(dim: int) -> Reference:
    chain = MarkovChain(MARKOV["ARCH"][0], dim)
    return _exact(chain.target(), chain.sample(_DRAWS, 0))


def _synthetic(name: str, dim: int) -> Reference:
    target = qtnvi.targets.synthetic(name, dim)
    return _exact(target, target.sample(_DRAWS, seed=0))


def _budgeted(dim: int, make: Callable[[], Reference], evaluations: int) -> _Model:
    return _Model(dim, make, f"{evaluations:,} evaluations", {"max_evaluations": evaluations})


_MODELS = {
    "xshape": _Model(20, partial(_synthetic, "xshape", 20), "a bond of 1", {"ansatz": qtnvi.Chain(bond=1)}),
    "bananas": _budgeted(20, lambda: _known(graph_models.bananas(20)), 600),
    "ARCH_20": _budgeted(20, partial(_arch, 20), 600),
    "ARCH": _budgeted(50, partial(_arch, 50), 2000),
    "poisson": _budgeted(53, partial(reference, "poisson"), 1000),
    "crossed": _budgeted(60, partial(reference, "crossed"), 1500),
    "gaussian": _Model(200, partial(_synthetic, "gaussian", 200), "a bond of 1", {"ansatz": qtnvi.Chain(bond=1)}),
    "volatility_500": _Model(503, partial(reference, "volatility_500"), "nothing", {}),
    "rotated_funnel": _budgeted(10, lambda: _known(graph_models._rotated(graph_models.funnel(10, 3.0))), 4000),
}
"""The last two are of the kinds that the default fit can leave unreliable."""


def cases(quick: bool) -> Cases:
    """Each model has one fit. A case's seed is that of the correction, and nutpie has the first."""
    models = {"ARCH": _MODELS["ARCH"]} if quick else _MODELS
    seeds = range(2 if quick else _SEEDS)
    runs = [Run("qtnvi", name, model.dim, seed, model.held) for seed in seeds for name, model in models.items()]
    chains = [Run(method, name, model.dim, 0) for method in NUTPIE for name, model in models.items()]
    return {run: partial(_corrected, run) for run in runs} | {run: partial(_chain, run) for run in chains}


@functools.cache
def _fitted(name: str) -> tuple[Reference, qtnvi.Density, float]:
    """Return a model, its fit, and the fit's forward KL."""
    known = _MODELS[name].make()
    assert known.log_evidence is not None
    q = qtnvi.fit(known.target, seed=0, progress=False, **_MODELS[name].options)
    return known, q, float(np.mean(known.log_p - known.log_evidence - q.log_prob(known.draws)))


def _corrected(run: Run) -> Row:
    """A z-score is an error over its stated standard error, with the reference's own added in quadrature."""
    (known, q, kl), start = _fitted(run.target), time.process_time()
    assert known.log_evidence is not None
    weighted = q.importance(known.target, ess=_ESS, seed=run.seed, max_evaluations=_MOST_EVALUATIONS)
    seconds, centre, scores = time.process_time() - start, known.draws.mean(0), []
    for power in (1, 2):
        estimate = weighted.expectation(lambda x, power=power: (x - centre) ** power)  # type: ignore[misc]
        exact = (known.draws - centre) ** power
        scores.append(
            (estimate.value - exact.mean(0)) / np.sqrt(estimate.standard_error**2 + exact.var(0) / len(exact))
        )
    z = np.concatenate(scores)
    return {
        "kl": kl,
        "reliable": q.report.reliable,
        "complete": weighted._complete,
        "effective_draws": weighted.ess,
        "within_two_errors": float(np.mean(np.abs(z) < 2)),
        "rms_z": float(np.sqrt(np.mean(z**2))),
        "log_evidence_error": abs(weighted.log_evidence - known.log_evidence),
        "stated_evidence_error": weighted.log_evidence_error,
        "evaluations": weighted.evaluations,
        "cpu_seconds": seconds,
    }


def _chain(run: Run) -> Row:
    return nutpie_row(run.method, _MODELS[run.target].make().target, run.seed, _PEER)[1]
