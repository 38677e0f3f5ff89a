"""Mixtures of isotropic Gaussians with equal weights (Petit-Talamon, Lambert and Korba, 2025)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.bench.baselines import DivergedError
from qtnvi.targets.view import View
from qtnvi.variables import Seed, generator


@dataclass(frozen=True)
class Mixture:
    """The average of N(means[j], variances[j] I)."""

    means: np.ndarray
    variances: np.ndarray

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return logsumexp(self._components(x), axis=1) - math.log(len(self.means))

    def score(self, x: np.ndarray) -> np.ndarray:
        pulls = softmax(self._components(x), axis=1) / self.variances
        return pulls @ self.means - pulls.sum(1, keepdims=True) * x

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        rng = generator(seed)
        chosen = rng.integers(len(self.means), size=n)
        return rng.normal(self.means[chosen], np.sqrt(self.variances[chosen, None]))

    def _components(self, x: np.ndarray) -> np.ndarray:
        squares = (x**2).sum(1, keepdims=True) - 2 * x @ self.means.T + (self.means**2).sum(1)
        return -(squares / self.variances + x.shape[1] * np.log(2 * math.pi * self.variances)) / 2


def mog(
    view: View, rng: np.random.Generator, *, start: Mixture, steps: int, batch: int, rate: float, natural: bool = False
) -> Mixture:
    """Descend the reverse KL, by the Bures-Wasserstein gradient or the natural one, with `batch` draws a component."""
    q, (count, dim) = start, start.means.shape
    for step in range(steps):
        offsets = np.sqrt(q.variances)[:, None, None] * rng.standard_normal((count, batch, dim))
        x = (q.means[:, None] + offsets).reshape(-1, dim)
        with np.errstate(all="ignore"):
            error = (q.score(x) - view.score(x)).reshape(offsets.shape)
            shift, growth = rate * error.mean(1), rate * (offsets * error).mean((1, 2)) / q.variances
            q = (_natural_step if natural else _bures_step)(q, shift, growth)
        if not (np.isfinite(q.means).all() and np.isfinite(q.variances).all() and (q.variances > 0).all()):
            raise DivergedError(f"a component broke down at step {step + 1}")
    return q


def _natural_step(q: Mixture, shift: np.ndarray, growth: np.ndarray) -> Mixture:
    variances = 1 / (1 / q.variances + growth)
    return Mixture(q.means - variances[:, None] * shift, variances)


def _bures_step(q: Mixture, shift: np.ndarray, growth: np.ndarray) -> Mixture:
    """A wide start lands on a funnel's walls, so a step is held to one sd of the mean and half of the sd."""
    sds = np.sqrt(q.variances)[:, None]
    return Mixture(q.means - shift.clip(-sds, sds), (1 - growth.clip(-0.5, 0.5)) ** 2 * q.variances)
