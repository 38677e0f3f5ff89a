"""A Gaussian by score matching, for whitening: GSM (Modi et al., 2023) and BaM (Cai et al., 2024)."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from qtnvi.approximation import stage
from qtnvi.coordinates import Affine, Whitening
from qtnvi.density.report import Stage
from qtnvi.explore.locate import locate
from qtnvi.explore.pool import Pool
from qtnvi.explore.survey import Mode
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.view import View, is_tame

Update = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]
"""From draws of N(0, 1), the scores there and the step's number, to a better mean and covariance."""


def gsm_update(z: np.ndarray, score: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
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


def gsm(view: View, start: Whitening, rng: np.random.Generator) -> Whitening:
    """Run GSM with the paper's batch of 16."""
    return _iterate(view, start, gsm_update, 300 + 10 * view.dim, 16, rng)


def bam(view: View, start: Whitening, rng: np.random.Generator) -> Whitening:
    """Run BaM, which trusts each batch less than the one before."""
    batch = max(64, 4 * view.dim)
    return _iterate(view, start, lambda z, score, step: bam_update(z, score, 100 / (1 + step) ** 1.5), 30, batch, rng)


def balanced(pool: Pool, start: Whitening, trust: float) -> Whitening:
    """Return one BaM update on any points. With full trust it minimises their Fisher divergence, given their mean."""
    z = start.to_wires(pool.points)
    mean, covariance = bam_update(z, pool.scores @ start.factor, trust)
    found = Whitening(start.mean + start.factor @ mean, start.factor @ np.linalg.cholesky(covariance))
    if not found.is_invertible():
        raise np.linalg.LinAlgError("the update broke down")
    return found


def settled(view: View, start: Whitening, rng: np.random.Generator) -> tuple[Whitening, float] | None:
    """Run BaM on small antithetic batches until it comes to rest. Return the Gaussian and its Fisher divergence."""
    current, dim = start, view.dim
    for _ in range(10):
        frames = np.linalg.qr(rng.standard_normal((1 + 8 // dim, dim, dim)))[0]
        z = np.sqrt(dim) * np.concatenate([frames, -frames]).reshape(-1, dim)  # exact in its first three moments
        x = current.mean + z @ current.factor.T
        batch = Pool(x, *view.log_prob_and_score(x, np.linalg.norm(current.factor, axis=1) / 10))
        if not batch.usable.all():
            current = Whitening(current.mean, current.factor / 3)
            continue
        before, current = current, balanced(batch, current, trust=1e4)
        stretches = np.linalg.svd(before.to_wires(before.mean + current.factor.T), compute_uv=False)
        if np.abs(np.log(stretches)).max() < 0.5 and (current.to_wires(before.mean) ** 2).mean() < 0.3:
            return current, float(((batch.scores @ current.factor + current.to_wires(x)) ** 2).sum(1).mean())
    return None


Method = Callable[[View, Whitening, np.random.Generator], Whitening]


def standardized(view: View, standardize: str | None, rng: np.random.Generator) -> tuple[View, tuple[Stage, ...]]:
    """Return the target in the coordinates of the published methods: as it is, or after GSM, "full" or "diagonal"."""
    if standardize == "none":
        require_agreement(view, np.zeros(view.dim), np.ones(view.dim), np.random.default_rng(0))
        return view, ()
    gaussian, method = gaussian_fit(view, locate(view, rng).modes[0], [gsm, bam], rng)
    step = gaussian if standardize == "full" else Affine(gaussian.mean, np.linalg.norm(gaussian.factor, axis=1))
    return view.through(step), (stage("whiten", f"by {method}"),)


def gaussian_fit(view: View, mode: Mode, methods: Sequence[Method], rng: np.random.Generator) -> tuple[Whitening, str]:
    """Return the Gaussian from the first method that is stable, and its name. The last resort is the mode's.

    A method is unstable if it breaks down, or ends clearly worse than the cautious Gaussian it began with.
    """
    if mode.gaussian is not None:
        return mode.gaussian, "the survey"
    start = Whitening(mode.centre, np.diag(mode.conditional_sd))
    noise = rng.standard_normal((256, view.dim))
    for method in methods:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            result = method(view, start, rng)
            if not _badness(view, result, noise) > _badness(view, start, noise) + 1:
                return result, {"gsm": "GSM", "bam": "BaM"}.get(method.__name__, method.__name__)
    return start, "Newton steps alone"


def _iterate(
    view: View, start: Whitening, update: Update, steps: int, batch: int, rng: np.random.Generator
) -> Whitening:
    """Apply updates in the present Gaussian's own coordinates, and average the last third to quieten them."""
    current, kept, means, covariances = start, 0, np.zeros(view.dim), np.zeros((view.dim, view.dim))
    for step in range(steps):
        z = rng.standard_normal((batch, view.dim))
        score = view.through(current).score(z)
        finite = is_tame(score)
        if finite.mean() < 0.5:
            current = Whitening(current.mean, current.factor / 2)
            continue
        mean, covariance = update(z[finite], score[finite], step)
        current = Whitening(current.mean + current.factor @ mean, current.factor @ np.linalg.cholesky(covariance))
        if step >= 2 * steps // 3:
            kept, means, covariances = kept + 1, means + current.mean, covariances + current.factor @ current.factor.T
    if not kept or not np.isfinite(covariances).all():
        raise np.linalg.LinAlgError("the iteration broke down")
    return Whitening(means / kept, np.linalg.cholesky(covariances / kept))


def _badness(view: View, gaussian: Whitening, noise: np.ndarray) -> float:
    """Minus a median ELBO, or without log p the median score error, which stray draws do not sway."""
    whitened = view.through(gaussian)
    if view.has_log_prob:
        values = -whitened.log_prob(noise) - (noise**2).sum(-1) / 2
    else:
        values = view.dim * np.log1p(((whitened.score(noise) + noise) ** 2).mean(-1))
    return float(np.median(np.nan_to_num(values, nan=np.inf)))
