"""Six small models: their data, and their evidence and one marginal in closed form or by quadrature.

coin        7 heads in 24 tosses; p ~ Beta(2, 2)
die         counts of three faces; shares ~ Dirichlet(2, 2, 2)
regression  y ~ N(X b, v); b ~ N(0, 4 v); v ~ InverseGamma(3, 2)
logistic    y ~ Bernoulli(logistic(X b)); b ~ N(0, 2.5^2)
robust      y ~ StudentT(4, mu, sigma); mu ~ N(0, 5^2); sigma ~ HalfNormal(2)
schools     y ~ N(mu + tau eta, s^2); eta ~ N(0, 1); mu ~ N(0, 5^2); tau ~ HalfCauchy(5)
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_expit, logsumexp

_RNG = np.random.default_rng(0)
TOSSES, HEADS = 24, 7
FACES = np.array([5, 9, 3])
DESIGN = np.column_stack([np.ones(20), _RNG.standard_normal((20, 2)) @ [[1.0, 0.6], [0.0, 0.8]]])
RESPONSE = DESIGN @ [0.5, 1.0, -0.5] + _RNG.standard_normal(20)
FEATURES = np.column_stack([np.ones(60), 0.5 + _RNG.standard_normal(60)])
OUTCOMES = (FEATURES @ [-0.5, 1.5] + _RNG.logistic(size=60) > 0).astype(int)
READINGS = 1 + _RNG.standard_t(4, 15)
EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
"""The eight schools of Rubin, "Estimation in parallel randomized experiments" (1981)."""


class Exact(NamedTuple):
    log_evidence: float
    log_marginal: Callable[[float], float] | None = None
    """The posterior of the variable that a Savage-Dickey ratio tests, which has this `mean` and `sd`."""
    mean: float = 0.0
    sd: float = 0.0


def _coin() -> Exact:
    return Exact(stats.betabinom.logpmf(HEADS, TOSSES, 2, 2))


def _die() -> Exact:
    return Exact(float(stats.dirichlet_multinomial.logpmf(FACES, [2, 2, 2], FACES.sum())))


def _regression() -> Exact:
    count = len(RESPONSE)
    evidence = stats.multivariate_t(shape=2 / 3 * (np.eye(count) + 4 * DESIGN @ DESIGN.T), df=6).logpdf(RESPONSE)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(3) / 4)
    centre, freedom = covariance @ DESIGN.T @ RESPONSE, 6 + count
    variance = (4 + RESPONSE @ (RESPONSE - DESIGN @ centre)) / freedom
    slope = stats.t(freedom, centre[1], np.sqrt(variance * covariance[1, 1]))
    return Exact(evidence, slope.logpdf, slope.mean(), slope.std())


def _logistic() -> Exact:
    def log_joint(slope: float, intercept: np.ndarray) -> np.ndarray:
        signed = (intercept[:, None] + slope * FEATURES[:, 1]) * (2 * OUTCOMES - 1)
        return log_expit(signed).sum(-1) + stats.norm.logpdf(intercept, 0, 2.5) + stats.norm.logpdf(slope, 0, 2.5)

    return _by_quadrature(log_joint, np.linspace(-3, 9, 161), np.linspace(-7, 5, 161))


def _robust() -> Exact:
    def log_joint(mu: float, log_sigma: np.ndarray) -> np.ndarray:
        sigma = np.exp(log_sigma)
        prior = stats.norm.logpdf(mu, 0, 5) + stats.halfnorm.logpdf(sigma, 0, 2) + log_sigma
        return prior + stats.t.logpdf(READINGS, 4, mu, sigma[:, None]).sum(-1)

    return _by_quadrature(log_joint, np.linspace(-7, 9, 241), np.linspace(-4, 3, 121))


def _schools() -> Exact:
    def log_joint(mu: float, log_tau: np.ndarray) -> np.ndarray:
        tau = np.exp(log_tau)
        prior = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5) + log_tau
        return prior + stats.norm.logpdf(EFFECTS, mu, np.hypot(ERRORS, tau[:, None])).sum(-1)

    return _by_quadrature(log_joint, np.linspace(-30, 40, 101), np.linspace(-20, 7, 201))


def _by_quadrature(
    log_joint: Callable[[float, np.ndarray], np.ndarray], tested: np.ndarray, other: np.ndarray
) -> Exact:
    """By the trapezoid rule on two even grids, which converges geometrically for a smooth density with thin tails."""

    def log_integral(value: float) -> float:
        return float(logsumexp(log_joint(value, other), b=other[1] - other[0]))

    log_masses = np.array([log_integral(value) for value in tested]) + np.log(tested[1] - tested[0])
    evidence = float(logsumexp(log_masses))
    masses = np.exp(log_masses - evidence)
    mean = masses @ tested
    return Exact(evidence, lambda value: log_integral(value) - evidence, mean, np.sqrt(masses @ (tested - mean) ** 2))


_SOLVERS = (_coin, _die, _regression, _logistic, _robust, _schools)
DIMS = {"coin": 1, "die": 2, "regression": 4, "logistic": 2, "robust": 2, "schools": 10}
TESTED = {"regression": 1, "logistic": 1, "robust": 0, "schools": 0}
"""The place of the tested variable in the plain torch and NumPy targets."""


@functools.cache
def exact(model: str) -> Exact:
    return dict(zip(DIMS, _SOLVERS, strict=True))[model]()
