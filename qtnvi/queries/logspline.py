"""The density of one or two variables from draws, as a penalised log-spline.

    log f(x) = log g(x) + sum_j theta_j B_j(r) - log Z,      r = asinh((x - median) / core)

g is a rough density with tails that end. B are cubic B-splines, or products of two, on even knots in r, so they are
finest where the mass is. Newton's method maximises the likelihood less a penalty on theta's differences, whose weight
is chosen on held-out draws. The draws enter only through the mean of each B.

Reference: Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties", Statistical Science 11.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.interpolate import BSpline
from scipy.special import logsumexp, ndtr

from qtnvi.grids.frames import FIVE_SDS, Frames, Outline


class Settings(NamedTuple):
    splines: tuple[int, int] = (40, 20)  # on each axis, for one variable and for two
    nodes: int = 6  # for each spline, in the quadrature of Z
    outlining: int = 2**14  # draws, whose quantiles lay out the frame
    margin: float = 0.15  # of a frame, by which the splines reach past it and past the draws
    differences: int = 3  # their order in the penalty
    penalties: tuple[float, ...] = (100.0, 10.0, 1.0, 0.1, 0.01, 1e-3)  # against the log likelihood of all the draws
    ridge: float = 1e-6  # on theta, in the same units, since a constant changes nothing
    most_steps: int = 30
    least_gain: float = 0.01  # in that log likelihood, at which Newton's method ends
    halvings: int = 20  # of a step


SETTINGS = Settings()
_DEGREE = 3


@dataclass(frozen=True)
class _Axis:
    frame: Frames
    core: float
    knots: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, splines: int) -> "_Axis":
        some = x[: SETTINGS.outlining]
        outline = Outline.of_sample(some[:, None], np.ones(len(some)), FIVE_SDS)
        far, median, core = outline.quantiles.copy(), float(outline.median[0]), float(outline.core[0])
        # From 2 and 3 sds out to 5, linearly in r. That is right for a log-normal tail, which no sample reaches.
        two, three = np.arcsinh((np.quantile(some, ndtr([[-2.0, 2.0], [-3.0, 3.0]])) - median) / core)
        lowest, highest = median + core * np.sinh(three + 2 * (three - two))
        far[0], far[-1] = min(lowest, x.min()), max(highest, x.max())
        frame = Frames.around(Outline(far, FIVE_SDS))
        ends = frame.at(np.array([-SETTINGS.margin, 1 + SETTINGS.margin]))[0]
        low, high = np.arcsinh((ends - frame.centre) / core)
        return cls(frame, core, low + (high - low) * np.arange(-_DEGREE, splines + 1) / (splines - _DEGREE))

    def splines(self, x: np.ndarray) -> scipy.sparse.csr_array:
        r = np.arcsinh((x - self.frame.centre) / self.core).clip(self.knots[_DEGREE], self.knots[-_DEGREE - 1])
        return BSpline.design_matrix(r, self.knots, _DEGREE, extrapolate=True)

    def log_rough(self, x: np.ndarray) -> np.ndarray:
        """Return log g, up to a constant: a normal across the frame, whose ends are five sds from the median."""
        place, middle = self.frame.place(x), self.frame.place(self.frame.centre)
        sds = 5 * (place - middle) / np.where(place < middle, middle, 1 - middle)
        return -(sds**2) / 2 - np.log(np.hypot(x - self.frame.centre, self.frame.width))

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return nodes, and the logs of their weights."""
        r = np.linspace(self.knots[_DEGREE], self.knots[-_DEGREE - 1], SETTINGS.nodes * len(self.knots))
        return self.frame.centre + self.core * np.sinh(r), np.log(self.core * np.cosh(r) * (r[1] - r[0]))


