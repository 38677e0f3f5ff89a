"""How deep points lie in a fit's tails, and so how far it may be from its target there.

Let d = log p - log q. Under q it has the variance 2 KL, so by Cauchy-Schwarz its mean over a region of mass e is at
most sqrt(2 KL / e). The regions are the tails of each wire, and that of the density itself. No fit has seen its target
in the last `tail` of its mass, and there its KL bounds nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, ndtr

from qtnvi.coordinates import Coordinates, Switch
from qtnvi.density.branches import Branches
from qtnvi.density.evaluate import log_density, on_wires
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.queries import queries_for
from qtnvi.queries.base import Queries


class Settings(NamedTuple):
    draws: int = 512  # they give the spread of log q to a few percent, and show a mode of 1% of the mass
    numbers: int = 2**17  # in the draws, so that a fit of thousands of variables makes fewer
    fewest_draws: int = 64
    tail: float = 1e-5  # of the mass, beyond which a fit has seen nothing of its target; 4.4 sds of one normal
    least_mass: float = 1e-4  # that a draw's region counts for, so that no one draw decides the bound
    unshared: float = 3e-4  # a KL that the tail of one skewed wire makes alone; a larger one is spread over them all


SETTINGS = Settings()
_SCORES = np.linspace(-4.0, 4.0, 17)
"""The normal scores at which each wire's quantiles are kept."""


class Reach:
    def __init__(self, state: State, coordinates: Coordinates) -> None:
        self._state, self._coordinates = state, coordinates

    @cached_property
    def draws(self) -> np.ndarray:
        """A few hundred, which are always the same."""
        return self._coordinates.rounded_inwards(self._coordinates.to_user(self._wire_draws))

    def astray(self, x: np.ndarray) -> np.ndarray:
        """Return which points are in the last `tail` of the mass, by their density or along some wire."""
        z, lower = self._place(x)
        low, high = self._ranges
        return ((z < low) | (z > high)).any(1) | (lower < SETTINGS.tail)

    def squared_errors(self, x: np.ndarray, kl: float) -> tuple[float, float]:
        """Return the squares of d's mean over some draws, and of the most that it changes along one wire.

        It changes over about an sd, so narrower draws see less of that.
        """
        z, lower = self._place(x)
        scores = np.transpose([np.interp(*pair, _SCORES) for pair in zip(z.T, self._quantiles.T, strict=True)])
        masses = np.column_stack([2 * ndtr(-np.abs(scores)), lower]).clip(min=SETTINGS.least_mass)
        # The bound has the mean 2 over the fit's own draws, where the error's root mean square is known to be 1.
        squares = np.maximum((masses**-0.5).mean(0) ** 2 - 3, 1.0)
        variances = np.append(scores.var(0), scores.var(0).mean()).clip(max=1.0)
        one_wire = np.clip(SETTINGS.unshared, kl / self._state.dim, kl)
        return float(2 * kl * squares.mean()), float(2 * one_wire * (squares * variances).max())

    def _place(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return z, and the mass at lower densities. -log q is taken for Gamma(D / 2), as a Gaussian's is."""
        z, shape = np.zeros(x.shape), self._state.dim / 2
        inside, images, _ = on_wires(self._coordinates, x)
        z[inside] = images
        falls = (self._heights.mean() - log_density(self._state, z)) / max(self._heights.std() / np.sqrt(shape), 1.0)
        return z, np.where(inside, gammaincc(shape, np.maximum(shape + falls, 0.0)), 0.0)

    @cached_property
    def _wire_draws(self) -> np.ndarray:
        count = min(max(SETTINGS.numbers // self._state.dim, SETTINGS.fewest_draws), SETTINGS.draws)
        return draw(self._state, count, np.random.default_rng(0))

    @cached_property
    def _heights(self) -> np.ndarray:
        return log_density(self._state, self._wire_draws)

    @cached_property
    def _wires(self) -> Queries:
        return queries_for(self._state, Coordinates((Switch(),) if isinstance(self._state, Branches) else ()))

    @cached_property
    def _ranges(self) -> np.ndarray:
        """Each wire's ends (2, D), which share the tail between them."""
        each = SETTINGS.tail / (2 * self._state.dim)
        return self._wires.quantile(np.array([each, 1 - each]))

    @cached_property
    def _quantiles(self) -> np.ndarray:
        return self._wires.quantile(ndtr(_SCORES))
