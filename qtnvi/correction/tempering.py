"""Sequential Monte Carlo from q to p (Del Moral, Doucet and Jasra, 2006), with adaptive tempering.

Each stage raises beta by d, multiplies the weights by u = (p / q)^d, resamples if they have grown uneven, and moves
the particles. The evidence is the product of the stages' weighted means of u. The rise d is set by the conditional
effective sample size (Zhou, Johansen and Aston, 2016):

    (sum w u)^2 / sum w u^2 = exp(-s^2),      so that s is about the sd of log u.

A path of length L = sum s adds about L s t / N to the variance of the log evidence, where t is the autocorrelation
time of log p / q in moves. So s = pace / t: the worse the moves mix, the finer the stages.
"""

import math
import time
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_softmax, logsumexp, softmax

from qtnvi.correction.crank_nicolson import CrankNicolson
from qtnvi.correction.hamiltonian import Hamiltonian
from qtnvi.correction.kernel import Kernel, redraw
from qtnvi.correction.path import Path, Points
from qtnvi.correction.plain import evidence_error
from qtnvi.targets.oracle import OUT_OF_BUDGET, Oracle


class Settings(NamedTuple):
    uneven: float = 0.6  # the effective share at which to resample; doing so sooner only loses families
    longest_time: float = 20.0  # in moves; a longer one is likely between modes, where finer stages do not help
    fewest_redrawn: float = 0.05  # the share under which fresh draws from q are no longer worth offering
    budget_share: float = 0.6  # of what is left, so that some remains for the chains at beta = 1
    assumed_length: float = 3.0  # of the rest of the path, when the budget sets the pace


SETTINGS = Settings()


class Bridge(NamedTuple):
    """The last stage, by bridge sampling (Meng and Wong, 1996): Z_1 / Z_beta = E_beta[u h] / E_1[h].

    Here h = 1 / (1 + u / mean u). The chains at beta = 1 supply the denominator. So the evidence includes mass that
    they find where q is zero or all but, and which no weight could show.
    """

    rise: float
    log_mean: float

    def log_h(self, log_ratio: np.ndarray) -> np.ndarray:
        return -np.logaddexp(0.0, self.rise * log_ratio - self.log_mean)


class Annealed(NamedTuple):
    """Equally weighted particles at beta = 1."""

    points: Points
    families: np.ndarray
    kernel: Kernel
    log_evidence: float
    """Still to be divided by the bridge's denominator."""
    first_variance: float
    """Of the log evidence, from the first stage, which precedes the choice of the families."""
    bridge: Bridge


def anneal(path: Path, draws: Points, count: int, pace: float, rng: np.random.Generator, hurry: bool) -> Annealed:
    """Carry `count` particles, chosen from more draws of q, to the target.

    With `hurry`, a short budget makes the stages coarser. Without, it raises as the oracle does.
    """
    clock = _Clock(path.view.oracle)
    live = np.isfinite(draws.log_ratio)
    beta = _rise(log_softmax(np.where(live, 0.0, -np.inf))[live], draws.log_ratio[live], pace, 0.5)
    first = beta * draws.log_ratio
    log_evidence, families = float(logsumexp(first)) - math.log(len(first)), systematic(softmax(first), count, rng)
    points = draws.take(families)
    kernel: Kernel = CrankNicolson(path)
    if path.view.has_cheap_score:
        points = path.at(points.z, beta, scores=True)
        kernel = Hamiltonian(path, points)
    log_weights, redrawn, correlation = np.full(count, -math.log(count)), 1.0, 0.0
    while True:
        before = points.log_ratio
        try:
            if redrawn > SETTINGS.fewest_redrawn:
                points, redrawn = redraw(kernel, points, beta, rng)
            points = kernel.move(points, beta, rng)
            moves_left = clock.moves_left() if hurry else math.inf
        except OUT_OF_BUDGET:
            if not hurry:
                raise
            moves_left = 0.0
        correlation = (correlation + _rank_correlation(before, points.log_ratio)) / 2
        slowness = min((1 + correlation) / max(1 - correlation, 1e-9), SETTINGS.longest_time)
        spread = max(pace / slowness, SETTINGS.assumed_length / moves_left) if moves_left >= 1 else math.inf
        rise = _rise(log_weights, points.log_ratio, spread, 1 - beta)
        log_weights = log_weights + rise * points.log_ratio
        log_mean = float(logsumexp(log_weights))
        log_evidence, log_weights = log_evidence + log_mean, log_weights - log_mean
        if rise == 1 - beta or beta + rise >= 1:
            break
        beta += rise
        if np.exp(-logsumexp(2 * log_weights)) < SETTINGS.uneven * count:
            rows = systematic(np.exp(log_weights), count, rng)
            points, families, log_weights = points.take(rows), families[rows], np.full(count, -math.log(count))
    bridge = Bridge(rise, log_mean)
    log_evidence += float(logsumexp(log_weights + bridge.log_h(points.log_ratio)))
    rows = systematic(np.exp(log_weights), count, rng)
    families = np.unique(families[rows], return_inverse=True)[1]
    return Annealed(points.take(rows), families, kernel, log_evidence, evidence_error(softmax(first)) ** 2, bridge)


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` rows in ascending order, each as nearly in proportion to its weight as can be (Kitagawa, 1996)."""
    ladder = weights.cumsum()
    return np.searchsorted(ladder, (np.arange(count) + rng.random()) / count * ladder[-1], side="right")


def _rise(log_weights: np.ndarray, log_ratio: np.ndarray, spread: float, most: float) -> float:
    """Return the rise in beta, up to `most`, at which the conditional effective share is exp(-spread^2)."""
    centred = log_ratio - log_ratio.max()

    def excess(log_rise: float) -> float:
        log_u = math.exp(log_rise) * centred
        return float(logsumexp(log_weights + 2 * log_u) - 2 * logsumexp(log_weights + log_u)) - spread**2

    if excess(math.log(most)) <= 0:
        return most
    least = math.log(min(spread / 2, 1.0)) - math.log(-centred.min())  # log u then spans too little to reach it
    return min(math.exp(brentq(excess, least, math.log(most), xtol=0.01)), most)


def _rank_correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Ranks, since a few particles beside a zero of q would rule the plain one."""
    if not (np.ptp(before) > 0 and np.ptp(after) > 0):
        return 0.0
    from scipy.stats import rankdata  # slow to load

    return max(float(np.corrcoef(rankdata(before), rankdata(after))[0, 1]), 0.0)


def spent(oracle: Oracle) -> np.ndarray:
    """Return the evaluations so far and the time, to compare with the oracle's limit."""
    return np.array([oracle.evaluations, time.perf_counter()])


class _Clock:
    """Counts the moves that the annealing's share of the budget still allows, at their mean cost so far."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._moves = oracle, 0
        self._start = spent(oracle)
        self._allowed = SETTINGS.budget_share * (np.array(oracle.limit) - self._start)

    def moves_left(self) -> float:
        """Call once after each move."""
        self._moves += 1
        used = spent(self._oracle) - self._start
        return float(np.min((self._allowed - used) / np.maximum(used, 1e-9))) * self._moves
