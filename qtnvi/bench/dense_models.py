"""Bayesian models that played no part in setting the fit's defaults, on simulated data.

Each is written once, for any array module `xp` and with its variables on the last axis, so that
qtnvi gets it in torch and NUTS in JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

LogProb = Callable[[Any], Any]


def _data(xp: Any, *arrays: np.ndarray) -> list[Any]:
    """JAX takes NumPy arrays as they are, which leaves their precision alone."""
    return [xp.asarray(array) if xp.__name__ == "torch" else array for array in arrays]


def _softplus(xp: Any, x: Any) -> Any:
    return xp.logaddexp(x, xp.zeros_like(x))


def logistic_regression(xp: Any) -> LogProb:
    """40 outcomes, an intercept, and four correlated predictors."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 4)) + rng.normal(size=(40, 1))])
    x, sign = _data(xp, x, np.sign(x @ [0.5, 1.5, -1.0, 0.5, 0.0] + rng.logistic(size=40)))
    return lambda z: -_softplus(xp, -sign * (z @ x.T)).sum(-1) - (z**2).sum(-1) / (2 * 3**2)


def robust_regression(xp: Any) -> LogProb:
    """25 points with Student-t noise of unknown scale, and predictors far from zero on unlike scales."""
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(25), rng.normal(2000, 100, 25), rng.normal(0.05, 0.01, 25)])
    x, y = _data(xp, x, x @ [10, 0.02, 150] + 2 * rng.standard_t(4, 25))

    def log_prob(z: Any) -> Any:
        residuals = (y - z[..., :3] @ x.T) * xp.exp(-z[..., 3:])
        return -2.5 * xp.log1p(residuals**2 / 4).sum(-1) - 25 * z[..., 3] - z[..., 3] ** 2 / 8

    return log_prob


def saturating_curve(xp: Any) -> LogProb:
    """15 points on a (1 - exp(-b t)), whose two parameters trade off along a bent ridge."""
    t = np.linspace(0.2, 3, 15)
    t, y = _data(xp, t, 5 * (1 - np.exp(-0.4 * t)) + 0.3 * np.random.default_rng(2).normal(size=15))

    def log_prob(z: Any) -> Any:
        residuals = (y + xp.exp(z[..., :1]) * xp.expm1(-xp.exp(z[..., 1:2]) * t)) * xp.exp(-z[..., 2:])
        return -(residuals**2).sum(-1) / 2 - 15 * z[..., 2] - (z**2).sum(-1) / (2 * 1.5**2)

    return log_prob


def arch_autoregression(xp: Any) -> LogProb:
    """120 steps of an AR(1) series with ARCH(1) noise."""
    series = np.zeros(121)
    for step, noise in enumerate(np.random.default_rng(3).normal(size=120), 1):
        series[step] = 0.3 + 0.6 * series[step - 1] + noise * np.sqrt(0.5 + 0.2 * series[step - 1] ** 2)
    before, after = _data(xp, series[:-1], series[1:])

    def log_prob(z: Any) -> Any:
        variance = xp.exp(z[..., 2:3]) + xp.exp(z[..., 3:]) * before**2
        errors = after - z[..., :1] - xp.tanh(z[..., 1:2]) * before
        return -(errors**2 / variance + xp.log(variance)).sum(-1) / 2 - (z**2).sum(-1) / (2 * 2**2)

    return log_prob


def gaussian_mixture(xp: Any) -> LogProb:
    """100 points from two overlapping components with ordered means, two scales, and a weight."""
    rng = np.random.default_rng(4)
    (y,) = _data(xp, np.where(rng.random(100) < 0.35, rng.normal(-1.5, 0.7, 100), rng.normal(1.5, 1.1, 100)))

    def log_prob(z: Any) -> Any:
        low, log_gap, first, second, odds = (z[..., k : k + 1] for k in range(5))
        a = -(((y - low) * xp.exp(-first)) ** 2) / 2 - first - _softplus(xp, -odds)
        b = -(((y - low - xp.exp(log_gap)) * xp.exp(-second)) ** 2) / 2 - second - _softplus(xp, odds)
        prior = (low / 3) ** 2 + ((log_gap - 1) / 0.5) ** 2 + (first / 0.5) ** 2 + (second / 0.5) ** 2 + odds**2
        return xp.logaddexp(a, b).sum(-1) - prior[..., 0] / 2

    return log_prob


def negative_binomial(xp: Any) -> LogProb:
    """60 overdispersed counts (geometric, given their mean), with an intercept and seven predictors."""
    rng = np.random.default_rng(5)
    x = np.column_stack([np.ones(60), rng.normal(size=(60, 7))])
    x, y = _data(xp, x, rng.geometric(1 / (1 + np.exp(x @ rng.normal(0, 0.4, 8)))) - 1.0)
    return lambda z: (y * (z @ x.T) - (y + 1) * _softplus(xp, z @ x.T)).sum(-1) - (z**2).sum(-1) / (2 * 2**2)


MODELS: dict[str, tuple[Callable[[Any], LogProb], int]] = {
    model.__name__: (model, dim)
    for model, dim in [
        (logistic_regression, 5),
        (robust_regression, 4),
        (saturating_curve, 3),
        (negative_binomial, 8),
        (arch_autoregression, 4),
        (gaussian_mixture, 5),
    ]
}
