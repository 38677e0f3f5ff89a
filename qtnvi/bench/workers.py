"""Two cores against one: slow targets on two Dask workers, and draws."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.measures import timed, warm_up
from qtnvi.bench.regression import regression
from qtnvi.bench.runner import Cases, Row
from qtnvi.errors import QtnviError, import_extra

_LOGISTIC = """
data { int N; int D; matrix[N, D] design; array[N] int y; }
parameters { vector[D] slopes; }
model {
  slopes ~ normal(0, 2);
  for (n in 1:N) y[n] ~ bernoulli_logit(design[n] * slopes);
}
"""


def cases(quick: bool) -> Cases:
    """Two targets integrate a damped pendulum. They are slow by computing, or by waiting as for an outside solver."""
    draws, ring = 10_000 if quick else 100_000, partial(qtnvi.targets.synthetic, "ring", 20)
    return {
        # These go first. Dask sets MALLOC_TRIM_THRESHOLD_ for all later processes, which slows their draws.
        "draws of the ring": partial(_draws, ring, draws),
        "draws of the regression": partial(_draws, regression, draws),
        "waiting": partial(_pendulum, 100, 2e-4 if quick else 2e-3),
        "computing": partial(_pendulum, 1500 if quick else 15_000, 0.0),
        "stan": partial(_stan, 2000 if quick else 50_000),
    } | ({} if quick else {"costlier stan": partial(_stan, 200_000)})


def _swing(stiffness: float, friction: float, steps: int) -> float:
    angle, speed, dt = 1.0, 0.0, 1.0 / steps
    for _ in range(steps):
        speed -= dt * (stiffness * angle / (1 + angle * angle / 6) + friction * speed)
        angle += dt * speed
    return angle


def _pendulum(steps: int, wait: float) -> Row:
    def log_prob(batch: np.ndarray) -> np.ndarray:
        time.sleep(wait * len(batch))
        angles = np.array([_swing(stiffness, friction, steps) for stiffness, friction in batch.tolist()])
        return -(((angles - 0.5) / 0.1) ** 2) / 2 - ((batch - 1) ** 2).sum(-1) / (2 * 0.4**2)

    return _on_dask(qtnvi.Target(log_prob, dim=2, backend="numpy"))


def _stan(rows: int) -> Row:
    """A logistic regression, with a loop over simulated data. They are part of the target that a worker needs."""
    import_extra("distributed", "dask")  # before the wait for the compiler
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, 8))
    y = (rng.logistic(size=rows) < design.mean(1)).astype(int)
    return _on_dask(qtnvi.interop.from_stan(_LOGISTIC, {"N": rows, "D": 8, "design": design, "y": y}))


def _on_dask(target: qtnvi.Target) -> Row:
    distributed = import_extra("distributed", "dask")
    fit = partial(qtnvi.fit, target, seed=0, progress=False)
    warm_up()
    serial, serial_seconds = timed(fit)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        client.run(warm_up)
        spread, seconds = timed(lambda: fit(executor=client.get_executor()))
    draws = serial.sample(1000, seed=0)
    return {
        "serial_seconds": serial_seconds,
        "seconds": seconds,
        "ratio": serial_seconds / seconds,
        "evaluations": serial.report.evaluations,
        "difference": float(np.abs(serial.log_prob(draws) - spread.log_prob(draws)).max()),
    }


def _draws(target: Callable[[], qtnvi.Target], count: int) -> Row:
    """Time draws on one core, on two, and half of them in each of two processes. The three take turns, five times."""
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        raise QtnviError("this case needs two cores, and a system on which a process can choose them")
    q = qtnvi.fit(target(), seed=0, progress=False)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as first, ProcessPoolExecutor(1, context) as second:

        def slowest(*jobs: tuple[int, list[int]]) -> float:
            futures = [pool.submit(_draw_on, q, *job) for pool, job in zip((first, second), jobs, strict=False)]
            return max(future.result() for future in futures)

        halves = [(count // 2, [core]) for core in cores]
        slowest(*halves)  # each imports the library, and loads its kernels
        turns = [(slowest((count, cores[:1])), slowest((count, cores)), slowest(*halves)) for _ in range(5)]
    one, two, plain = map(statistics.median, zip(*turns, strict=True))
    return {"serial_seconds": one, "seconds": two, "ratio": one / two, "ratio_of_two_processes": one / plain}


def _draw_on(q: qtnvi.Density, count: int, cores: list[int]) -> float:
    os.sched_setaffinity(0, cores)
    q.sample(1, seed=0)  # an unpickled density has its tables to make
    return timed(lambda: q.sample(count, seed=0))[1]
