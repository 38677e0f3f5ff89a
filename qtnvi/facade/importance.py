"""Correcting a density's draws towards the target, by Pareto-smoothed importance sampling."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from qtnvi.density.weights import smoothed_log_weights
from qtnvi.errors import FitWarning, InputError, TargetError, check_integer, known_options
from qtnvi.resources import require_memory
from qtnvi.variables import Seed, Variables, generator

_HEAVY_TAIL = 0.7


@dataclass(frozen=True)
class Estimate:
    """A corrected expectation. Each field has the shape of one value of the function."""

    value: Any
    standard_error: Any
    ess: Any
    """How many exact draws from the target would be as precise."""


@dataclass(frozen=True)
class Resample:
    """Equally weighted draws, some of them repeated."""

    draws: np.ndarray = field(repr=False)
    ess: float
    """How many independent draws they are worth."""


@dataclass(frozen=True)
class WeightedDraws:
    """Draws from a density, with weights that make them stand for the target."""

    draws: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    """Smoothed, and adding up to 1."""
    ess: float
    """The effective sample size, 1 / sum of the squared weights."""
    pareto_k: float
    log_evidence: float

    @known_options
    def expectation(self, function: Callable[[np.ndarray], Any] | None = None) -> Estimate:
        """Return the target's expectation of a function, with its standard error.

        Args:
            function: Of a NumPy batch, (n, dim) -> (n, ...). By default the identity, which gives the mean.
        """
        values = self.draws if function is None else np.asarray(function(self.draws.copy()), dtype=float)
        if values.shape[:1] != (len(self.draws),):
            raise InputError(
                f"the function must give a value for each of {len(self.draws)} draws, found {values.shape}"
            )
        require_memory(24 * values.size, f"an expectation over {len(values)} draws", "lower n, or ask for fewer values")
        weights, values = self.weights[self.weights > 0], values[self.weights > 0]
        if np.isnan(values).any():
            raise InputError("the function is NaN at a draw that has weight")
        value = np.tensordot(weights, values, 1)
        variance, error = (np.tensordot(w, (values - value) ** 2, 1) for w in (weights, weights**2))
        ess = np.divide(variance, error, out=np.full_like(variance, self.ess), where=error > 0)
        return Estimate(value[()], np.sqrt(error)[()], ess[()])

    @known_options
    def resample(self, n: int, seed: Seed = None) -> Resample:
        """Return `n` draws in random order, chosen by their weights with as few repeats as those allow.

        Args:
            n: The number of draws, which may be more than there are weights.
            seed: An integer or a NumPy generator.
        """
        count, rng = check_integer("the number of draws", n, 1), generator(seed)
        require_memory(8 * count * (self.draws.shape[1] + 3), f"holding {count} draws", "ask for fewer at a time")
        order = rng.permutation(len(self.weights))
        ladder = self.weights[order].cumsum()
        chosen = order[np.searchsorted(ladder, (np.arange(count) + rng.random()) / count * ladder[-1], side="right")]
        return Resample(self.draws[rng.permutation(chosen)], count**2 / float((np.bincount(chosen) ** 2).sum()))


def weigh(draws: np.ndarray, log_p: np.ndarray, log_q: np.ndarray, variables: Variables) -> WeightedDraws:
    """Smooth the weights p / q, and warn if they are too uneven to trust."""
    broken = ~(log_p < np.inf)
    if broken.any():
        raise TargetError(f"the log density is {log_p[broken][0]} at {variables.describe(draws[broken][0])}")
    if not np.isfinite(log_p).any():
        raise TargetError("the target's density is zero at every draw, so it is not the one that was fitted")
    smoothed, pareto_k = smoothed_log_weights(np.where(log_q > -np.inf, log_p, -np.inf) - np.nan_to_num(log_q))
    total = logsumexp(smoothed)
    weights = np.exp(smoothed - total)
    ess = float(1 / (weights @ weights))
    if pareto_k > _HEAVY_TAIL and ess < len(draws) / 2:
        message = f"the weights are too uneven to trust (Pareto k {pareto_k:.2f}, {ess:.0f} effective draws)"
        warnings.warn(message, FitWarning, stacklevel=4)
    return WeightedDraws(draws, weights, ess, pareto_k, float(total - math.log(len(draws))))
