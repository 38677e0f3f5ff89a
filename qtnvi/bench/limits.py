"""Jobs too large for memory are refused, and the others take time and memory in proportion to their size."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch

import qtnvi
from qtnvi.bench.measures import peak_gb
from qtnvi.bench.runner import Cases, Row
from qtnvi.bench.scaling import isolated
from qtnvi.errors import QtnviError, TooLargeError

_SPARE_BYTES = 10**9


def cases(quick: bool) -> Cases:
    """Oversized jobs under a cap, and a fit with its queries at the usual size and at ten times each dimension."""
    dim, count = (5, 2000) if quick else (20, 100_000)
    sizes = (dim, count), (10 * dim, count), (dim, 10 * count)
    return {
        "oversized jobs": partial(isolated, _refusals),
        **{f"D={d} n={n}": partial(isolated, _costs, d, n) for d, n in sizes},
    }


def oversized_jobs() -> dict[str, Callable[[], Any]]:
    """Return jobs that each need more than a gigabyte."""
    small, chain = (qtnvi.targets.synthetic("xshape", dim) for dim in (3, 30))
    fit = partial(qtnvi.fit, seed=0, progress=False)
    paper = partial(fit, chain, preset="paper", steps=1)
    q = fit(small)
    wide = paper(ansatz=qtnvi.Brickwall(1), basis=qtnvi.Hermite(2))
    points = np.broadcast_to(np.zeros(3), (10**9, 3))
    tracked = torch.zeros(3, dtype=torch.float64, requires_grad=True).expand(10**7, 3)

    def normal(dim: int, coupling: Callable[[torch.Tensor], torch.Tensor] = lambda x: x[:, 0]) -> qtnvi.Target:
        return qtnvi.Target(lambda x: -((x**2).sum(-1) + coupling(x) ** 2) / 2, dim=dim)

    return {
        "a target of 10^9 variables": lambda: normal(10**9),
        "a fit of 200,000 variables": lambda: fit(normal(200_000)),
        "a dense fit of 3000 variables": lambda: fit(normal(3000, lambda x: x.sum(-1))),
        "whitening 3000 variables": lambda: fit(normal(3000), standardize="full"),
        "Hermite(100_000)": lambda: fit(small, basis=qtnvi.Hermite(100_000)),
        "Hermite(600)": lambda: fit(small, basis=qtnvi.Hermite(600)),
        "gates on Hermite(40)": lambda: paper(basis=qtnvi.Hermite(40)),
        "Chain(bond=1000)": lambda: paper(ansatz=qtnvi.Chain(1000)),
        "Tree(bond=1000)": lambda: paper(ansatz=qtnvi.Tree(1000)),
        "Staircase(window=6)": lambda: paper(ansatz=qtnvi.Staircase(6)),
        "Staircase(ancillas=10^8)": lambda: paper(ansatz=qtnvi.Staircase(2, 10**8)),
        "Brickwall(depth=12)": lambda: paper(ansatz=qtnvi.Brickwall(12)),
        "Brickwall(depth=10^8)": lambda: paper(ansatz=qtnvi.Brickwall(10**8)),
        "rank 10^6, projected": lambda: fit(chain, ansatz=qtnvi.Chain(rank=10**6)),
        "rank 10^6, from a random start": lambda: paper(ansatz=qtnvi.Staircase(rank=10**6)),
        "10^9 draws": lambda: q.sample(10**9),
        "10^9 exact draws of a target": lambda: small.sample(10**9),
        "10^9 log densities": lambda: q.log_prob(points),
        "10^9 scores": lambda: q.score(points),
        "10^9 scores of a target": lambda: small.score(points),
        "10^7 differentiable log densities": lambda: q.log_prob(tracked),
        "10^7 differentiable scores": lambda: q.score(tracked),
        "10^9 importance weights": lambda: q.importance(small, 10**9),
        "a resample of 10^9": lambda: q.importance(small, 1000, seed=0).resample(10**9),
        "10^7 quantiles of 30 variables": lambda: wide.quantile(np.broadcast_to(0.5, 10**7)),
    }


def cap_memory(spare: int) -> None:
    """Let this process's address space grow by `spare` bytes at most, for as long as it lives."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):
        raise QtnviError("this system cannot cap a process's address space; use Linux")
    cap, hard = process.memory_info().vms + spare, process.rlimit(psutil.RLIMIT_AS)[1]
    process.rlimit(psutil.RLIMIT_AS, (cap if hard == psutil.RLIM_INFINITY else min(cap, hard), hard))


def _refusals() -> Row:
    """A job that runs out of memory raises NumPy's `MemoryError` or torch's `RuntimeError`, and counts as missed."""
    jobs, missed, seconds = oversized_jobs(), [], []
    cap_memory(_SPARE_BYTES)
    for name, job in jobs.items():
        start = time.process_time()
        try:
            job()
            missed.append(name)
        except (MemoryError, RuntimeError) as error:
            missed += [name] * (not isinstance(error, TooLargeError))
        seconds.append(time.process_time() - start)
    return {
        "jobs": len(jobs),
        "refused": len(jobs) - len(missed),
        "missed": "; ".join(missed),
        "slowest_cpu_seconds": max(seconds),
        "peak_gb": peak_gb(),
    }


def _costs(dim: int, count: int) -> Row:
    """Each peak is the process's up to the end of that job. The draws are kept, since they are the points."""
    row: Row = {"idle_gb": peak_gb(), "draws_gb": 8 * dim * count / 1e9}

    def measured(name: str, job: Callable[[], Any]) -> Any:
        start = time.process_time()
        result = job()
        row.update({f"{name}_cpu_seconds": time.process_time() - start, f"{name}_peak_gb": peak_gb()})
        return result

    q = measured("fit", lambda: qtnvi.fit(qtnvi.targets.synthetic("xshape", dim), seed=0, progress=False))
    draws = measured("sample", lambda: q.sample(count, seed=0))
    measured("log_prob", lambda: q.log_prob(draws))
    measured("score", lambda: q.score(draws))
    return row