@dataclass(frozen=True)
class LogSpline:
    axes: Sequence[_Axis]
    theta: np.ndarray
    """With an axis for each variable. It includes -log Z."""
    parameters: float
    """Their effective number, given the penalty."""

    @classmethod
    def fitted(cls, draws: np.ndarray) -> "LogSpline":
        """Fit two independent sets of draws: (2, n, 1) or (2, n, 2)."""
        _, count, dim = draws.shape
        axes = [_Axis.of(x, SETTINGS.splines[dim - 1]) for x in draws.reshape(-1, dim).T]
        likelihood, (first, second) = _Likelihood(axes), (_spline_means(axes, each) for each in draws)
        theta, tried = np.zeros(first.size), list[tuple[float, float, np.ndarray]]()
        for penalty in SETTINGS.penalties:
            theta = likelihood.maximised(theta, first, count, penalty)[0]
            tried.append((theta @ second - likelihood.log_normaliser(theta), penalty, theta))
            if len(tried) > 1 and tried[-1][0] < tried[-2][0]:
                break
        _, penalty, theta = max(tried, key=lambda each: each[0])
        theta, parameters = likelihood.maximised(theta, (first + second) / 2, 2 * count, penalty)
        return cls(axes, (theta - likelihood.log_normaliser(theta)).reshape(likelihood.shape), parameters)

    @property
    def frames(self) -> Frames:
        parts = zip(*(vars(axis.frame).values() for axis in self.axes), strict=True)
        return Frames(*map(np.concatenate, parts))

    def on_grid(self, nodes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the density on the product of each variable's nodes."""
        pairs = list(zip(self.axes, nodes, strict=True))
        rough = functools.reduce(np.add.outer, [axis.log_rough(x) for axis, x in pairs])
        return np.exp(rough + _along_axes(self.theta, [axis.splines(x).toarray().T for axis, x in pairs]))


class _Likelihood:
    """theta . means - log Z(theta). The grid is a product, so every sum over it goes one axis at a time."""

    def __init__(self, axes: Sequence[_Axis]) -> None:
        rules = [(axis, *axis.quadrature()) for axis in axes]
        self._tables = [axis.splines(x).toarray() for axis, x, _ in rules]
        self._products = [(table[:, :, None] * table[:, None]).reshape(len(table), -1) for table in self._tables]
        self._log_weights = functools.reduce(np.add.outer, [axis.log_rough(x) + log_w for axis, x, log_w in rules])
        self.shape = tuple(table.shape[1] for table in self._tables)
        identity = np.eye(self.shape[0])
        differences = np.diff(identity, SETTINGS.differences, axis=0)
        self._roughness = differences.T @ differences
        if len(axes) == 2:
            self._roughness = np.kron(self._roughness, identity) + np.kron(identity, self._roughness)

    def log_normaliser(self, theta: np.ndarray) -> float:
        return float(logsumexp(self._log_masses(theta)))

    def maximised(self, theta: np.ndarray, means: np.ndarray, count: int, penalty: float) -> tuple[np.ndarray, float]:
        """Return the best theta for `count` draws, and its effective number of parameters."""
        prior = (penalty * self._roughness + SETTINGS.ridge * np.eye(len(theta))) / count

        def height(at: np.ndarray) -> float:
            return float(at @ means - self.log_normaliser(at) - at @ prior @ at / 2)

        for _ in range(SETTINGS.most_steps):
            expected, information = self._moments(theta)
            gradient, factor = means - expected - prior @ theta, scipy.linalg.cho_factor(information + prior)
            step = scipy.linalg.cho_solve(factor, gradient)
            if count * step @ gradient / 2 < SETTINGS.least_gain:
                break
            before, trials = height(theta), (theta + step / 2**n for n in range(SETTINGS.halvings))
            theta = next((trial for trial in trials if height(trial) > before), theta)
        return theta, float(scipy.linalg.cho_solve(factor, information).trace())

    def _log_masses(self, theta: np.ndarray) -> np.ndarray:
        return self._log_weights + _along_axes(theta.reshape(self.shape), [table.T for table in self._tables])

    def _moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of the splines."""
        masses = np.exp(self._log_masses(theta) - self.log_normaliser(theta))
        mean, second = _along_axes(masses, self._tables).ravel(), _along_axes(masses, self._products)
        if masses.ndim == 2:
            second = second.reshape(2 * self.shape).swapaxes(1, 2)
        return mean, second.reshape(len(mean), -1) - np.outer(mean, mean)


def _spline_means(axes: Sequence[_Axis], draws: np.ndarray) -> np.ndarray:
    first, *others = (axis.splines(x) for axis, x in zip(axes, draws.T, strict=True))
    return ((first.T @ others[0]).toarray().ravel() if others else first.sum(0)) / len(draws)


def _along_axes(array: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 0))
    return array
