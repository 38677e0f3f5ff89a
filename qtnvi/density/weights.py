"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, JMLR 2024)."""

import math

import numpy as np
from scipy.special import exprel, logsumexp, softmax

_HEAVIEST_K = 0.7
"""A fitted shape above this is as often a few strays among equal weights, and past 1 it would have no mean."""


def smoothed_log_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Replace the largest weights by the quantiles of a generalised Pareto fit, and return its shape k too.

    The weights have finite variance for k < 1/2, and a finite mean for k < 1.
    """
    count = len(log_weights)
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    order = np.argsort(log_weights)
    tail, largest = order[-length:], log_weights[order[-1]]
    if length < 5 or largest == -np.inf:
        return log_weights, math.inf
    cutoff = np.exp(log_weights[order[-length - 1]] - largest)
    excess = np.exp(log_weights[tail] - largest) - cutoff
    if excess[-1] < 1e-9:  # the weights are equal, as for an exact fit
        return log_weights, 0.0
    if _first_quartile(excess) < 1e-100:  # a few weights dwarf the rest, or most are tied
        return log_weights, math.inf if cutoff < 0.5 else 0.0
    shape, scale = _pareto_fit(excess)
    exponentials = -np.log1p(-(np.arange(length) + 0.5) / length)
    expected = cutoff + scale * exponentials * exprel(shape * exponentials)  # scale ((1 - p)^-k - 1) / k
    smoothed = log_weights.copy()
    smoothed[tail] = largest + np.log(np.minimum(expected, 1.0))
    return smoothed, shape


def log_mean_error(log_weights: np.ndarray, smoothed: np.ndarray, pareto_k: float) -> float:
    """Return a standard error of the log of the smoothed weights' mean. Three parts add in quadrature.

    The first is the delta method's sd(w) / (mean(w) sqrt(n)). It is too small for a heavy tail, of which most samples
    hold too little. So the second is what smoothing moved, and the third is what lies beyond the largest weight:
    one draw in n is there, and for a Pareto tail its mean excess is 1 / (1 - k) times that weight's.
    """
    shares, count = softmax(log_weights), len(log_weights)
    moved = logsumexp(log_weights) - logsumexp(smoothed)
    unseen = (shares.max() - 1 / count) / (1 - np.clip(pareto_k, 0.0, _HEAVIEST_K))
    return math.hypot(float(np.linalg.norm(shares - 1 / count)), moved, unseen)


def _first_quartile(ascending: np.ndarray) -> float:
    """Return order statistic floor(n / 4 + 1 / 2), counted from 1, as Zhang and Stephens (2009) define it."""
    return ascending[(len(ascending) + 2) // 4 - 1]


def _pareto_fit(excess: np.ndarray) -> tuple[float, float]:
    """Return shape and scale for ascending data: Zhang and Stephens' posterior mean over theta = -k / scale."""
    count = len(excess)
    candidates = 30 + math.isqrt(count)
    theta = 1 / excess[-1] + (1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))) / (3 * _first_quartile(excess))
    shapes = np.log1p(-np.outer(theta, excess)).mean(-1)
    best = softmax(count * (np.log(-theta / shapes) - shapes - 1)) @ theta
    shape = float(np.log1p(-best * excess).mean())
    return (count * shape + 5) / (count + 10), -shape / best  # ten imagined points at 1/2 steady a short tail
