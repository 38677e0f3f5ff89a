"""Ordinary models that no special route suits, on simulated data."""

import numpy as np
import scipy.stats
import torch
from scipy.special import expit

import qtnvi
from qtnvi.bench.graph_models import Known
from qtnvi.targets.target import Limits


def ordered_mixture() -> qtnvi.Target:
    """Three overlapping normals: the first mean, two log gaps, three log sds and two logits."""
    rng = np.random.default_rng(31)
    y = torch.tensor(
        rng.normal(*np.array([[-2.5, 0.8], [0.0, 1.0], [3.0, 0.7]])[rng.choice(3, 150, p=[0.3, 0.45, 0.25])].T)
    )

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        means, log_sds = torch.cat([x[:, :1], x[:, 1:3].exp()], 1).cumsum(1), x[:, 3:6]
        log_weights = torch.nn.functional.pad(x[:, 6:], (0, 1)).log_softmax(1)
        terms = (log_weights - log_sds)[:, None] - ((y[:, None] - means[:, None]) / log_sds.exp()[:, None]) ** 2 / 2
        prior = (2 * log_weights - means**2 / 50 - 2 * log_sds**2).sum(1) + x[:, 1:3].sum(1)
        return terms.logsumexp(2).sum(1) + prior

    return qtnvi.Target(log_prob, dim=8)


def zero_inflated_counts() -> qtnvi.Target:
    """A negative binomial on an age and an income as they came: three slopes, two for the zeros, a log dispersion."""
    rng = np.random.default_rng(32)
    design = np.column_stack([np.ones(200), rng.uniform(20, 80, 200), rng.normal(50_000, 15_000, 200)])
    mean, is_zero = np.exp(design @ [-0.8, 0.02, 1e-5]), rng.random(200) < expit(design[:, :2] @ [0.5, -0.03])
    y, rows = torch.tensor(rng.negative_binomial(2, 2 / (2 + mean)) * ~is_zero * 1.0), torch.tensor(design.T)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        odds, zeros, size = x[:, :3] @ rows - x[:, 5:], x[:, 3:5] @ rows[:2], x[:, 5:].exp()
        softplus = torch.nn.functional.softplus
        counts = (y + size).lgamma() - size.lgamma() + y * odds - (y + size) * softplus(odds)
        seen = torch.where(y == 0, torch.logaddexp(zeros, counts), counts) - softplus(zeros)
        return seen.sum(1) - ((x / x.new_tensor([5, 1, 1, 2.5, 0.1, 1.5])) ** 2).sum(1) / 2

    return qtnvi.Target(log_prob, dim=6)


def two_groups() -> qtnvi.Target:
    """A centred hierarchy of two groups of six: the mean, the two scales, and the groups' means."""
    y = torch.tensor(np.random.default_rng(33).normal([[4.0], [5.0]], 1.5, (2, 6)))

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        mean, between, within, groups = x.split([1, 1, 1, 2], 1)
        seen = -((y - groups[..., None]) ** 2).sum(2) / (2 * within**2) - 6 * within.log()
        shared = -(((groups - mean) / between) ** 2) / 2 - between.log()
        return (seen + shared).sum(1) - (mean**2 / 200 + between**2 / 18 + within**2 / 18)[:, 0]

    return qtnvi.Target(log_prob, dim=5, bounds={1: (0, None), 2: (0, None)})


def regularised_horseshoe(predictors: int) -> qtnvi.Target:
    """Piironen and Vehtari's prior on a regression with three true slopes, non-centred.

    The variables are the logs of the noise, the global scale and the slab's width, then each z, then each log lambda.
    """
    rng, rows = np.random.default_rng(34), 60
    design = rng.standard_normal((rows, predictors))
    y, usual = design[:, :3] @ [2.0, -1.2, 0.6] + rng.standard_normal(rows), 3 / (predictors - 3) / rows**0.5

    def both(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        noise, whole, slab, z, local = np.split(x, [1, 2, 3, 3 + predictors], axis=1)
        excess = 2 * (whole + local - slab)
        scales, free = np.exp(slab - np.logaddexp(0, -excess) / 2), expit(-excess)
        errors = (y - (z * scales) @ design.T) * np.exp(-noise)
        pulls, squares = errors @ design * np.exp(-noise) * scales, (errors**2).sum(1, keepdims=True)
        shift, inverse = whole - np.log(usual), 8 * np.exp(-2 * slab)
        shared = -squares / 2 - rows * noise - noise**2 / 2 - np.logaddexp(shift, -shift) - 4 * slab - inverse
        by_whole, by_slab = ((pulls * z * share).sum(1, keepdims=True) for share in (free, 1 - free))
        slopes = squares - rows - noise, by_whole - np.tanh(shift), by_slab - 4 + 2 * inverse
        score = np.hstack([*slopes, pulls - z, pulls * z * free - np.tanh(local)])
        return shared[:, 0] - (z**2 / 2 + np.logaddexp(local, -local)).sum(1), score

    return qtnvi.Target(lambda x: both(x)[0], 3 + 2 * predictors, score=lambda x: both(x)[1], backend="numpy")


def rotated_funnel(dim: int = 10, sd: float = 1.5) -> Known:
    """Neal's funnel, turned so that no variable is its log variance."""
    rng, turn = np.random.default_rng(35), scipy.stats.ortho_group.rvs(dim, random_state=35)
    z = rng.standard_normal((200_000, dim))
    draws = np.column_stack([sd * z[:, 0], z[:, 1:] * np.exp(sd * z[:, :1] / 2)]) @ turn.T

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        v, rest = (x @ x.new_tensor(turn)).split([1, dim - 1], 1)
        return -((v[:, 0] / sd) ** 2 + (rest**2 * (-v).exp() + v).sum(1) + dim * np.log(2 * np.pi)) / 2 - np.log(sd)

    return Known(qtnvi.Target(log_prob, dim=dim), draws)


def orbit() -> qtnvi.Target:
    """Forty radial velocities of an eccentric planet, in NumPy with no gradient.

    The variables are the period, the amplitude, the eccentricity, two angles, an offset and a jitter.
    """
    rng = np.random.default_rng(36)
    times = rng.uniform(-60, 60, 40)

    def velocities(x: np.ndarray) -> np.ndarray:
        period, size, eccentricity, periapsis, phase, offset = np.split(x[:, :6], 6, axis=1)
        anomaly = mean = 2 * np.pi * times / period + phase
        for _ in range(8):  # Newton's method on Kepler's equation
            anomaly = anomaly - (anomaly - eccentricity * np.sin(anomaly) - mean) / (1 - eccentricity * np.cos(anomaly))
        true = np.arctan2(np.sqrt(1 - eccentricity**2) * np.sin(anomaly), np.cos(anomaly) - eccentricity)
        return offset + size * (np.cos(true + periapsis) + eccentricity * np.cos(periapsis))

    y = velocities(np.array([[31.0, 20.0, 0.3, 1.0, 0.5, 3.0]]))[0] + 4 * rng.standard_normal(40)

    def log_prob(x: np.ndarray) -> np.ndarray:
        variance = 9 + x[:, 6:] ** 2
        return (
            -((y - velocities(x)) ** 2 / variance + np.log(variance)).sum(1) / 2 - (x[:, 5] ** 2 + x[:, 6] ** 2) / 200
        )

    bounds: Limits = {0: (28, 34), 1: (0, 100), 2: (0, 0.9), 3: (-2, 4), 4: (-2.5, 3.5), 6: (0, None)}
    return qtnvi.Target(log_prob, dim=7, bounds=bounds, backend="numpy")
