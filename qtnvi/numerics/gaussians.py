"""Gaussians from points and their scores: GSM (Modi et al., 2023), and batch and match, BaM (Cai et al., 2024)."""

import numpy as np

from qtnvi.coordinates import Whitening
from qtnvi.numerics.function import LogDensity, is_tame
from qtnvi.numerics.pool import Pool


def gsm_update(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """GSM: average, over the draws, the nearest Gaussian whose score at that draw is the target's."""
    along = -(z * score).sum(-1, keepdims=True)
    rho = (np.sqrt(1 + 4 * ((score**2).sum(-1, keepdims=True) + along**2)) - 1) / 2
    error = score + z
    shifts = (error + z * (score * error).sum(-1, keepdims=True) / (1 + rho + along)) / (1 + rho)
    return shifts.mean(0), np.eye(z.shape[1]) + (z.T @ z - (shifts - z).T @ (shifts - z)) / len(z)


def bam_update(z: np.ndarray, score: np.ndarray, trust: float) -> tuple[np.ndarray, np.ndarray]:
    """BaM: minimise the batch's score divergence times `trust`, plus a KL to the present Gaussian."""
    share, identity = trust / (1 + trust), np.eye(z.shape[1])
    centre, pull = z.mean(0), score.mean(0)
    u = trust * (score - pull).T @ (score - pull) / len(z) + share * np.outer(pull, pull)
    v = identity + trust * (z - centre).T @ (z - centre) / len(z) + share * np.outer(centre, centre)
    root = np.linalg.cholesky(v)
    values, vectors = np.linalg.eigh(root.T @ u @ root)  # solves S U S + S = V
    half = root @ vectors * np.sqrt(2 / (1 + np.sqrt(1 + 4 * np.maximum(values, 0.0))))
    return share * (half @ (half.T @ pull) + centre), half @ half.T


def match_points(pool: Pool, start: Whitening, trust: float) -> Whitening:
    """Return one BaM update on any points. With full trust it minimises their Fisher divergence, given their mean."""
    return _within(start, *bam_update(start.to_wires(pool.points), pool.scores @ start.factor, trust))


def bam(target: LogDensity, start: Whitening, rng: np.random.Generator) -> tuple[Whitening, float] | None:
    """Run BaM on small antithetic batches until it comes to rest. Return the Gaussian and its Fisher divergence.

    On a skewed target its full steps swing between a narrow and a wide Gaussian. So the later ones match two batches.
    """
    current, dim, last = start, target.dim, Pool.empty(target.dim)
    for step in range(10):
        frames = np.linalg.qr(rng.standard_normal((1 + 8 // dim, dim, dim)))[0]
        z = np.sqrt(dim) * np.concatenate([frames, -frames]).reshape(-1, dim)  # exact in its first three moments
        x = current.mean + z @ current.factor.T
        batch = Pool(x, *target.log_prob_and_score(x, np.linalg.norm(current.factor, axis=1) / 10))
        if not batch.usable.all():
            current = Whitening(current.mean, current.factor / 3)
            continue
        try:
            before, current = current, match_points(last.join(batch), current, trust=1e4)
        except np.linalg.LinAlgError:
            return None
        last = batch if step >= 4 else last
        stretches = np.linalg.svd(before.to_wires(before.mean + current.factor.T), compute_uv=False)
        if np.abs(np.log(stretches)).max() < 0.5 and (current.to_wires(before.mean) ** 2).mean() < 0.3:
            return current, float(((batch.scores @ current.factor + current.to_wires(x)) ** 2).sum(1).mean())
    return None


def gsm(target: LogDensity, start: Whitening, rng: np.random.Generator) -> Whitening:
    """Run GSM with the paper's batch of 16, and average the last third of the steps to quieten them."""
    current, steps, means, covariances = start, 300 + 10 * target.dim, [], np.zeros_like(start.factor)
    for step in range(steps):
        z = rng.standard_normal((16, target.dim))
        score = target.score(current.mean + z @ current.factor.T, np.linalg.norm(current.factor, axis=1))
        finite = is_tame(score)
        if finite.mean() < 0.5:
            current = Whitening(current.mean, current.factor / 2)
        else:
            current = _within(current, *gsm_update(z[finite], score[finite] @ current.factor))
        if step >= 2 * steps // 3:
            means.append(current.mean)
            covariances += current.factor @ current.factor.T
    return Whitening(np.mean(means, axis=0), np.linalg.cholesky(covariances / len(means)))


def balanced_scales(points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the diagonal form of `balanced_covariance`, as sds."""
    return np.sqrt(points.std(0) / scores.std(0))


def balanced_covariance(spread: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Return the geometric mean of the covariance of some points and the inverse of that of their scores.

    It solves M stiffness M = spread, which minimises the Fisher divergence from a standard normal, as nutpie's metric
    does. For a Gaussian it is exact from D + 1 points.
    """
    root = matrix_power(spread, 0.5)
    return root @ matrix_power(root @ stiffness @ root, -0.5) @ root


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Return a power of a symmetric matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-15 * values[-1] + 1e-30) ** exponent) @ vectors.T


def _within(outer: Whitening, mean: np.ndarray, covariance: np.ndarray) -> Whitening:
    """Return a Gaussian that is given in the coordinates of another."""
    found = Whitening(outer.mean + outer.factor @ mean, outer.factor @ np.linalg.cholesky(covariance))
    if not found.is_invertible():
        raise np.linalg.LinAlgError("the update broke down")
    return found
