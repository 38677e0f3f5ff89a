"""The oracle of a binomial or Poisson model with one random effect: given the rest, each group is one integral."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_hermitenorm

_NEWTON_STEPS, _NEWTON_TOLERANCE = 40, 1e-3


@dataclass(frozen=True)
class Link:
    """A canonical link: the log likelihood is y eta - trials cumulant(eta). The rest are the cumulant's derivatives."""

    cumulant: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray], np.ndarray]


LOGIT = Link(
    lambda eta: np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))), expit, lambda eta: expit(eta) * expit(-eta)
)
LOG = Link(np.exp, np.exp, np.exp)


@dataclass(frozen=True)
class _Conditionals:
    """Log-concave densities of standardised effects z, one for each entry of `sd`. The rest have rows first."""

    link: Link
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    sd: np.ndarray

    def log_density(self, z: np.ndarray) -> np.ndarray:
        eta = self.offset + self.sd * z
        return (self.y * eta - self.trials * self.link.cumulant(eta)).sum(0) - z**2 / 2

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.sd * (self.y - self.trials * self.link.mean(self.offset + self.sd * z)).sum(0) - z

    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes and the sds there, by Newton steps that move eta by at most one."""
        z = np.zeros(self.sd.shape)
        for _ in range(_NEWTON_STEPS):
            curvature = 1 + self.sd**2 * (self.trials * self.link.variance(self.offset + self.sd * z)).sum(0)
            step = self.slope(z) / curvature
            z += np.clip(step, -1 / self.sd, 1 / self.sd)
            if not (step**2 * curvature > _NEWTON_TOLERANCE**2).any():
                break
        return z, curvature**-0.5

    def at(self, points: np.ndarray, kinds: np.ndarray) -> "_Conditionals":
        y, trials = self.y[:, 0, kinds], self.trials[:, 0, kinds]
        return _Conditionals(self.link, y, trials, self.offset[:, points, kinds], self.sd[points, kinds])


@dataclass(frozen=True)
class OneEffect:
    """Row t of group j has the linear predictor design[j, t] . coefficients + sd z_j, for a standard normal z_j.

    Each z_j is integrated out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994, "A note on Gauss-Hermite
    quadrature"), once for all the groups that have the same data.
    """

    link: Link
    y: np.ndarray
    """(groups, rows), as is `trials`, which for counts is the exposure."""
    trials: np.ndarray
    design: np.ndarray
    """(groups, rows, p)."""
    parameters: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Maps h (n, k) to the coefficients (n, p) and the sd (n,)."""
    log_prior: Callable[[np.ndarray], np.ndarray]
    arrange: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]
    """Maps h and the effects (n, groups) to the columns of the target's variables."""
    start: np.ndarray
    centred: bool = True
    """Whether the target's variables, and what `arrange` is given, are sd z rather than z."""
    nodes: int = 12

    @property
    def width(self) -> int:
        """About how many numbers its largest array holds for each point."""
        return 4 * self.y.size

    def log_marginal(self, h: np.ndarray) -> np.ndarray:
        """Return log p(h, y)."""
        return self.log_prior(h) + self._quadrature(h)[0] @ np.bincount(self._kinds[1])

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return the mean of the target's variables given h."""
        return self._arranged(h, self._quadrature(h)[1][:, self._kinds[1]])

    def draw(self, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a draw of the target's variables given each h, and log p(x, y).

        The effects are exact, by rejection: a concave log density lies below its tangents on each side of the mode.
        """
        conditionals, kind = self._conditionals(h), self._kinds[1]
        mode, sd = conditionals.laplace()
        left, right = mode - sd, mode + sd
        rise, fall = conditionals.slope(left), -conditionals.slope(right)
        at_left, at_right = conditionals.log_density(left), conditionals.log_density(right)
        apex = (at_right - at_left + rise * left + fall * right) / (rise + fall)
        height = at_left + rise * (apex - left)

        z, log_densities = np.empty((2, len(h), len(kind)))
        points, groups = np.indices(z.shape).reshape(2, -1)
        while len(points):
            own = points, kind[groups]
            drop, leftwards = rng.exponential(size=len(points)), rng.random(len(points)) < (fall / (rise + fall))[own]
            proposal = apex[own] + drop / np.where(leftwards, -rise[own], fall[own])
            log_density = conditionals.at(*own).log_density(proposal)
            z[points, groups], log_densities[points, groups] = proposal, log_density
            rejected = height[own] - drop - log_density > rng.exponential(size=len(points))
            points, groups = points[rejected], groups[rejected]
        log_joint = self.log_prior(h) + log_densities.sum(-1)
        if self.centred:
            log_joint -= len(kind) * np.log(self.parameters(h)[1])
        return self._arranged(h, z), log_joint

    @functools.cached_property
    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One group of each kind of data, and each group's kind."""
        data = np.column_stack(
            [self.y, self.trials, self.design.reshape(len(self.y), math.prod(self.design.shape[1:]))]
        )
        _, examples, kind = np.unique(data, axis=0, return_index=True, return_inverse=True)
        return examples, kind.ravel()

    def _conditionals(self, h: np.ndarray) -> _Conditionals:
        (coefficients, sd), examples = self.parameters(h), self._kinds[0]
        offset = coefficients @ self.design[examples].transpose(1, 2, 0)
        y, trials = (data[examples].T[:, None].astype(float) for data in (self.y, self.trials))
        return _Conditionals(self.link, y, trials, offset, np.broadcast_to(sd[:, None], offset.shape[1:]))

    def _quadrature(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each kind's log integral, and its mean of z: (n, kinds)."""
        conditionals = self._conditionals(h)
        mode, sd = conditionals.laplace()
        peak, (total, moment) = conditionals.log_density(mode), np.zeros((2, *mode.shape))
        for node, weight in zip(*roots_hermitenorm(self.nodes), strict=True):
            mass = weight * np.exp(conditionals.log_density(mode + sd * node) - peak + node**2 / 2)
            total += mass
            moment += mass * node
        return peak + np.log(sd * total), mode + sd * moment / total

    def _arranged(self, h: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.column_stack(self.arrange(h, z * self.parameters(h)[1][:, None] if self.centred else z))
