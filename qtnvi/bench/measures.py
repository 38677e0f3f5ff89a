"""How the benchmarks score a density, against draws that the fit never saw."""

import functools
import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import qtnvi
from qtnvi.bench.baselines import Approximation
from qtnvi.bench.methods import Method
from qtnvi.bench.runner import Row
from qtnvi.resources import single_threaded_blas
from qtnvi.targets.view import View

Result = TypeVar("Result")


def timed(job: Callable[[], Result]) -> tuple[Result, float]:
    """Return a job's result and its seconds."""
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def forward_kl(log_p: np.ndarray, log_q: np.ndarray) -> float:
    """Estimate KL(p || q) from exact draws of a normalised p.

    With d = log p - log q, E exp(-d) = 1, so d + exp(-d) - 1 has the same mean. For a close fit it is
    far less noisy, and for a poor one far more.
    """
    d = log_p - log_q
    return float(np.mean(d + np.expm1(-d)) if d.mean() < 0.02 else d.mean())


def forward_fisher(target: qtnvi.Target, q: Approximation, draws: np.ndarray) -> float:
    """Return the mean over reference draws of the squared difference of the scores."""
    return float(((target.score(draws) - q.score(draws)) ** 2).sum(-1).mean())


def scored_fit(target: qtnvi.Target, draws: np.ndarray, log_p: np.ndarray, **options: Any) -> tuple[qtnvi.Density, Row]:
    """Fit a target whose exact draws and normalised log density there are known."""
    q, seconds = timed(lambda: qtnvi.fit(target, **{"seed": 0, "progress": False, **options}))
    kl = forward_kl(log_p, q.log_prob(draws))
    return q, {
        "kl": kl,
        "seconds": seconds,
        "evaluations": q.report.evaluations,
        "reliable": q.report.reliable,
    }


def measured(method: Method, target: qtnvi.Target, seed: int) -> tuple[Approximation, Row]:
    """Fit a target, and return what that cost. On a busy machine the CPU's seconds are the steadier figure."""
    warm_up()
    view, start = View.of(target), time.process_time()
    with single_threaded_blas():
        q, seconds = timed(lambda: method(view, np.random.default_rng(seed)))
    row = {"seconds": seconds, "cpu_seconds": time.process_time() - start, "evaluations": view.oracle.evaluations}
    return q, row | ({"reliable": q.report.reliable} if isinstance(q, qtnvi.Density) else {})


def kl_row(target: qtnvi.Target, q: Approximation, draws: np.ndarray) -> Row:
    """Score a fit of a normalised target. Beyond 1000 nats it counts as diverged."""
    with np.errstate(all="ignore"):
        kl = forward_kl(target.log_prob(draws), q.log_prob(draws))
    return {"kl": kl, "status": "ok" if kl < 1000 else "diverged"}


def fisher_row(target: qtnvi.Target, q: Approximation, draws: np.ndarray) -> Row:
    """Score a fit on reference draws. With ten times the error of a score of zero it counts as diverged."""
    with np.errstate(all="ignore"):
        fisher = forward_fisher(target, q, draws)
    return {"fisher": fisher, "status": "ok" if fisher < 10 * (target.score(draws) ** 2).sum(-1).mean() else "diverged"}


@functools.cache
def warm_up() -> None:
    """Import and compile everything, so that no timing includes it."""
    q = qtnvi.fit(qtnvi.targets.synthetic("gaussian", 3), seed=0, progress=False)
    q.score(q.sample(2, seed=0))


def peak_gb() -> float:
    """Return this process's largest resident size. On Linux `ru_maxrss` would count its parent's too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return importlib.import_module("resource").getrusage(0).ru_maxrss / 1e9  # macOS gives bytes
