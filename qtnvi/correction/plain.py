"""Pareto-smoothed importance sampling (Vehtari et al., 2024), topped up for as long as it is sound and cheap."""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.correction.families import moments
from qtnvi.correction.path import Path, Points, joined
from qtnvi.density.sample import Sample
from qtnvi.density.weights import smoothed_log_weights
from qtnvi.errors import InputError, TargetError
from qtnvi.numerics.importance import plain_kl
from qtnvi.resources import chunks, require_memory
from qtnvi.targets.oracle import OUT_OF_BUDGET


class Settings(NamedTuple):
    first_draws: int = 1000  # with fewer, Pareto k is too noisy to go by
    fewest_draws: int = 25  # that can be smoothed at all
    finite_variance: float = 0.5  # the Pareto k under which a standard error means what it says
    heavy_tail: float = 0.7  # up to this one the tail is harmless if it stays low
    low_tail: float = 1.5  # the largest weight of such a tail, over the mean; a Student-t's against a normal is more
    most_draws: int = 25  # for each effective one, which is about what a chain costs
    margin: float = 1.1  # on the draws that seem to be needed, so that one more batch is mostly enough
    strays: int = 2  # so few draws with a NaN may be q's own far tail
    unseen_kl: float = 0.05  # by which the fit's checks may exceed twice the KL that the weights show


SETTINGS = Settings()


class Weighing(NamedTuple):
    points: Points
    sample: Sample
    pareto_k: float
    sound: bool
    """Whether the weights can be trusted."""


def weigh(path: Path, ess: int, known_kl: float, rng: np.random.Generator) -> Weighing:
    """Draw from q until the weights reach `ess`, prove unsound, or would cost too much.

    `known_kl` is what the fit's own checks found. They look beyond q's draws, so if it is far above what these
    weights show, then there is mass that the weights miss.
    """
    batches, count = [], SETTINGS.first_draws
    while True:
        batches += _batches(path, count, rng)
        if sum(len(batch.z) for batch in batches) < SETTINGS.fewest_draws:
            raise InputError(f"the budget did not allow {SETTINGS.fewest_draws} draws, the fewest to weigh; raise it")
        points = joined(batches)
        found, drawn = _weigh(path, points, known_kl), len(points.z)
        needed = math.ceil(SETTINGS.margin * drawn * ess / found.sample.ess)
        spent = path.view.oracle.affordable() < 1
        if found.sample.ess >= ess or not found.sound or needed > SETTINGS.most_draws * ess or spent:
            return found
        count = min(needed - drawn, 3 * drawn)  # Pareto k gets another look before much more is spent
        require_memory(40 * (drawn + count) * path.state.dim, f"weighing {drawn + count} draws", "lower ess")


def _batches(path: Path, count: int, rng: np.random.Generator) -> list[Points]:
    """Return as many of `count` draws as the budget allows. Under a deadline they come in growing batches."""
    oracle, batches = path.view.oracle, []
    size = SETTINGS.fewest_draws if oracle.limit.deadline < math.inf else count
    while count > 0 and time.perf_counter() < oracle.limit.deadline:
        size = int(min(size, count, oracle.limit.evaluations - oracle.evaluations))
        if size < 1:
            break
        try:
            batches.append(path.draws(size, rng))
        except OUT_OF_BUDGET:  # the first large batch also pays for finding how many points a call may take
            size //= 2
            continue
        count, size = count - size, 2 * size
    return batches


def _weigh(path: Path, points: Points, known_kl: float) -> Weighing:
    if not np.isfinite(points.log_ratio).any():
        if points.broken.any():
            z = points.z[points.broken][0]
            raise path.view.bad_log_prob(z, np.nan)
        raise TargetError("the target's density is zero at every draw, so it is not the one that was fitted")
    smoothed, pareto_k = smoothed_log_weights(points.log_ratio)
    total, count = float(logsumexp(smoothed)), len(smoothed)
    weights = np.exp(smoothed - total)
    x = path.view.coordinates.rounded_inwards(path.view.coordinates.to_user(points.z))
    sample = Sample(x, weights, _worst_size(x, points.z, weights), total - math.log(count), evidence_error(weights))
    low = count * softmax(points.log_ratio).max() < SETTINGS.low_tail
    sound = (
        pareto_k < (SETTINGS.heavy_tail if low else SETTINGS.finite_variance)
        and points.broken.sum() <= SETTINGS.strays
        and accounts_for(plain_kl(weights), known_kl)
    )
    return Weighing(points, sample, pareto_k, bool(sound))


def _worst_size(x: np.ndarray, z: np.ndarray, weights: np.ndarray) -> float:
    """Return the effective size for the worst mean of a variable or spread of a wire, and at most 1 / sum w^2."""
    least = float(1 / (weights @ weights))
    for columns in chunks(z.shape[1], len(z)):
        for values in (
            np.where(weights[:, None] > 0, x[:, columns], 0.0),
            np.abs(z[:, columns] - weights @ z[:, columns]),
        ):
            _, variance, error = moments(weights, None, values)
            least = min(least, float(np.nan_to_num(variance / error, nan=np.inf, posinf=np.inf).min()))
    return least


def accounts_for(kl: float, known_kl: float) -> bool:
    """Return whether draws that show one KL from the fit have reached the mass by which its checks found another."""
    return known_kl < 2 * kl + SETTINGS.unseen_kl


def evidence_error(weights: np.ndarray) -> float:
    """Return the standard error of the log of the mean of independent weights, given as shares of their sum."""
    return math.sqrt(max(weights @ weights - 1 / len(weights), 0.0))
