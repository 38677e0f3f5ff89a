"""The default fit on chains. Each is a black box: a log density or a score, with no declared factors."""

from functools import partial
from typing import Any

import qtnvi
from qtnvi.bench.chain_models import LATENT, MARKOV, MarkovChain
from qtnvi.bench.forward_backward import forward_backward
from qtnvi.bench.measures import scored_fit, timed, warm_up
from qtnvi.bench.runner import Cases, Row
from qtnvi.targets.toys import NAMES

_DRAWS = 10_000


def cases(quick: bool) -> Cases:
    """The paper's targets and other Markov chains against exact draws, and latent chains against forward-backward."""
    dims, length, steps = ((5,), 8, 30) if quick else ((5, 10, 20, 100), 50, 300)
    return {
        **{f"synthetic {name} D={dim}": partial(_synthetic, name, dim) for name in NAMES for dim in dims},
        f"tolerance=1e-3 xshape D={dims[-1]}": partial(_synthetic, "xshape", dims[-1], tolerance=1e-3),
        f"score alone xshape D={dims[-1]}": partial(_synthetic, "xshape", dims[-1], score_alone=True),
        **{f"markov {name} D={length}": partial(_markov, name, length) for name in MARKOV},
        **{f"latent {name} D={steps}": partial(_latent, name, steps) for name in LATENT},
    }


def _synthetic(name: str, dim: int, score_alone: bool = False, **options: Any) -> Row:
    warm_up()
    known = qtnvi.targets.synthetic(name, dim)
    target = qtnvi.Target(score=known.score, dim=dim) if score_alone else qtnvi.Target(known.log_prob, dim=dim)
    draws = known.sample(_DRAWS, seed=1)
    return scored_fit(target, draws, known.log_prob(draws), **options)[1]


def _markov(name: str, dim: int) -> Row:
    warm_up()
    links, disguised = MARKOV[name]
    chain = MarkovChain(links, dim, disguised)
    target, draws = chain.target(), chain.sample(_DRAWS, seed=1)
    q, row = scored_fit(target, draws, target.log_prob(draws))
    return {**row, "reported_kl": q.report.kl}


def _latent(name: str, steps: int) -> Row:
    warm_up()
    model, low, high = LATENT[name]
    chain = model(steps)
    q, seconds = timed(lambda: qtnvi.fit(qtnvi.Target(chain.log_prob, dim=steps), seed=0, progress=False))
    return {
        **forward_backward(chain, low, high).errors(q),
        "seconds": seconds,
        "evaluations": q.report.evaluations,
        "reliable": q.report.reliable,
        "reported_kl": q.report.kl,
    }
