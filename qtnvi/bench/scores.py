"""The default fit where evaluations matter: wide regressions, one on much data, and a stiff dynamical model."""

import functools
from functools import partial

import numpy as np

import qtnvi
from qtnvi.bench import score_models
from qtnvi.bench.baselines.gaussians import Gaussian
from qtnvi.bench.measures import bridged_kl, measured, moment_errors, peak_gb
from qtnvi.bench.methods import NUTPIE, default
from qtnvi.bench.nutpie_peer import nutpie_row
from qtnvi.bench.runner import Cases, Row, Run
from qtnvi.bench.scaling import isolated
from qtnvi.bench.score_models import hamiltonian_draws, laplace

_REGRESSIONS = {"logistic": score_models.logistic, "poisson": score_models.poisson}


def cases(quick: bool, peer_seeds: int = 1) -> Cases:
    """The regressions are scored on Hamiltonian draws, and the other two against Laplace's approximation."""
    seeds = range(1 if quick else 4)
    dims, rows, steps = ((10,), 10_000, 5) if quick else ((40, 100, 200), 100_000, 30)
    runs = [Run("qtnvi", name, dim, seed) for dim in dims for name in _REGRESSIONS for seed in seeds]
    tall = [Run("qtnvi", "tall_logistic", 4, seed) for seed in seeds]
    tall += [Run(method, "tall_logistic", 4, seed) for seed in seeds[:peer_seeds] for method in NUTPIE]
    return {
        **{run: partial(_regression, run) for run in runs},
        **{run: partial(isolated, _tall, run, rows) for run in tall},
        **{Run("qtnvi", "lorenz", 3 * steps, seed): partial(_lorenz, steps, seed) for seed in seeds},
    }


@functools.cache
def reference(name: str, dim: int) -> tuple[qtnvi.Target, np.ndarray, np.ndarray, float]:
    """Return a regression, its reference draws, log p at those, and the KL of Laplace's approximation."""
    model = _REGRESSIONS[name](dim)
    gaussian = laplace(model)
    draws = hamiltonian_draws(model.target, gaussian)
    log_p = model.target.log_prob(draws)
    return model.target, draws, log_p, bridged_kl(model.target, gaussian, draws, log_p)


def _regression(run: Run) -> Row:
    target, draws, log_p, laplace_kl = reference(run.target, run.dim)
    q, cost = _fitted(target, run.seed)
    return {"kl": bridged_kl(target, q, draws, log_p), "laplace_kl": laplace_kl} | cost


def _tall(run: Run, rows: int) -> Row:
    """With so many rows Laplace's approximation is all but exact. The peak includes the imports."""
    model = score_models.tall_logistic(rows)
    if run.method in NUTPIE:
        draws, cost = nutpie_row(run.method, model.target, run.seed)
        cost["peak_gb"] = peak_gb()
        mean, sd = draws.mean(0), draws.std(0)
    else:
        q, cost = _fitted(model.target, run.seed)
        cost["peak_gb"] = peak_gb()
        mean, sd = q.mean(), q.sd()
    return _errors(mean, sd, laplace(model)) | cost


def _lorenz(steps: int, seed: int) -> Row:
    """The posterior is curved, so even its exact mean is some way from its mode."""
    model = score_models.lorenz(steps)
    q, cost = _fitted(model.target, seed)
    return _errors(q.mean(), q.sd(), laplace(model)) | cost


def _fitted(target: qtnvi.Target, seed: int) -> tuple[qtnvi.Density, Row]:
    q, cost = measured(default, target, seed)
    assert isinstance(q, qtnvi.Density)
    return q, {"reported_kl": q.report.kl} | cost


def _errors(mean: np.ndarray, sd: np.ndarray, gaussian: Gaussian) -> Row:
    return moment_errors(mean, sd, gaussian.mean, np.linalg.norm(gaussian.factor, axis=1))
