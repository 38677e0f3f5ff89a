"""CPU seconds to fit, to draw and to evaluate: qtnvi beside the baselines and its peers, one after the other."""

import itertools
import time
from functools import partial
from typing import Any

import numpy as np
import torch

import qtnvi
from qtnvi.bench import jax_targets, peers, posteriors
from qtnvi.bench.chain_models import LATENT
from qtnvi.bench.forward_backward import forward_backward
from qtnvi.bench.measures import cpu_timed, fisher_row, kl_row, measured
from qtnvi.bench.methods import METHODS, Method, default, for_synthetic
from qtnvi.bench.nutpie_peer import gradient_row
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.targets.toys import Synthetic
from qtnvi.targets.view import View

DRAWS, EFFECTIVE_DRAWS = 10_000, 1000
_SEEDS = 5
"""Of the races with peers, who take turns. One seed can take half as long again as another."""
_PAPERS_STEPS = 2000
_PAPERS_FITS = ((5, 2, _PAPERS_STEPS), (20, 2, _PAPERS_STEPS), (100, 2, _PAPERS_STEPS), (10, 4, 10))
"""D, the window and the steps. A wide window is only timed."""
_LOOPED = "looped xshape"


def cases(quick: bool) -> Cases:
    """All on X-shape as a black box, and the race with NUTS on a latent chain and a real posterior too."""
    small, large, days = (5, 10, 30) if quick else (10, 100, 300)
    fits = {Run(m, "xshape", small, 0, "race=baselines"): for_synthetic(m, "xshape", small) for m in METHODS}
    found = {run: partial(_three_jobs, fit, run) for run, fit in fits.items()}
    seeds = range(1 if quick else _SEEDS)
    for target, seed in itertools.product(("xshape", _LOOPED), seeds):
        for method, job in (("qtnvi", partial(_three_jobs, default)), ("deep-tensor-py", _deep_tensor)):
            run = Run(method, target, large, seed, "race=tensor train")
            found[run] = partial(job, run)
    for (target, dim), seed in itertools.product((("xshape", large), ("volatility", days), ("gp_regr", 3)), seeds):
        for method, job in (("qtnvi", _our_draws), ("nuts", _nuts_draws), ("nutpie", _nutpie_draws)):
            run = Run(method, target, dim, seed, "race=draws")
            found[run] = partial(job, run)
    for dim, window, steps in _PAPERS_FITS[: 1 if quick else None]:
        run = Run(f"quanvi-L{window}", "xshape", dim, 0, "race=paper")
        found[run] = partial(_paper, run, window, steps)
    return found


def _paper(run: Run, window: int, steps: int) -> Row:
    """Time `preset="paper"` in CPU seconds: the whole fit, and a mean step."""
    known, clock = qtnvi.targets.synthetic(run.target, run.dim), []
    options: dict[str, Any] = {"ansatz": qtnvi.Staircase(window), "steps": steps, "seed": run.seed, "progress": False}
    qtnvi.fit(qtnvi.targets.synthetic(run.target, 3), preset="paper", steps=1, seed=0, progress=False)  # compiles
    began = time.process_time()
    q = qtnvi.fit(known, preset="paper", callback=lambda _: clock.append(time.process_time()), **options)
    seconds, step = time.process_time() - began, float(np.diff(clock).mean())
    row = {"steps": len(clock), "step_ms": 1000 * step, "cpu_seconds": seconds}
    return row | kl_row(known, q, known.sample(DRAWS, seed=1000 + run.seed)) if steps == _PAPERS_STEPS else row


def looped(known: Synthetic) -> qtnvi.Target:
    """Return the same density written as a Python loop over the variables."""

    def log_prob(x: torch.Tensor) -> Any:
        return sum(pair(x[:, d], x[:, d + 1]) for d, pair in enumerate(known._pairs))

    return qtnvi.Target(log_prob, dim=known.dim)


def _three_jobs(fit: Method, run: Run) -> Row:
    """Time a fit, 10,000 draws and 10,000 log densities."""
    known = qtnvi.targets.synthetic("xshape", run.dim)
    q, cost = measured(fit, looped(known) if run.target == _LOOPED else known, run.seed)
    points = known.sample(DRAWS, seed=1)
    row = kl_row(known, q, points) | cost | {"seconds": cost["cpu_seconds"]}
    if run.target != _LOOPED and run.seed == 0:  # neither makes a difference to queries
        row["sample_seconds"] = cpu_timed(lambda: q.sample(DRAWS))[1]
        row["log_prob_seconds"] = cpu_timed(lambda: q.log_prob(points))[1]
    return row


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
    target = _target(run)
    q, cost = measured(default, target, run.seed)
    assert isinstance(q, qtnvi.Density)
    cost["seconds"] = cost["cpu_seconds"] + cpu_timed(lambda: q.sample(EFFECTIVE_DRAWS, seed=0))[1]
    cost["mean_error"] = _mean_error(run, q.sample(EFFECTIVE_DRAWS, seed=0))
    if run.target == "volatility":
        return cost
    return (kl_row if run.target == "xshape" else fisher_row)(target, q, _exact_draws(run)) | cost


def _nuts_draws(run: Run) -> Row:
    """Time NumPyro's NUTS until it has 1000 effective draws."""
    chain = peers.nuts(_in_jax(run), run.dim, EFFECTIVE_DRAWS, run.seed)
    return {
        "seconds": chain.seconds,
        "evaluations": chain.gradients,
        "compile_seconds": chain.compile_seconds,
        "mean_error": _mean_error(run, chain.draws),
    }


def _nutpie_draws(run: Run) -> Row:
    """The same for nutpie, less what it costs to reach the compiled gradient through Python."""
    gradient, idle = (peers.compiled_gradient(log_prob, run.dim) for log_prob in (_in_jax(run), lambda x: x[0]))
    draws, row = gradient_row("nutpie", gradient, idle, run.dim, run.seed)
    return row | {"seconds": row["cpu_seconds"], "mean_error": _mean_error(run, draws)}


def _target(run: Run) -> qtnvi.Target:
    if run.target == "xshape":
        return qtnvi.targets.synthetic(run.target, run.dim)
    if run.target == "volatility":
        return qtnvi.Target(LATENT["stochastic volatility"][0](run.dim).log_prob, dim=run.dim)
    return posteriors.posterior(run.target)[0]


def _in_jax(run: Run) -> peers.JaxLogProb:
    twin = jax_targets.gp_regr() if run.target == "gp_regr" else getattr(jax_targets, run.target)(run.dim)
    peers.require_same_density(twin, _target(run))
    return twin


def _exact_draws(run: Run) -> np.ndarray:
    if run.target == "xshape":
        return qtnvi.targets.synthetic(run.target, run.dim).sample(DRAWS, seed=1)
    return posteriors.posterior(run.target)[1]


def _mean_error(run: Run, draws: np.ndarray) -> float:
    """Return the worst error of the draws' means, in true sds."""
    if run.target == "volatility":
        model, low, high = LATENT["stochastic volatility"]
        smoothed = forward_backward(model(run.dim), low, high)
        mean, sd = smoothed.mean, smoothed.sd
    else:
        exact = _exact_draws(run)
        mean, sd = exact.mean(0), exact.std(0)
    return float(abs((draws.mean(0) - mean) / sd).max())
