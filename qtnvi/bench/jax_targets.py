"""Targets written again in JAX, for NUTS. Each is checked against its torch twin before it is timed."""

import numpy as np
import torch

from qtnvi.bench.chain_models import stochastic_volatility
from qtnvi.bench.peers import JaxLogProb
from qtnvi.errors import import_extra
from qtnvi.targets.database import Database

_COSINE = np.pi / 2
_WAVES = [(gain, rate, phase, 0) for rate in (1, 2) for gain in (1.5, -1.5) for phase in (0, _COSINE)]
_STEPS = [(0.75, 0, _COSINE, 2), (1.5, 0, _COSINE, 2), (1.5, 0, _COSINE, 4), (1.5, 1, 0, 1), (1.5, 1, _COSINE, 1)]
_LINKS = [*_WAVES, *((sign * gain, *rest) for gain, *rest in [*_STEPS, (1.5, 0, 0, 0)] for sign in (1, -1))]
"""Rows (g, a, b, c) of g sin(a x + b) tanh(c x). c = 0 drops the tanh, and a = b = 0 means g x / (1 + x^2)."""


def xshape(dim: int) -> JaxLogProb:
    """Return the X-shape chain. One formula serves all its links, so XLA compiles them to one loop."""
    jnp = import_extra("jax.numpy", "peers")
    gain, rate, phase, steepness = np.resize(_LINKS, (dim - 2, 4)).T

    def log_prob(x: np.ndarray) -> np.ndarray:
        variance, covariance = 1.65, 1.35
        determinant, before = variance**2 - covariance**2, x[1:-1]
        cross = covariance * x[0] * x[1] / determinant
        plane = jnp.logaddexp(cross, -cross) - variance * (x[0] ** 2 + x[1] ** 2) / (2 * determinant)
        wave = jnp.sin(rate * before + phase) * jnp.where(steepness > 0, jnp.tanh(steepness * before), 1.0)
        mean = gain * jnp.where(rate + phase > 0, wave, before / (1 + before**2))
        return plane - ((x[2:] - mean) ** 2).sum() / 2

    return log_prob


def volatility(steps: int) -> JaxLogProb:
    """Return the stochastic volatility chain. Its squared returns are read from the likelihood at unit variance."""
    jnp = import_extra("jax.numpy", "peers")
    squares = -2 * stochastic_volatility(steps).observe(torch.zeros(steps).double()).numpy() - np.log(2 * np.pi)
    level, memory, noise = -0.5, 0.95, 0.25

    def log_prob(x: np.ndarray) -> np.ndarray:
        shocks = (x[1:] - level - memory * (x[:-1] - level)) / noise
        return -((x[0] - level) ** 2 + (shocks**2).sum() + (x + squares * jnp.exp(-x)).sum()) / 2

    return log_prob


def gp_regr() -> JaxLogProb:
    """Return posteriordb's `gp_regr`, on the logarithms of its three parameters."""
    jnp, linalg = (import_extra(name, "peers") for name in ("jax.numpy", "jax.scipy.linalg"))
    data = Database.at(None).read("data/data", "gp_pois_regr")
    x, y = (np.array(data[key], dtype=float) for key in "xy")
    squares = (x[:, None] - x) ** 2

    def log_prob(z: np.ndarray) -> np.ndarray:
        rho, alpha, sigma = jnp.exp(z)
        factor = jnp.linalg.cholesky(alpha**2 * jnp.exp(-squares / (2 * rho**2)) + sigma * np.eye(len(x)))
        whitened = linalg.solve_triangular(factor, y, lower=True)
        likelihood = -(whitened**2).sum() / 2 - jnp.log(factor.diagonal()).sum()
        return likelihood + 24 * z[0] - 4 * rho - alpha**2 / 8 - sigma**2 / 2 + z.sum()

    return log_prob
