"""Split R-hat and effective sizes, on ranks.

Reference: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and localization: an
improved R-hat for assessing convergence of MCMC", https://arxiv.org/abs/1903.08008
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qtnvi.resources import chunks


class Convergence(NamedTuple):
    """Each is of the worst variable."""

    r_hat: float
    ess: float
    """For a mean."""
    spread_ess: float
    """For the distance from the median, and so for an sd."""


def convergence_of(draws: np.ndarray) -> Convergence:
    """Judge draws (chains, length, D)."""
    half, found = draws.shape[1] // 2, []
    if half < 4:
        return Convergence(np.inf, 0.0, 0.0)
    for columns in chunks(draws.shape[2], 8 * draws[..., 0].size):
        split = np.concatenate([draws[:, :half, columns], draws[:, -half:, columns]])
        folded = np.abs(split - np.median(split, axis=(0, 1)))
        found.append([_r_hats_and_sizes(_normal_scores(each)) for each in (split, folded)])
    (r_hats, sizes), (folded_r_hats, folded_sizes) = np.concatenate(found, axis=-1)
    return Convergence(float(max(r_hats.max(), folded_r_hats.max())), float(sizes.min()), float(folded_sizes.min()))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    rows = draws.reshape(-1, draws.shape[2])
    ranks = rows.argsort(0, kind="stable").argsort(0)
    return ndtri((np.arange(len(rows)) + 0.625) / (len(rows) + 0.25))[ranks].reshape(draws.shape)


def _r_hats_and_sizes(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelations are summed in pairs, as far as Geyer's initial monotone sequence goes."""
    count, length, _ = draws.shape
    power = np.abs(np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)) ** 2
    covariances = np.fft.irfft(power.mean(0), axis=0)[: length // 2 * 2] / length
    within, whole = covariances[0] * length / (length - 1), covariances[0] + draws.mean(1).var(0, ddof=1)
    correlations = 1 - (within - covariances) / whole
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(0.0)
    return np.sqrt(whole / within), count * length / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(count * length))
