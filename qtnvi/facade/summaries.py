"""Summaries of a density: its table, its shortest intervals, and the probability of a box."""

import contextlib
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.state import State
from qtnvi.errors import InputError, known_options
from qtnvi.facade.parameters import parameter_draws
from qtnvi.queries import empirical
from qtnvi.queries.base import Queries
from qtnvi.queries.uncertain import UncertainArray, UncertainFloat
from qtnvi.resources import chunks, single_threaded_blas
from qtnvi.targets.target import Target
from qtnvi.variables import Key, Variables, labelled

if TYPE_CHECKING:
    import pandas as pd

_LEVELS, _MASS = (0.05, 0.5, 0.95), 0.9
_COLUMNS = ["mean", "sd", "5%", "50%", "95%", "hdi_low", "hdi_high", "mcse_mean", "mcse_sd"]


class Summarised(ABC):
    """The part of `Density` that sums it up."""

    _state: State
    _coordinates: Coordinates
    _variables: Variables

    @property
    @abstractmethod
    def _queries(self) -> Queries: ...

    @abstractmethod
    def mean(self) -> np.ndarray: ...

    @abstractmethod
    def sd(self) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, probabilities: Any) -> np.ndarray: ...

    @known_options
    def summary(self, target: Target | None = None) -> "pd.DataFrame":
        """Return a pandas frame with a row for each variable.

        Its columns are `mean`, `sd`, the quantiles `5%`, `50%` and `95%`, the shortest 90% interval from `hdi_low` to
        `hdi_high`, and the standard errors `mcse_mean` and `mcse_sd`, which are 0 where no draws were needed. Those
        are errors in summing up q; `report` says how near q is to the target.

        Args:
            target: The model that was fitted, from `qtnvi.interop`. The rows are then its constrained and derived
                parameters under its own labels, from up to 16,384 quasi-random draws.
        """
        import pandas as pd  # slow to load

        drawn = parameter_draws(self._state, self._coordinates, self._variables, target)
        if drawn is None:
            rows = [self.mean(), self.sd(), self.quantile(_LEVELS), self.hdi(_MASS), self._queries.moment_errors()]
            return pd.DataFrame(np.vstack(rows).T, list(self._variables.names), _COLUMNS)
        labels, draws = drawn
        parts = [_summary_of(draws[:, columns]) for columns in chunks(len(labels), len(draws))]
        return pd.DataFrame(np.hstack(parts).T, labels, _COLUMNS)

    @known_options
    def hdi(self, mass: float = _MASS) -> UncertainArray:
        """Return the ends of each variable's shortest interval with this probability: (2, dim).

        It is always one interval, so with several modes it may span a gap. The array's attribute `error` has each
        end's standard error, which is 0 unless the fit's maps mix the variables.

        Args:
            mass: A number strictly between 0 and 1.
        """
        if isinstance(mass, bool) or not isinstance(mass, numbers.Real) or not 0 < float(mass) < 1:
            raise InputError(f"the mass of an interval must be one number strictly between 0 and 1, not {mass!r}")
        with single_threaded_blas():
            return self._queries.hdi(float(mass))

    @known_options
    def probability(self, box: Mapping[Key, tuple[float | None, float | None]]) -> UncertainFloat:
        """Return the probability that some variables all lie between their limits.

        The float's attribute `error` is its standard error, which is only rounding unless the fit's maps mix the
        variables.

        Args:
            box: From indices or names to (low, high), where None is no limit: {"mu": (0, None), "sigma": (1, 2)}.
        """
        pairs = labelled(box)
        if pairs is None:
            raise InputError(f"probability takes a dict of limits, such as {{0: (0.5, None)}}, not {box!r}")
        bounds, sides = self._coordinates.bounds(len(self._variables)), {}
        for d, (_, limits) in zip(self._variables.indices([key for key, _ in pairs]), pairs, strict=True):
            side = _side(self._variables.names[d], limits).clip(*bounds[d])
            if (side != bounds[d]).any():
                sides[d] = side
        if any(low == high for low, high in sides.values()):
            return UncertainFloat(0.0)
        if not sides:
            return UncertainFloat(1.0)
        with single_threaded_blas():
            return self._queries.probability(sides)


def _summary_of(draws: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):  # a model's own inf or NaN shows in its row
        quantiles = np.quantile(draws, _LEVELS, axis=0, method="hazen")
        interval = empirical.shortest(draws, _MASS)
        return np.vstack([draws.mean(0), draws.std(0), quantiles, interval, empirical.moment_errors(draws)])


def _side(name: str, limits: Any) -> np.ndarray:
    low = high = math.nan
    if not isinstance(limits, str | bytes | set | frozenset | Mapping):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            first, second = limits
            low = -math.inf if first is None else float(first + 0)  # which refuses text
            high = math.inf if second is None else float(second + 0)
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"the limits of {name!r} must be a pair (low, high) of numbers or None, not {limits!r}")
    if low > high:
        raise InputError(f"the limits of {name!r} are in the wrong order: {low} is above {high}")
    return np.array([low, high])
