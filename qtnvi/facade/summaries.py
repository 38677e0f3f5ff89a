"""Summaries of a density: its moments, its table, its shortest intervals, and the probability of a box."""

import contextlib
import math
import numbers
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qtnvi.density.report import list_names
from qtnvi.density.tails import Tails, is_undetermined
from qtnvi.errors import FitWarning, InputError, UnsupportedError, known_options
from qtnvi.facade.caveats import Caveat
from qtnvi.facade.model_queries import Parameters
from qtnvi.facade.modelled import Modelled
from qtnvi.kinds import Discrete, Kind, Periodic
from qtnvi.queries import empirical
from qtnvi.queries.base import Queries, Sides
from qtnvi.queries.kinds import Angles, lines_of_draws
from qtnvi.queries.uncertain import UncertainArray, UncertainFloat
from qtnvi.resources import chunks, require_memory, single_threaded_blas
from qtnvi.targets.target import Target
from qtnvi.variables import Key, labelled_values

if TYPE_CHECKING:
    import pandas as pd

_LEVELS, _MASS = (0.05, 0.5, 0.95), 0.9
_NOISY = 0.1
"""Sds. A moment of corrected draws whose standard error is more rests on a few of them."""

_COLUMNS = ["mean", "sd", "5%", "50%", "95%", "hdi_low", "hdi_high", "mcse_mean", "mcse_sd"]


