"""The default fit on dense targets: models checked by NUTS, curved densities with exact draws, and funnels."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import qtnvi
from qtnvi.bench import graph_models, peers
from qtnvi.bench.dense_models import MODELS
from qtnvi.bench.graph_models import Known
from qtnvi.bench.measures import forward_fisher, scored_fit, timed, warm_up
from qtnvi.bench.runner import Cases, Row
from qtnvi.errors import import_extra
from qtnvi.targets.database import Database


def cases(quick: bool) -> Cases:
    """The first group needs the extra `peers`, and the last case a posteriordb clone."""
    curved = graph_models.bananas, graph_models.waves
    dims = (6,) if quick else (6, 10, 20, 50)
    return {
        **{f"model {name}": partial(_against_nuts, name) for name in MODELS},
        **{
            f"rotated {model.__name__} D={dim}": partial(_exact, partial(model, dim))
            for dim in dims
            for model in curved
        },
        "deep funnel D=10": partial(_exact, partial(graph_models.funnel, 10, 3.0)),
        "centred eight schools": _centred_schools,
    }


def _against_nuts(name: str) -> Row:
    """The best Gaussian is the linear score of least error on the very draws that score it."""
    model, dim = MODELS[name]
    target, twin = qtnvi.Target(model(torch), dim=dim), model(import_extra("jax.numpy", "peers"))
    warm_up()
    q, seconds = timed(lambda: qtnvi.fit(target, seed=0, progress=False))
    run = peers.nuts(twin, dim, effective=10_000)
    design, score = np.column_stack([np.ones(len(run.draws)), run.draws - run.draws.mean(0)]), target.score(run.draws)
    gaussian = float(((score - design @ np.linalg.lstsq(design, score)[0]) ** 2).sum(-1).mean())
    fisher = forward_fisher(target, q, run.draws)
    return {
        "fisher": fisher,
        "gaussian_fisher": gaussian,
        "ratio": gaussian / fisher,
        "mean_error": float(np.abs((q.mean() - run.draws.mean(0)) / run.draws.std(0)).max()),
        "effective_draws": run.effective,
        "seconds": seconds,
        "reliable": q.report.reliable,
    }


def _exact(make: Callable[[], Known]) -> Row:
    warm_up()
    known, levels = make(), [0.05, 0.95]
    q, row = scored_fit(known.target, known.draws, known.target.log_prob(known.draws))
    gaps = (q.quantile(levels) - np.quantile(known.draws, levels, axis=0)) / known.draws.std(0)
    errors = {"evidence_error": abs(q.report.log_evidence or 0.0), "quantile_error": float(np.abs(gaps).max())}
    return {**row, "reported_kl": q.report.kl, **errors}


def _centred_schools() -> Row:
    """The non-centred posterior's reference draws serve, once they are mapped to theta = mu + tau eta."""
    data = Database.at(None).read("data/data", "eight_schools")
    y, sigma = (torch.tensor(data[key], dtype=torch.float64) for key in ("y", "sigma"))

    def log_prob(z: torch.Tensor) -> torch.Tensor:
        theta, mu, log_tau = z[:, :-2], z[:, -2:-1], z[:, -1]
        spread = ((theta - mu) ** 2).sum(-1) * torch.exp(-2 * log_tau) + (((y - theta) / sigma) ** 2).sum(-1)
        return -spread / 2 - (len(y) - 1) * log_tau - mu[:, 0] ** 2 / 50 - torch.log1p(torch.exp(2 * log_tau) / 25)

    other = qtnvi.targets.posteriordb("eight_schools_noncentered")
    draws, evidence = other.reference_draws(), qtnvi.fit(other, seed=0, progress=False).report.log_evidence
    draws[:, :-2] = draws[:, -2:-1] + np.exp(draws[:, -1:]) * draws[:, :-2]
    target = qtnvi.Target(log_prob, dim=other.dim)
    q, row = scored_fit(target, draws, target.log_prob(draws) - evidence)
    return {**row, "reported_kl": q.report.kl}
