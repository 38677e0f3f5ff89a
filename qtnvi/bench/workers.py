"""A slow target on two Dask workers, against the same fit in one process."""

import time
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench.measures import timed, warm_up
from qtnvi.bench.runner import Cases, Row
from qtnvi.errors import import_extra


def cases(quick: bool) -> Cases:
    """The target integrates a damped pendulum. It is slow by computing, or by waiting as for an outside solver."""
    return {
        "waiting": partial(_compare, 100, 2e-4 if quick else 2e-3),
        "computing": partial(_compare, 1500 if quick else 15_000, 0.0),
    }


def _swing(stiffness: float, friction: float, steps: int) -> float:
    angle, speed, dt = 1.0, 0.0, 1.0 / steps
    for _ in range(steps):
        speed -= dt * (stiffness * angle / (1 + angle * angle / 6) + friction * speed)
        angle += dt * speed
    return angle


def _compare(steps: int, wait: float) -> Row:
    def log_prob(batch: np.ndarray) -> np.ndarray:
        time.sleep(wait * len(batch))
        angles = np.array([_swing(stiffness, friction, steps) for stiffness, friction in batch.tolist()])
        return -(((angles - 0.5) / 0.1) ** 2) / 2 - ((batch - 1) ** 2).sum(-1) / (2 * 0.4**2)

    distributed = import_extra("distributed", "dask")
    fit = partial(qtnvi.fit, qtnvi.Target(log_prob, dim=2, backend="numpy"), seed=0, progress=False)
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