class Summaries(Modelled, ABC):
    """The part of `Density` that sums it up."""

    @property
    @abstractmethod
    def _queries(self) -> Queries: ...

    @abstractmethod
    def _in_parameters(self, parameters: Parameters, first: Sequence[int] = ()) -> tuple[Self, dict[int, int]]: ...

    @abstractmethod
    def quantile(self, probabilities: Any) -> np.ndarray: ...

    def mean(self) -> np.ndarray:
        """Return the mean: (dim,). Each moment is a contraction, or from Sobol points behind a curved map.

        Warns:
            FitWarning: If the fit does not determine a mean. Its `names` has those variables. So do `sd`, `covariance`
                and `summary`.
        """
        values = self._moment("mean", self._queries.mean)
        warn_of_undetermined(means=self._undetermined_names[0])
        return values

    def covariance(self) -> np.ndarray:
        """Return the covariance: (dim, dim)."""
        require_memory(
            32 * len(self._variables) ** 2,
            "the covariance",
            "take a marginal of fewer variables first, or ask for sd()",
        )
        values = self._moment("covariance", self._queries.covariance)
        warn_of_undetermined(sds=self._undetermined_names[1])
        return values

    def sd(self) -> np.ndarray:
        """Return each variable's standard deviation, without the cost of the whole covariance: (dim,)."""
        values = np.sqrt(self._moment("variance", self._queries.variance))
        warn_of_undetermined(sds=self._undetermined_names[1])
        return values

    @known_options
    def summary(self, target: Target | None = None) -> "pd.DataFrame":
        """Return a pandas frame with a row for each variable.

        Its columns are `mean`, `sd`, the quantiles `5%`, `50%` and `95%`, the shortest 90% interval from `hdi_low` to
        `hdi_high`, and the standard errors `mcse_mean` and `mcse_sd`, which are 0 where no draws were needed. Those
        are errors in summing up q; `report` says how near q is to the target.

        A discrete variable's quantiles and interval are among its values. An angle's figures are circular, so an
        interval that crosses the seam ends below its start.

        If q is not reliable, the table is of the draws `corrected`. If there are none, it comes with a `FitWarning`.
        Its corner says which, and `attrs["note"]` says it in a sentence.

        Args:
            target: The model that was fitted, from `qtnvi.interop`. The rows are then its constrained and derived
                parameters under its own labels, from up to 16,384 quasi-random draws. Without it, a last column
                `unconstrained` has a 1 in each row that is named like a parameter and is its unconstrained value.
        """
        import pandas as pd  # slow to load

        caveat = Caveat.of(self._report, self._sample)
        drawn = self._drawn(target, caveat.draws)
        if drawn is None:
            rows = [*self._means_and_sds(), self.quantile(_LEVELS), self.hdi(_MASS), self._queries.moment_errors()]
            labels, figures, doubted = list(self._variables.names), np.vstack(rows), self._undetermined_names
        else:
            labels, draws = list(drawn.variables.names), drawn.draws
            parts = [_summary_of(draws[:, columns]) for columns in chunks(len(labels), len(draws))]
            figures, far_shares = (np.hstack(each) for each in zip(*parts, strict=True))
            for column, line in lines_of_draws(draws, drawn.variables.kinds).items():
                figures[:7, column] = [
                    line.mean,
                    math.sqrt(line.variance),
                    *line.quantile(np.array(_LEVELS)),
                    *line.hdi(_MASS),
                ]
                far_shares[:, column] = 0.0
                if isinstance(line, Angles):
                    figures[7:, column] = empirical.moment_errors(line.deviations(draws[:, [column]]))[:, 0]
            is_noisy = (figures[-2:] > _NOISY * figures[1]) & (caveat.draws is not None)
            doubted = self._doubted_names(labels, np.where(is_noisy, 1.0, far_shares))
        warn_of_undetermined(*doubted, stacklevel=4)
        caveat.warn(stacklevel=3)
        frame = pd.DataFrame(figures.T, labels, pd.Index(_COLUMNS, name=caveat.label or None))
        if target is None and (opened := set(self._report._unconstrained)) & set(labels):
            frame["unconstrained"] = [int(label in opened) for label in labels]
        frame.attrs |= {"note": caveat.note} if caveat.note else {}
        return frame

    @known_options
    def hdi(self, mass: float = _MASS, *, target: Target | None = None) -> UncertainArray:
        """Return the ends of each variable's shortest interval with this probability: (2, dim).

        It is always one interval, so with several modes it may span a gap. The array's attribute `error` has each
        end's standard error, which is 0 unless the fit's maps mix the variables.

        Args:
            mass: A number strictly between 0 and 1.
            target: The model that was fitted. There is then a column for each row of `summary(target)`.
        """
        if isinstance(mass, bool) or not isinstance(mass, numbers.Real) or not 0 < float(mass) < 1:
            raise InputError(f"the mass of an interval must be one number strictly between 0 and 1, not {mass!r}")
        own, parameters = self._parameters(target)
        with single_threaded_blas():
            if parameters is None:
                return self._queries.hdi(float(mass))
            found, (shown, places) = parameters.intervals(float(mass)), own._in_parameters(parameters)
            exact, columns, variables = shown._queries.hdi(float(mass)), list(places), list(places.values())
        found[:, columns], found.error[:, columns] = exact[:, variables], exact.error[:, variables]
        return found

    @known_options
    def probability(
        self, box: Mapping[Key, tuple[float | None, float | None]], *, target: Target | None = None
    ) -> UncertainFloat:
        """Return the probability that some variables all lie between their limits.

        The float's attribute `error` is its standard error, which is only rounding unless the fit's maps mix the
        variables.

        Args:
            box: From indices or names to (low, high), where None is no limit: {"mu": (0, None), "sigma": (1, 2)}.
                For a discrete variable both ends count. An angle goes up from one to the other, across any seam.
            target: The model that was fitted. The box is then of the rows of `summary(target)`. Unless each is a
                monotone function of one variable, the answer is a share of quasi-random draws.
        """
        pairs = labelled_values(box)
        if pairs is None:
            raise InputError(f"probability takes a dict of limits, such as {{0: (0.5, None)}}, not {box!r}")
        (own, parameters), keys = self._parameters(target), [key for key, _ in pairs]
        variables = self._variables if parameters is None else parameters.variables
        sides = {
            d: _side(variables.names[d], limits, variables.kind(d))
            for d, (_, limits) in zip(variables.indices(keys), pairs, strict=True)
        }
        if parameters is None:
            self._warn_of_labels(keys)
            return self._probability(sides)
        exact = parameters.exact_sides(sides)
        return parameters.share(sides) if exact is None else own._probability(exact)

    def _probability(self, sides: Sides) -> UncertainFloat:
        bounds = self._coordinates.bounds(len(self._variables))
        sides = {d: side.clip(*bounds[d]) for d, side in sides.items() if (side.clip(*bounds[d]) != bounds[d]).any()}
        if any(low == high and not isinstance(self._variables.kind(d), Discrete) for d, (low, high) in sides.items()):
            return UncertainFloat(0.0)
        if not sides:
            return UncertainFloat(1.0)
        with single_threaded_blas():
            return self._queries.probability(sides)

    def _means_and_sds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._moment("mean", self._queries.mean), np.sqrt(self._moment("variance", self._queries.variance))

    def _moment(self, name: str, query: Callable[[], np.ndarray]) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"), single_threaded_blas():
            values = query()
        if not np.isfinite(values).all():
            own = values.diagonal() if values.ndim == 2 else values  # one variable's overflow spoils every row
            raise UnsupportedError(
                f"the {name} of {self._variables.names[np.isfinite(own).argmin()]!r} overflows double precision; "
                "use quantile() or draws from sample(), or take a marginal of the other variables"
            )
        return values

    @cached_property
    def _undetermined_names(self) -> list[tuple[str, ...]]:
        with np.errstate(all="ignore"), single_threaded_blas():
            return self._doubted_names(self._variables.names, self._queries.far_shares())

    def _doubted_names(self, names: Sequence[str], far_shares: np.ndarray) -> list[tuple[str, ...]]:
        """Return the names whose means, and those whose sds, rest on q's far tails or were doubted by its checks."""
        doubted = set(self._report.undetermined_means), set(self._report.undetermined_sds)
        return [
            tuple(name for name, is_far in zip(names, flags, strict=True) if is_far or name in known)
            for flags, known in zip(is_undetermined(far_shares), doubted, strict=True)
        ]


