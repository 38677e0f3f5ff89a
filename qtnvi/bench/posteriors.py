"""The default fit on five of posteriordb's posteriors. Their reference draws are used for scoring alone."""

from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.measures import forward_fisher, peak_gb, timed, warm_up
from qtnvi.bench.runner import Cases, Row
from qtnvi.targets.posteriors import MODELS


def cases(quick: bool) -> Cases:
    """Four seeds of each. The clone is named by the variable POSTERIORDB."""
    return {
        f"{name} seed={seed}": partial(_posterior, name, seed) for name in MODELS for seed in range(1 if quick else 4)
    }


def _posterior(name: str, seed: int) -> Row:
    target = qtnvi.targets.posteriordb(name)
    warm_up()
    q, seconds = timed(lambda: qtnvi.fit(target, seed=seed, progress=False))
    draws = target.reference_draws()
    return {
        "fisher": forward_fisher(target, q, draws),
        "mean_error": float(np.abs((q.mean() - draws.mean(0)) / draws.std(0)).max()),
        "sd_error": float(np.abs(q.sd() / draws.std(0) - 1).max()),
        "seconds": seconds,
        "evaluations": q.report.evaluations,
        "reliable": q.report.reliable,
        "peak_gb": peak_gb(),
    }
