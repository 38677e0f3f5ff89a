"""Weighted points that tell the cross where the target's mass is: population Monte Carlo (Cappé et al., 2004)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.approximation import Approximation
from qtnvi.approximation.proposal import student_draws, student_log_density, wide_draws
from qtnvi.coordinates import Whitening
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor


class Settings(NamedTuple):
    size: int = 8000
    adaptations: int = 2  # times that a lone Gaussian is refitted to the weighted points
    most_adapted: int = 20  # variables, past which the weights rest on too few points for that
    most_nans: float = 0.002  # of the central half of the points; more are no overflow in the tails


SETTINGS = Settings()


@dataclass(frozen=True)
class WeightedSample:
    """Draws from something wider than the target, in the target's unbounded coordinates."""

    points: np.ndarray
    log_weights: np.ndarray
    """log p - log proposal."""

    @classmethod
    def around_gaussians(cls, view: View, gaussians: Sequence[Whitening], rng: np.random.Generator) -> "WeightedSample":
        """Draw from equal Student-t's, one around each Gaussian."""
        sample = cls._from_students(view, gaussians, rng)
        if len(gaussians) == 1 and view.dim <= SETTINGS.most_adapted:
            for _ in range(SETTINGS.adaptations):
                sample = cls._from_students(view, [sample.gaussian()], rng)
        return sample

    @classmethod
    def around(cls, view: View, guide: Approximation, rng: np.random.Generator) -> "WeightedSample":
        """Draw from an approximation mixed with something wider."""
        z, log_proposal = wide_draws(guide.state, SETTINGS.size, rng)
        points, log_det = guide.coordinates.after(view.coordinates).inverse(as_tensor(z))
        return cls.weighted(view, points.numpy(), log_proposal - log_det.numpy())

    @classmethod
    def _from_students(cls, view: View, gaussians: Sequence[Whitening], rng: np.random.Generator) -> "WeightedSample":
        shape = SETTINGS.size // len(gaussians), view.dim
        points = np.concatenate([g.mean + student_draws(*shape, rng) @ g.factor.T for g in gaussians])
        mapped = (gaussian.forward(as_tensor(points)) for gaussian in gaussians)
        each = [student_log_density(z.numpy()) + log_det.numpy() for z, log_det in mapped]
        return cls.weighted(view, points, logsumexp(each, axis=0) - math.log(len(gaussians)))

    @classmethod
    def weighted(cls, view: View, points: np.ndarray, log_proposal: np.ndarray) -> "WeightedSample":
        log_p = view.log_prob(points)
        usable = np.isfinite(log_p) & np.isfinite(log_proposal)
        if np.isnan(log_p[log_proposal > np.median(log_proposal)]).mean() > SETTINGS.most_nans or not usable.any():
            worst = np.where(usable, -np.inf, log_proposal).argmax()  # the most central point that failed
            raise view.bad_log_prob(points[worst], log_p[worst])
        return cls(points[usable], log_p[usable] - log_proposal[usable])

    def weights(self) -> np.ndarray:
        """Return the importance weights, tempered if they would rest on too few points to give a covariance."""
        for power in 0.85 ** np.arange(100):
            weights = softmax(power * self.log_weights)
            if 1 / (weights @ weights) > min(100 + 10 * self.points.shape[1], len(weights) / 4):
                return weights
        return np.full(len(weights), 1 / len(weights))  # a few points are absurdly high, as an integrated score can be

    def gaussian(self) -> Whitening:
        """Return the Gaussian with the weighted points' moments. QR keeps a ridge that Cholesky would round away."""
        weights = self.weights()
        mean = weights @ self.points
        return Whitening(mean, np.linalg.qr((self.points - mean) * np.sqrt(weights)[:, None], mode="reduced").R.T)

    def typical(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw points as if from the target, with repeats."""
        return self.points[rng.choice(len(self.points), count, p=self.weights())]

    def resample(self, count: int, power: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw distinct points by a power of their weights (Gumbel top-k), with the rest of their weights."""
        log_weights = np.log(np.maximum(self.weights(), 1e-300))
        chosen = np.argsort(-power * log_weights - rng.gumbel(size=len(log_weights)))[:count]
        return self.points[chosen], softmax((1 - power) * log_weights[chosen])