def warn_of_undetermined(means: Sequence[str] = (), sds: Sequence[str] = (), *, stacklevel: int = 3) -> None:
    """Name the moments that are not determined, at the line of the user's call."""
    parts = [f"the {moment} of {list_names(names)}" for moment, names in (("mean", means), ("sd", sds)) if names]
    if parts:
        warning = FitWarning(
            f"this fit does not determine {', nor '.join(parts)}. Such a moment rests on a tail that the fit has "
            "seen too little of, so it may be far off or not exist. Use quantile() or hdi()"
        )
        warning.names = tuple(dict.fromkeys((*means, *sds)))
        warnings.warn(warning, stacklevel=stacklevel)


def _summary_of(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the summary's figures, and how far the moments rest on the far tails."""
    with np.errstate(over="ignore", invalid="ignore"):  # a model's own inf or NaN shows in its row
        quantiles, tails = np.quantile(draws, _LEVELS, axis=0, method="hazen"), Tails.of_draws(draws)
        interval, x = (
            empirical.shortest_intervals(draws, _MASS),
            np.where(np.isfinite(draws), draws.clip(*tails.limits), draws),
        )
        return np.vstack([x.mean(0), x.std(0), quantiles, interval, empirical.moment_errors(x)]), tails.far_shares


def _side(name: str, limits: Any, kind: Kind) -> np.ndarray:
    low = high = math.nan
    if not isinstance(limits, str | bytes | set | frozenset | Mapping):
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            first, second = limits
            low = -math.inf if first is None else float(first + 0)  # which refuses text
            high = math.inf if second is None else float(second + 0)
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"the limits of {name!r} must be a pair (low, high) of numbers or None, not {limits!r}")
    if low > high and not isinstance(kind, Periodic):
        raise InputError(f"the limits of {name!r} are in the wrong order: {low} is above {high}")
    return np.array([low, high])
