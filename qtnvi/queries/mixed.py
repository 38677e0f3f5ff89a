"""Queries behind any map that mixes the variables, so that no wire is one of them.

    x --outer--> u --mixing, and what follows--> z

The outer maps treat each variable alone. A conditional is no network on these wires, so it is fitted on new ones.
"""

import itertools
import warnings
from collections.abc import Sequence
from functools import cached_property

import networkx as nx
import numpy as np

from qtnvi.ansatz.chain import Chain
from qtnvi.coordinates import Coordinates, Whitening
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.errors import TargetError, UnsupportedError
from qtnvi.explore.survey import Mode, Survey
from qtnvi.fitting.driver import Driver
from qtnvi.queries.base import WAY_OUT, Derived, Queries
from qtnvi.routes.base import Options
from qtnvi.routes.cross.route import Cross
from qtnvi.targets.target import Target
from qtnvi.targets.view import View
from qtnvi.variables import as_tensor

_DRAWS = 2**16
"""For moments and quantiles. A mean is then within about 0.004 sd."""
_CONDITIONAL = Options(ansatz=Chain(), tolerance=1e-3)


class Mixed(Queries):
    def __init__(self, state: State, coordinates: Coordinates) -> None:
        super().__init__(state, coordinates)
        self._outer = Coordinates(tuple(itertools.takewhile(lambda step: step.separable, coordinates.maps)))
        self._wires = coordinates.after(self._outer)

    @classmethod
    def applies(cls, coordinates: Coordinates) -> bool:
        return True

    def mean(self) -> np.ndarray:
        return self._outer.to_user(self._draws).mean(0)

    def variance(self) -> np.ndarray:
        return self._outer.to_user(self._draws).var(0)

    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self._outer.to_user(self._draws).T, ddof=0))

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        return self._outer.to_user(np.quantile(self._draws, probabilities, axis=0))

    def marginal(self, kept: Sequence[int]) -> Derived:
        raise UnsupportedError(f"this fit's map mixes the variables, and gives no marginal densities; {WAY_OUT}")

    def conditional(self, fixed: Sequence[int], values: np.ndarray, kept: Sequence[int]) -> Derived | None:
        """Fit the slice of the density through `values`, starting from a Gaussian's conditional."""
        u, (mean, covariance) = self._outer.select(fixed).to_wires(values[None])[0], self._moments

        def whole(rest: np.ndarray) -> np.ndarray:
            points = np.empty((len(rest), self._state.dim))
            points[:, fixed], points[:, kept] = u, rest
            return points

        def log_prob(rest: np.ndarray) -> np.ndarray:
            z, log_det = self._wires.forward(as_tensor(whole(rest)))
            return log_density(self._state, z.numpy()) + log_det.numpy()

        def score(rest: np.ndarray) -> np.ndarray:
            return self._wires.pull_back(whole(rest), lambda z: log_density_and_score(self._state, z)[1])[:, kept]

        view = View.of(Target(log_prob, len(kept), score=score, backend="numpy", batch_size=4096))
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # its error is measured
                gain = np.linalg.solve(covariance[np.ix_(fixed, fixed)], covariance[np.ix_(fixed, kept)]).T
                left = covariance[np.ix_(kept, kept)] - gain @ covariance[np.ix_(fixed, kept)]
                guess = Whitening(mean[kept] + gain @ (u - mean[fixed]), np.linalg.cholesky(left))
                sd = np.sqrt(left.diagonal())
                survey = Survey((Mode(guess.mean, sd, sd, gaussian=guess),), nx.complete_graph(len(kept)), True)
                rng = np.random.default_rng(0)
                found = Driver(view, _CONDITIONAL, rng, routes=[_Slice], refinements=[], survey=survey).work()
        except (np.linalg.LinAlgError, TargetError):  # the fit found nothing to hold on to
            return None
        return Derived(found.state, self._outer.select(kept).then(*found.coordinates.maps), found.error)

    @cached_property
    def _draws(self) -> np.ndarray:
        """Of u."""
        return self._wires.to_user(draw(self._state, _DRAWS, np.random.default_rng(0)))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of u."""
        return self._draws.mean(0), np.cov(self._draws.T)


class _Slice(Cross):
    """The cross, whatever the number of variables."""

    def suitability(self) -> float:
        return 1.0
