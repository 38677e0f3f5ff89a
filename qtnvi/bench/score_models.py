"""Dense posteriors on simulated data, and references for them that owe nothing to a fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

import qtnvi
from qtnvi.bench.baselines.gaussians import Gaussian

_ROWS_A_VARIABLE, _CORRELATION = 25, 0.7
_LORENZ_STEPS, _LORENZ_INTERVAL, _LORENZ_NOISE = 30, 0.02, 0.014


@dataclass(frozen=True)
class Model:
    """A posterior, with the values from which its data were simulated. Only the references may use those."""

    target: qtnvi.Target
    truth: np.ndarray


def logistic(dim: int) -> Model:
    """Logistic regression with 25 rows a coefficient, correlated predictors and N(0, 1) priors."""
    rng = np.random.default_rng(dim)
    design, truth = _design(dim, 1.5, rng)
    y = rng.random(len(design)) < expit(design @ truth)
    return Model(_regression(design, y, lambda eta: np.logaddexp(0, eta), expit), truth)


def poisson(dim: int) -> Model:
    """Poisson regression with a log link, and otherwise the same."""
    rng = np.random.default_rng(dim)
    design, truth = _design(dim, 0.7, rng)
    return Model(_regression(design, rng.poisson(np.exp(design @ truth)), np.exp, np.exp), truth)


def _design(dim: int, spread: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an intercept and predictors with correlations 0.7^|i - j|, and coefficients whose effect has this sd."""
    covariance = _CORRELATION ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    design = rng.standard_normal((_ROWS_A_VARIABLE * dim, dim)) @ np.linalg.cholesky(covariance).T
    design[:, 0] = 1
    truth = rng.standard_normal(dim)
    return design, truth * spread / (design @ truth).std()


def _regression(design: np.ndarray, y: np.ndarray, cumulant: Callable, mean: Callable) -> qtnvi.Target:
    """A canonical link: log p = y . eta - sum cumulant(eta) - |b|^2 / 2, with eta = design b."""
    statistic = y @ design

    def log_prob(b: np.ndarray) -> np.ndarray:
        return b @ statistic - cumulant(b @ design.T).sum(-1) - (b**2).sum(-1) / 2

    def score(b: np.ndarray) -> np.ndarray:
        return statistic - mean(b @ design.T) @ design - b

    return qtnvi.Target(log_prob, design.shape[1], score=score, backend="numpy")


def tall_logistic(rows: int) -> Model:
    """Logistic regression with four coefficients, in torch. On 100,000 rows each point makes arrays of 0.8 MB."""
    rng = np.random.default_rng(1)
    truth = np.array([-0.4, 0.9, 0.2, -1.1])
    predictors = np.column_stack([np.ones(rows), rng.standard_normal((rows, 3))])
    signs = np.where(rng.random(rows) < expit(predictors @ truth), 1.0, -1.0)
    signed = torch.from_numpy(predictors.T * signs).contiguous()

    def log_prob(b: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.logsigmoid(b @ signed).sum(-1) - (b**2).sum(-1) / 2

    return Model(qtnvi.Target(log_prob, dim=len(truth)), truth)


def lorenz(steps: int = _LORENZ_STEPS) -> Model:
    """The states of a Lorenz-63 system, of which only the first coordinate is seen, with noise of sd 1.

    The first state is N(0, 1). Each next is an Euler step of 0.02, with noise so small, 0.014, that p is stiff.
    """
    rng = np.random.default_rng(0)
    states = [np.array([0.3, 0.2, -0.5])]  # from here the path swings once round a wing, far from zero
    for _ in range(steps - 1):
        states.append(_euler_step(states[-1]) + _LORENZ_NOISE * rng.standard_normal(3))
    truth = np.array(states)
    seen = truth[:, 0] + rng.standard_normal(steps)

    def log_prob(flat: np.ndarray) -> np.ndarray:
        path = flat.reshape(len(flat), steps, 3)
        shocks = (path[:, 1:] - _euler_step(path[:, :-1])) / _LORENZ_NOISE
        return -((path[:, 0] ** 2).sum(-1) + (shocks**2).sum((1, 2)) + ((path[..., 0] - seen) ** 2).sum(-1)) / 2

    def score(flat: np.ndarray) -> np.ndarray:
        path = flat.reshape(len(flat), steps, 3)
        pull = (path[:, 1:] - _euler_step(path[:, :-1])) / _LORENZ_NOISE**2
        (x, y, z), (a, b, c) = np.moveaxis(path[:, :-1], -1, 0), np.moveaxis(pull, -1, 0)
        through_drift = np.stack([-10 * a + (28 - z) * b + y * c, 10 * a - b + x * c, -x * b - 8 / 3 * c], -1)
        gradient = np.zeros_like(path)
        gradient[:, 0] -= path[:, 0]
        gradient[:, 1:] -= pull
        gradient[:, :-1] += pull + _LORENZ_INTERVAL * through_drift
        gradient[..., 0] += seen - path[..., 0]
        return gradient.reshape(flat.shape)

    return Model(qtnvi.Target(log_prob, 3 * steps, score=score, backend="numpy"), truth.ravel())


def _euler_step(state: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(state, -1, 0)
    return state + _LORENZ_INTERVAL * np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def laplace(model: Model) -> Gaussian:
    """Return Laplace's approximation, at the mode that SciPy's BFGS reaches from the simulated values."""
    target, step = model.target, 1e-5
    mode = minimize(lambda x: -target.log_prob(x), model.truth, jac=lambda x: -target.score(x), method="BFGS").x
    moves = step * np.eye(target.dim)
    precision = (target.score(mode - moves) - target.score(mode + moves)) / (2 * step)
    return Gaussian(mode, np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2)))


def hamiltonian_draws(
    target: qtnvi.Target, metric: Gaussian, chains: int = 200, warm_up: int = 8, kept: int = 20, leaps: int = 5
) -> np.ndarray:
    """Draw from a nearly Gaussian target by Hamiltonian Monte Carlo, whitened by `metric`: (chains * kept, dim).

    The chains run side by side from draws of `metric`. A trajectory lasts a quarter of a standard normal's period,
    so each accepted draw is nearly independent of the last, and the Metropolis test makes them exact in the limit.
    """
    rng, step = np.random.default_rng(0), math.pi / 2 / leaps
    x = metric.sample(chains, rng)
    log_p, force, draws = target.log_prob(x), target.score(x) @ metric.factor, []
    for _ in range(warm_up + kept):
        momentum = rng.standard_normal(x.shape)
        energy = (momentum**2).sum(-1) / 2 - log_p
        new_x, new_force = x, force
        for _ in range(leaps):
            momentum = momentum + step / 2 * new_force
            new_x = new_x + step * momentum @ metric.factor.T
            new_force = target.score(new_x) @ metric.factor
            momentum = momentum + step / 2 * new_force
        new_log_p = target.log_prob(new_x)
        accepted = (momentum**2).sum(-1) / 2 - new_log_p - energy < rng.exponential(size=chains)
        x, force = np.where(accepted[:, None], new_x, x), np.where(accepted[:, None], new_force, force)
        log_p = np.where(accepted, new_log_p, log_p)
        draws.append(x)
    return np.concatenate(draws[warm_up:])
