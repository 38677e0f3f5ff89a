"""Seconds to fit, to draw and to evaluate: qtnvi beside the baselines and its peers, one after the other."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch

import qtnvi
from qtnvi.bench import jax_targets, peers, posteriors
from qtnvi.bench.measures import fisher_row, kl_row, measured, timed
from qtnvi.bench.methods import METHODS, Method, default, for_synthetic
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.targets.view import View

DRAWS, EFFECTIVE_DRAWS = 10_000, 1000
_PAPERS_STEPS = 2000
_PAPERS_FITS = ((5, 2, _PAPERS_STEPS), (20, 2, _PAPERS_STEPS), (100, 2, _PAPERS_STEPS), (10, 4, 10))
"""D, the window and the steps. A wide window is only timed."""


def cases(quick: bool) -> Cases:
    """All on X-shape as a black box, and the race with NUTS on a real posterior too."""
    small, large = (5, 10) if quick else (10, 100)
    fits = {Run(m, "xshape", small, 0, "race=baselines"): for_synthetic(m, "xshape", small) for m in METHODS}
    fits[Run("qtnvi", "xshape", large, 0, "race=tensor train")] = partial(default, tolerance=1e-3)
    found = {run: partial(_three_jobs, fit, run) for run, fit in fits.items()}
    run = Run("deep-tensor-py", "xshape", large, 0, "race=tensor train")
    found[run] = partial(_deep_tensor, run)
    for target, dim in (("xshape", large), ("gp_regr", 3)):
        for method, job in (("qtnvi", _our_draws), ("nuts", _nuts_draws)):
            run = Run(method, target, dim, 0, "race=draws")
            found[run] = partial(job, run)
    for dim, window, steps in _PAPERS_FITS[: 1 if quick else None]:
        run = Run(f"quanvi-L{window}", "xshape", dim, 0, "race=paper")
        found[run] = partial(_paper, run, window, steps)
    return found


def _paper(run: Run, window: int, steps: int) -> Row:
    """Time `preset="paper"` in CPU seconds: the whole fit, and a mean step."""
    known, clock = qtnvi.targets.synthetic(run.target, run.dim), []
    options = {"ansatz": qtnvi.Staircase(window), "steps": steps, "seed": run.seed, "progress": False}
    qtnvi.fit(qtnvi.targets.synthetic(run.target, 3), preset="paper", steps=1, seed=0, progress=False)  # compiles
    began = time.process_time()
    q = qtnvi.fit(known, preset="paper", callback=lambda _: clock.append(time.process_time()), **options)
    seconds, step = time.process_time() - began, float(np.diff(clock).mean())
    row = {"steps": len(clock), "step_ms": 1000 * step, "cpu_seconds": seconds}
    return row | kl_row(known, q, known.sample(DRAWS, seed=1000 + run.seed)) if steps == _PAPERS_STEPS else row


def _three_jobs(fit: Method, run: Run) -> Row:
    """Time a fit, 10,000 draws and 10,000 log densities."""
    known = qtnvi.targets.synthetic(run.target, run.dim)
    (q, cost), points = measured(fit, known, run.seed), known.sample(DRAWS, seed=1)
    queries = {
        "sample_seconds": timed(lambda: q.sample(DRAWS))[1],
        "log_prob_seconds": timed(lambda: q.log_prob(points))[1],
    }
    return kl_row(known, q, points) | cost | queries


def _deep_tensor(run: Run) -> Row:
    """The peer is told where the mass lies; qtnvi is not."""

    def fit(view: View, rng: np.random.Generator) -> Any:
        return peers.DeepTensor(qtnvi.Target(view.log_prob, dim=view.dim, backend="numpy"))

    peers.import_deep_tensor()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(run.seed)
        peers.DeepTensor(qtnvi.targets.synthetic("gaussian", 3)).sample(2)
        return _three_jobs(fit, run)


def _our_draws(run: Run) -> Row:
    """Time the default fit and 1000 draws."""
    target, exact = _target(run)
    q, cost = measured(default, target, run.seed)
    cost["seconds"] += timed(lambda: q.sample(EFFECTIVE_DRAWS, seed=0))[1]
    return (kl_row if run.target == "xshape" else fisher_row)(target, q, exact) | cost


def _nuts_draws(run: Run) -> Row:
    """Time NUTS on the same density, written in JAX, until it has 1000 effective draws."""
    target, exact = _target(run)
    twin = jax_targets.xshape(run.dim) if run.target == "xshape" else jax_targets.gp_regr()
    peers.require_same_density(twin, target)
    chain = peers.nuts(twin, run.dim, EFFECTIVE_DRAWS, run.seed)
    return {
        "seconds": chain.seconds,
        "evaluations": chain.gradients,
        "compile_seconds": chain.compile_seconds,
        "mean_error": float(abs((chain.draws.mean(0) - exact.mean(0)) / exact.std(0)).max()),
    }


def _target(run: Run) -> tuple[qtnvi.Target, np.ndarray]:
    if run.target != "xshape":
        return posteriors.posterior(run.target)
    known = qtnvi.targets.synthetic(run.target, run.dim)
    return known, known.sample(DRAWS, seed=1)
