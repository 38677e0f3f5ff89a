"""qtnvi beside its peers, timed one after the other in one process. A ratio above 1 is in qtnvi's favour."""

from collections.abc import Callable
from functools import partial

import torch

import qtnvi
from qtnvi.bench import jax_targets, peers
from qtnvi.bench.measures import forward_fisher, forward_kl, timed, warm_up
from qtnvi.bench.runner import Cases, Row

EFFECTIVE_DRAWS = 1000


def cases(quick: bool) -> Cases:
    """X-shape against a tensor train and against NUTS, and a real posterior against NUTS."""
    dim, count = (10, 1000) if quick else (100, 10_000)
    return {
        f"deep-tensor-py xshape D={dim}": partial(_against_deep_tensor, dim, count),
        f"NUTS xshape D={dim}": partial(_xshape_against_nuts, dim),
        "NUTS gp_regr": _gp_regr_against_nuts,
    }


def _against_deep_tensor(dim: int, count: int) -> Row:
    """Time a fit, `count` draws and `count` log densities. The peer is told where the mass lies; qtnvi is not."""
    peers.import_deep_tensor()
    torch.manual_seed(0)
    peers.DeepTensor(qtnvi.targets.synthetic("gaussian", 3)).sample(2)
    warm_up()
    known = qtnvi.targets.synthetic("xshape", dim)
    target, points = qtnvi.Target(known.log_prob, dim=dim), known.sample(count, seed=1)
    fits: dict[str, Callable[[], qtnvi.Density | peers.DeepTensor]] = {
        "": lambda: qtnvi.fit(target, tolerance=1e-3, seed=0, progress=False),
        "peer_": lambda: peers.DeepTensor(target),
    }
    row: Row = {}
    for side, fit in fits.items():
        q, row[f"{side}fit_seconds"] = timed(fit)
        row[f"{side}sample_seconds"] = timed(partial(q.sample, count))[1]
        log_q, row[f"{side}log_prob_seconds"] = timed(partial(q.log_prob, points))
        row[f"{side}kl"] = forward_kl(known.log_prob(points), log_q)
    jobs = "fit", "sample", "log_prob"
    return row | {f"{job}_ratio": row[f"peer_{job}_seconds"] / row[f"{job}_seconds"] for job in jobs}


def _xshape_against_nuts(dim: int) -> Row:
    known = qtnvi.targets.synthetic("xshape", dim)
    q, row = against_nuts(qtnvi.Target(known.log_prob, dim=dim), jax_targets.xshape(dim))
    points = known.sample(10_000, seed=1)
    return {"kl": forward_kl(known.log_prob(points), q.log_prob(points)), **row}


def _gp_regr_against_nuts() -> Row:
    target = qtnvi.targets.posteriordb("gp_regr")
    q, row = against_nuts(target, jax_targets.gp_regr())
    return {"fisher": forward_fisher(target, q, target.reference_draws()), **row}


def against_nuts(target: qtnvi.Target, log_prob: peers.JaxLogProb) -> tuple[qtnvi.Density, Row]:
    """Time the default fit and 1000 draws, and NUTS on the same density until it has 1000 effective draws."""
    peers.require_same_density(log_prob, target)
    warm_up()
    q, fit_seconds = timed(lambda: qtnvi.fit(target, seed=0, progress=False))
    draws, sample_seconds = timed(lambda: q.sample(EFFECTIVE_DRAWS, seed=0))
    seconds = fit_seconds + sample_seconds
    run = peers.nuts(log_prob, target.dim, EFFECTIVE_DRAWS)
    return q, {
        "seconds": seconds,
        "reliable": q.report.reliable,
        "peer_seconds": run.seconds,
        "peer_warm_up_seconds": run.warm_up_seconds,
        "peer_compile_seconds": run.compile_seconds,
        "peer_draws": len(run.draws),
        "peer_effective_draws": run.effective,
        "peer_gradients": run.gradients,
        "mean_gap_in_sd": float(abs((run.draws.mean(0) - draws.mean(0)) / draws.std(0)).max()),
        "ratio": run.seconds / seconds,
    }
