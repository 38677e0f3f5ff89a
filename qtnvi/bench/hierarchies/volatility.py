"""The S&P 500's stochastic volatility with its three parameters unknown, and its oracle.

    y_t ~ N(0, exp x_t),    x_t ~ N(level + memory (x_(t-1) - level), noise),    x_0 from the stationary law

The variables are h = (level, atanh memory, log noise), and then x. The level is N(0, 25), the noise half-normal,
and (1 + memory) / 2 is Beta(20, 1.5).
"""

import math
from dataclasses import dataclass, field

import numba
import numpy as np
import torch
from torch.nn.functional import logsigmoid

import qtnvi
from qtnvi.bench.hierarchies.oracle import log_half_normal
from qtnvi.bench.hierarchies.simulated import normal, priors
from qtnvi.errors import import_extra

_LOWEST, _HIGHEST = -6.5, 6.0
"""Of the log variance of a day's return in percent. These are sds of 0.04% and 20%."""
_BAND = 13
"""The lattice points that one step can reach: six sds to each side."""
_LOG_NOISES = -4.0, 0.5
"""The data leave no mass outside these, where a lattice would be huge or coarse."""


def returns(days: int | None) -> np.ndarray:
    """Return the daily returns in percent, of all 5,030 days from 1999 to 2018 or of some from the start of 2007."""
    prices = import_extra("arch.data.sp500", "examples").load()["Adj Close"]
    series = (100 * np.log(prices).diff()).dropna()
    return (series if days is None else series.loc["2007":].iloc[:days]).to_numpy()


def volatility(y: np.ndarray) -> tuple[qtnvi.Target, "Volatility"]:
    """Return the centred model of these returns, and its oracle."""
    squares = torch.from_numpy(y**2)

    def log_prob(point: torch.Tensor) -> torch.Tensor:
        level, turn, log_noise, x = point.split([1, 1, 1, len(y)], -1)
        prior = priors(level, log_noise) + 20 * logsigmoid(2 * turn[:, 0]) + 1.5 * logsigmoid(-2 * turn[:, 0])
        shocks = x[:, 1:] - level - turn.tanh() * (x[:, :-1] - level)
        path = normal(x[:, :1] - level, (log_noise + turn.cosh().log())[:, 0]) + normal(shocks, log_noise[:, 0])
        return prior + path - (x + squares * torch.exp(-x)).sum(-1) / 2

    return qtnvi.Target(log_prob, 3 + len(y)), Volatility(y**2)


@dataclass(frozen=True)
class Volatility:
    """Forward filtering and backward sampling, with each state on a lattice whose spacing is the noise's sd.

    That is the trapezoid rule, whose error for a smooth function of the path is about exp(-2 pi^2) a day. So the
    evidence, means and KL are as good as exact, although each drawn path keeps to its own lattice.
    """

    squares: np.ndarray
    start: np.ndarray = field(default_factory=lambda: np.array([0.0, 2.3, -1.7]))

    @property
    def width(self) -> int:
        """About how many numbers its largest array holds for each point."""
        return len(self.squares)

    def log_marginal(self, h: np.ndarray) -> np.ndarray:
        """Return log p(h, y)."""
        low, high = _LOG_NOISES
        totals = [self._filtered(point, 0.0)[-1] if low < point[2] < high else -np.inf for point in h]
        return self._log_prior(h) + np.array(totals)

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return h and the smoothed states."""
        return np.column_stack([h, [_smooth(*self._filtered(point, 0.0)[:-1]) for point in h]])

    def draw(self, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return h and a path given each, and log p(h, y) + log p(path | h, y)."""
        paths, log_joints = [], []
        for point in h:
            lattice, first, band, filtered, log_total = self._filtered(point, rng.random())
            states, log_chance = _sample_back(first, band, filtered, rng.random(self.width))
            paths.append(lattice[states])
            log_joints.append(log_total + log_chance - self.width * point[2])
        return np.column_stack([h, paths]), self._log_prior(h) + np.array(log_joints)

    def _log_prior(self, h: np.ndarray) -> np.ndarray:
        memory = np.tanh(h[:, 1])
        return log_half_normal(h[:, 2:]) - h[:, 0] ** 2 / 50 + 20 * np.log1p(memory) + 1.5 * np.log1p(-memory)

    def _filtered(self, h: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the lattice, the first point that each point can step to, those steps' chances, and the filter."""
        level, memory, noise = h[0], math.tanh(h[1]), math.exp(h[2])
        lattice = np.arange(_LOWEST + shift * noise, _HIGHEST, noise)
        centres = (level + memory * (lattice - level) - lattice[0]) / noise
        first = (np.rint(centres) - _BAND // 2).clip(0, max(len(lattice) - _BAND, 0)).astype(np.int64)
        reached = first[:, None] + np.arange(min(_BAND, len(lattice)))
        band = np.exp(-((reached - centres[:, None]) ** 2) / 2) / math.sqrt(2 * math.pi)
        precision = 1 - memory**2
        initial = np.sqrt(precision) * np.exp(-precision * ((lattice - level) / noise) ** 2 / 2)
        likelihoods = np.exp(np.outer(self.squares, -np.exp(-lattice) / 2).clip(-200) - lattice / 2)
        log_total = _filter(initial, first, band, likelihoods)
        return lattice, first, band, likelihoods, log_total


@numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _filter(initial: np.ndarray, first: np.ndarray, band: np.ndarray, weights: np.ndarray) -> float:
    """Turn the likelihoods (days, points) into p(x_t | y up to t) in place, and return log p(y)."""
    predicted, log_total = initial.copy(), 0.0
    for today in weights:
        total = 0.0
        for i in range(len(today)):
            today[i] *= predicted[i]
            total += today[i]
        log_total += np.log(total)
        predicted[:] = 0.0
        for i in range(len(today)):
            today[i] /= total
            if today[i] > 1e-18:
                for j in range(band.shape[1]):
                    predicted[first[i] + j] += today[i] * band[i, j]
    return log_total


@numba.njit(error_model="numpy")
def _smooth(lattice: np.ndarray, first: np.ndarray, band: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Turn the filter into p(x_t | y) in place, and return its means."""
    for t in range(len(weights) - 2, -1, -1):
        predicted = np.full(len(lattice), 1e-300)
        for i in range(len(lattice)):
            for j in range(band.shape[1]):
                predicted[first[i] + j] += weights[t, i] * band[i, j]
        ratio = weights[t + 1] / predicted
        for i in range(len(lattice)):
            future = 0.0
            for j in range(band.shape[1]):
                future += band[i, j] * ratio[first[i] + j]
            weights[t, i] *= future
    return (weights * lattice).sum(1)


@numba.njit(error_model="numpy")
def _sample_back(
    first: np.ndarray, band: np.ndarray, filtered: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return a path's lattice points, and the log of its chance."""
    states, log_chance = np.empty(len(filtered), np.int64), 0.0
    for t in range(len(filtered) - 1, -1, -1):
        chances = filtered[t].copy()
        if t + 1 < len(filtered):
            for i in range(len(chances)):
                j = states[t + 1] - first[i]
                chances[i] *= band[i, j] if 0 <= j < band.shape[1] else 0.0
        sums = np.cumsum(chances)
        states[t] = np.searchsorted(sums, uniform[t] * sums[-1])
        log_chance += np.log(chances[states[t]] / sums[-1])
    return states, log_chance
