"""Fits that are killed at random moments and resumed from their checkpoints, against unbroken ones."""

import multiprocessing
import signal
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

import qtnvi
from qtnvi.bench.measures import forward_kl, timed, warm_up
from qtnvi.bench.runner import Cases, Row

_FITS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "paper": ("xshape", 5, {"preset": "paper", "steps": 300}),
    "sparse": ("ring", 100, {"tolerance": 1e-3}),
    "dense": ("xshape", 6, {"standardize": "full"}),
}


def cases(quick: bool) -> Cases:
    """The paper's training, and the default fit by each of its two routes."""
    return {name: partial(_killed, name, 2 if quick else 20) for name in _FITS}


def _killed(name: str, kills: int) -> Row:
    """Give each process a random part of an unbroken fit's time. A fit that finishes all the same is begun again."""
    warm_up()
    unbroken, seconds = timed(partial(_fit, name, None))
    target = qtnvi.targets.synthetic(*_FITS[name][:2])
    draws, rng = target.sample(10_000, seed=1), np.random.default_rng(0)
    finished: list[qtnvi.Density] = []
    unopened = setbacks = 0
    losses: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        path, before = Path(folder) / "fit.npz", None
        while len(losses) < kills:
            life = rng.uniform(0, seconds / 2)
            if _finishes(name, path, life):
                finished.append(qtnvi.load(path))
                path.unlink()
                before = None
                continue
            try:
                now = qtnvi.load(path).report if before or path.exists() else None
            except qtnvi.QtnviError:
                unopened, now = unopened + 1, None
                path.unlink(missing_ok=True)
            (work, spent), (work_before, spent_before) = (
                (r.evaluations, r.seconds) if r else (0, 0) for r in (now, before)
            )
            setbacks, before = setbacks + (work < work_before), now
            losses.append(max(life - (spent - spent_before), 0.0))
        finished.append(_fit(name, path))
    log_p, log_q = target.log_prob(draws), unbroken.log_prob(draws)
    return {
        "kills": len(losses),
        "unopened": unopened,
        "setbacks": setbacks,
        "median_seconds_lost": float(np.median(losses)),
        "unbroken_seconds": seconds,
        "fits": len(finished),
        "kl": max(forward_kl(log_p, q.log_prob(draws)) for q in finished),
        "unbroken_kl": forward_kl(log_p, log_q),
        "difference": max(float(np.abs(q.log_prob(draws) - log_q).max()) for q in finished),
    }


def _finishes(name: str, path: Path, seconds: float) -> bool:
    """Fit in a process of our own, and send it SIGKILL if it has not finished in time."""
    child = multiprocessing.get_context("fork").Process(target=_live, args=(name, path))  # it starts warm
    child.start()
    try:
        child.join(seconds)
    finally:
        child.kill()
        child.join()
    if child.exitcode not in (0, -signal.SIGKILL):
        raise qtnvi.QtnviError("a fit failed before it was killed; its traceback is above")
    return child.exitcode == 0


def _live(name: str, path: Path) -> None:
    torch.set_num_threads(1)  # the parent's threads do not survive a fork
    tqdm.set_lock(threading.RLock())  # its own is shared with the parent, and would stay held after a kill
    _fit(name, path)


def _fit(name: str, path: Path | None) -> qtnvi.Density:
    target, dim, options = _FITS[name]
    return qtnvi.fit(qtnvi.targets.synthetic(target, dim), seed=0, progress=False, checkpoint=path, **options)
