"""The user's log density or score, behind one checked interface."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qtnvi.arrays import to_numpy
from qtnvi.coordinates import Bounds, Levels
from qtnvi.display import MOST_ROWS, card, variable_table
from qtnvi.errors import InputError, TargetError, check_choice, check_integer, known_options
from qtnvi.imports import torch
from qtnvi.kinds import Discrete, wrap_angles
from qtnvi.resources import chunks
from qtnvi.targets import batches
from qtnvi.targets.calls import Batched, Pointwise, central_differences, lenient, value_and_gradient, with_result_checks
from qtnvi.targets.factors import Factor, FactorTerms, Terms, parse_factors
from qtnvi.targets.prior import Prior
from qtnvi.variables import Key, Variables, as_tensor, labelled_values

_FARTHEST = 1e150
Limits = Mapping[Key, tuple[float | None, float | None]]
Values = Mapping[Key, int | Iterable[float]]
Periods = Mapping[Key, tuple[float, float]]


@known_options
class Target:
    """An unnormalised density on `dim` variables, known by its logarithm, its score, or both.

    Args:
        log_prob: Maps a float64 batch (n, dim) to log p up to a constant, (n,).
        dim: The number of variables. It may be left out if `names` is a list.
        score: Maps a batch to the gradient of log p, (n, dim). Without it the score comes from
            autograd, or from central differences with the NumPy backend.
        names: A name for each variable. The default is x0, x1, ...
        bounds: `(lower, upper)` for some variables, by name or index, with None for an open end.
            The callables only get points inside, and need no Jacobian.
        backend: Whether the callables take "torch" tensors or "numpy" arrays.
        vectorized: With False, the callables take one point (dim,), and give a number or a gradient (dim,).
        batch_size: The most points in one call. By default it is up to 4096, and fewer if a point takes much memory.
        prior: A `Density`, such as the fit to earlier data. The callables are then those of a likelihood, and the
            target is their product with it. Its `dim`, `names` and `bounds` are the prior's.
        discrete: The values of some variables, by name or index: a count for 0, 1, ..., or the numbers themselves, as
            in {"z": 2, "k": range(1, 100), "s": (-1, 1)}. The callables get only those, as floats, and log p may be
            -inf at many. The score's entries for such variables are ignored.
        periodic: `(lower, upper)` for some angles, at whose two ends the density is the same. The callables get only
            angles in that range.

    >>> target = Target(lambda x: -(x**2).sum(-1) / 2, dim=2)
    >>> target.score([1.0, 2.0])
    array([-1., -2.])
    """

    _shares_names = False
    """Whether a variable may have the name of a model's parameter, of which it is only the unconstrained value."""

    def __init__(
        self,
        log_prob: Callable[[Any], Any] | None = None,
        dim: int | None = None,
        *,
        score: Callable[[Any], Any] | None = None,
        names: Iterable[str] | None = None,
        bounds: Limits | None = None,
        backend: str = "torch",
        vectorized: bool = True,
        batch_size: int | None = None,
        prior: Any = None,
        discrete: Values | None = None,
        periodic: Periods | None = None,
    ) -> None:
        if not isinstance(vectorized, bool | np.bool_):
            raise InputError(f"vectorized must be True or False, not {vectorized!r}")
        if log_prob is None and score is None:
            raise InputError("a Target needs a log density, a score, or both")
        dim = len(names) if dim is None and isinstance(names, list | tuple) else dim
        self._prior = None if prior is None else _as_prior(prior)
        if self._prior is None:
            self._variables = Variables.of(check_integer("dim", dim, 1), names)
            self._bounds = parse_bounds(bounds, self._variables)
        else:
            self._variables, self._bounds = self._prior.variables, _inherit_bounds(self._prior, dim, names, bounds)
        self._variables = self._variables.declare(discrete, periodic)
        self._require_consistent_kinds(has_log_prob=log_prob is not None)
        self._backend = check_choice("backend", backend, ("torch", "numpy"))
        self._factors: tuple[Factor, ...] | None = None
        self._terms: Terms | None = None
        self._start: np.ndarray | None = None
        """Set by an adapter: a point that is likely to have some density."""
        wrap: Callable[..., Batched] = with_result_checks if vectorized else Pointwise
        self._log_prob = None if log_prob is None else wrap(log_prob, "the log density", backend)
        self._score = None if score is None else wrap(score, "the score", backend, self._variables)
        self._both: Callable[[np.ndarray], Sequence[np.ndarray]] | None = None
        """Set by an adapter whose library gives log p and the score from one call."""
        self._batch_size = None if batch_size is None else check_integer("batch_size", batch_size, 1)
        self._known_rows: dict[tuple[bool, bool], int] = {}
        self._with_constants: Callable[[np.ndarray], np.ndarray] | None = None
        """Set by an adapter whose library may leave constants out of log p. It gives log p with them."""

    @classmethod
    @known_options
    def from_factors(
        cls,
        factors: Iterable[tuple[Sequence[Key], Callable[..., Any]]],
        dim: int | None = None,
        *,
        names: Iterable[str] | None = None,
        bounds: Limits | None = None,
        backend: str = "torch",
        discrete: Values | None = None,
        periodic: Periods | None = None,
    ) -> Target:
        """Return the target whose log density is a sum of factors, each of a few variables.

        A factor is `(variables, function)`. The function takes an array (n,) for each variable and
        gives (n,). Factors that share one function are evaluated in one call.

        Args:
            factors: The pairs `(variables, function)`, with each variable by its name or index.
            dim: The number of variables.
            names: A name for each variable.
            bounds: `(lower, upper)` for some variables, as for `Target`.
            backend: Whether the functions take "torch" tensors or "numpy" arrays.
            discrete: The values of some variables, as for `Target`.
            periodic: `(lower, upper)` for some angles, as for `Target`.

        >>> step = lambda a, b: -((b - a) ** 2) / 2
        >>> target = Target.from_factors([((0,), lambda a: -(a**2) / 2), ((0, 1), step)], dim=2)
        >>> float(target.log_prob([1.0, 3.0]))
        -2.5
        """
        dim = len(names) if dim is None and isinstance(names, list | tuple) else dim
        variables = Variables.of(check_integer("dim", dim, 1), names)
        parsed = parse_factors(factors, variables.declare(discrete, periodic), backend)
        terms = FactorTerms(parsed)
        kinds: dict[str, Any] = {"discrete": discrete, "periodic": periodic}
        target = Target(terms.log_prob, dim, names=variables.names, bounds=bounds, backend=backend, **kinds)
        target._factors, target._terms = parsed, terms
        target._log_prob = terms.log_prob  # the sum takes torch, whatever its factors take
        return target

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._variables)

    @property
    def names(self) -> list[str]:
        """The variables' names."""
        return list(self._variables.names)

    @known_options
    def log_prob(self, x: Any) -> Any:
        """Return log p up to its constant, and -inf outside the bounds: (n, dim) -> (n,).

        Args:
            x: Points (n, dim), or one point (dim,). A torch tensor gives a tensor, and anything else NumPy.
        """
        return self._variables.apply(self._batch_log_prob, x)

    @known_options
    def score(self, x: Any) -> Any:
        """Return the gradient of log p, and NaN outside the bounds: (n, dim) -> (n, dim).

        Args:
            x: Points (n, dim), or one point (dim,). A torch tensor gives a tensor, and anything else NumPy.
        """
        return self._variables.apply(self._batch_score, x, self.dim)

    def __repr__(self) -> str:
        given = {"log density": self._log_prob, "score": self._score}
        known = " and ".join(name for name, function in given.items() if function is not None)
        known = known if self._factors is None else f"{len(self._factors)} factors"
        source = f"its {known}" if self._prior is None else f"a prior, and a likelihood's {known}"
        return f"<Target on {self._variables}, from {source} in {self._backend}>"

    def _repr_html_(self) -> str:
        lower, upper = np.full(self.dim, -np.inf), np.full(self.dim, np.inf)
        if self._bounds is not None:
            lower, upper = self._bounds.lower, self._bounds.upper
        rows = [
            (name, str(self._variables.kind(d) or f"({lower[d]:g}, {upper[d]:g})"))
            for d, name in enumerate(self.names[:MOST_ROWS])
        ]
        return card(repr(self)[1:-1], variable_table(rows, ("variable", "range"), self.dim))

    def _values_at(self, point: np.ndarray) -> dict[str, float]:
        """Return the model's parameters by their labels."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def _batch_log_prob(self, x: torch.Tensor) -> torch.Tensor:
        return self._evaluate(x, log_prob=True, score=False)[0]

    def _batch_score(self, x: torch.Tensor) -> torch.Tensor:
        return self._evaluate(x, log_prob=False, score=True)[0]

    def _evaluate(self, x: torch.Tensor, log_prob: bool, score: bool, rows: int | None = None) -> list[torch.Tensor]:
        """Return log p, the score, or both in that order. The callables get `rows` points at a time, all in bounds."""
        if log_prob and self._log_prob is None:
            raise TargetError("this target has only a score; give Target a log density to get one")
        outside = [x.new_full((len(x),), -np.inf)] if log_prob else []
        if score:
            outside.append(x.new_full((), np.nan).expand_as(x))
        if not len(x):
            return outside
        has_overflowed = (
            rows is not None and self._bounds is None and not x.abs().amax() < _FARTHEST
        )  # in a fit's maps, far from any mass
        is_unchecked = bool(self._variables.kinds) and rows is None  # a fit asks only at declared values
        if self._bounds is not None or has_overflowed or is_unchecked:
            inside = (x.abs() < _FARTHEST if self._bounds is None else self._bounds.contains(x)).all(-1)
            if is_unchecked:
                inside &= Levels(self._variables.kinds).contains(x).all(-1)
            if not inside.all():
                found = self._evaluate(x[inside], log_prob, score, rows)
                return [filler.index_put((inside,), part) for filler, part in zip(outside, found, strict=True)]
        if self._prior is not None:
            return self._with_prior(self._prior.answers(x, score), x, log_prob, rows)
        if is_unchecked:
            x = x + as_tensor(wrap_angles(self._variables.kinds, to_numpy(x)) - to_numpy(x))
        rows = rows or self._own_rows(x, score)
        pieces = [self._call(x[part], log_prob, score) for part in chunks(len(x), 1, rows)]
        found = pieces[0] if len(pieces) == 1 else [torch.cat(column) for column in zip(*pieces, strict=True)]
        if score and is_unchecked:
            found[-1] = found[-1].masked_fill(as_tensor(self._is_discrete), 0.0)
        return found

    @property
    def _is_discrete(self) -> np.ndarray:
        return np.array([isinstance(self._variables.kind(d), Discrete) for d in range(self.dim)])

    def _require_consistent_kinds(self, has_log_prob: bool) -> None:
        if self._prior is not None:
            remedy = "add q.log_prob to the log density instead, which leaves that fit's own error unchecked"
            for variables in (self._prior.variables, self._variables):
                variables.require_lines("prior=", remedy)
        if not has_log_prob:
            self._variables.require_lines("a score alone", "give Target a log density")
        if self._bounds is not None:
            bounded = np.flatnonzero(np.isfinite([self._bounds.lower, self._bounds.upper]).any(0)).tolist()
            self._variables.select(bounded).require_lines("bounds=", "its kind says what it ranges over")

    def _likelihood(self) -> Target:
        """Return the user's own part of the target, without any prior."""
        alone = copy.copy(self)
        alone._prior = None
        return alone

    def _lenient(self) -> Target:
        """Return the target with NaN for a numerical error in a function of one point."""
        twin = copy.copy(self)
        twin._log_prob, twin._score = lenient(self._log_prob), lenient(self._score)
        return twin

    @property
    def _ancestors(self) -> tuple[Any, ...]:
        """Those of any fit to it."""
        return () if self._prior is None else self._prior.lineage

    def _with_prior(
        self, prior: list[torch.Tensor], x: torch.Tensor, log_prob: bool, rows: int | None
    ) -> list[torch.Tensor]:
        """Add the likelihood to the prior's answers. It is not asked beyond the prior's walls."""
        inside, score = prior[0] > -np.inf, len(prior) > 1
        own = self._likelihood()._evaluate(x[inside], log_prob, score, rows)
        wanted = prior if log_prob else prior[1:]
        return [whole.index_put((inside,), whole[inside] + part) for whole, part in zip(wanted, own, strict=True)]

    def _call(self, x: torch.Tensor, log_prob: bool, score: bool) -> list[torch.Tensor]:
        """Make as few calls of the user's functions as will give what is wanted."""
        if score and self._variables.kinds and self._is_discrete.all():
            return [*(self._call(x, True, False) if log_prob else ()), torch.zeros_like(x)]
        if score and log_prob and self._both is not None:
            return [as_tensor(part) for part in self._both(x.detach().numpy())]
        if score and self._score is None and self._backend == "torch":
            assert self._log_prob is not None
            values, gradient = value_and_gradient(self._log_prob, x)
            return [values, gradient] if log_prob else [gradient]
        found = [self._log_prob(x)] if log_prob and self._log_prob is not None else []
        if score:
            found.append(self._difference_quotients(x) if self._score is None else self._score(x))
        return found

    def _difference_quotients(self, x: torch.Tensor) -> torch.Tensor:
        steps = 1e-5 * x.detach().abs().clamp(min=1.0)
        if self._bounds is not None:
            gaps = (x - torch.from_numpy(self._bounds.lower), torch.from_numpy(self._bounds.upper) - x)
            steps = steps.minimum(1e-5 * torch.minimum(*gaps).detach())
        if self._variables.kinds:
            steps = steps.masked_fill(as_tensor(self._is_discrete), 0.0)
        return central_differences(self._likelihood()._batch_log_prob, x.detach(), steps)

    def _own_rows(self, x: torch.Tensor, score: bool) -> int:
        """Return the rows for a call from outside a fit. A fit finds its own, and counts what that takes."""
        if self._batch_size is not None or len(x) <= batches.SETTINGS.few_rows:
            return self._batch_size or len(x)
        own_score = score and self._score is not None
        called = not own_score, own_score
        if called not in self._known_rows:
            self._known_rows[called] = self._measured_rows(x[0].detach(), *called)
        return self._known_rows[called]

    def _measured_rows(self, point: torch.Tensor, log_prob: bool, score: bool) -> int:
        if self._bounds is not None:  # a point may have rounded on to a bound, where the callables must not be asked
            point = torch.where(self._bounds.contains(point), point, self._bounds.inverse(torch.zeros_like(point))[0])
        return batches.rows_for(lambda x: self._call(x, log_prob, score)[0], point, self._backend)


def _as_prior(given: Any) -> Prior:
    prior: Prior | None = getattr(given, "_prior", None)
    if prior is None or isinstance(given, Target):
        raise InputError(
            f"prior must be a Density from fit or load, not {given!r:.80}; add any other prior to the log density"
        )
    return prior


def _inherit_bounds(prior: Prior, dim: int | None, names: Iterable[str] | None, bounds: Limits | None) -> Bounds | None:
    """Return a prior's bounds, having checked that whatever the user gave too is the same as the prior's."""
    variables, remedy = prior.variables, "a target takes them from its prior, so leave"
    if dim is not None and check_integer("dim", dim, 1) != len(variables):
        raise InputError(f"the prior has {len(variables)} variables, not {dim}; {remedy} dim and names out")
    if names is not None and Variables.of(len(variables), names).names != variables.names:
        raise InputError(f"the names differ from those of the prior, on {variables}; {remedy} names out")
    ends, given = prior.coordinates.bounds(len(variables)), parse_bounds(bounds, variables)
    for d in variables.indices([key for key, _ in labelled_values(bounds or {}) or ()]):
        wanted = (-np.inf, np.inf) if given is None else (given.lower[d], given.upper[d])
        if wanted != tuple(ends[d]):
            raise InputError(
                f"the prior's bounds of {variables.names[d]!r} are ({ends[d, 0]:g}, {ends[d, 1]:g}); {remedy} bounds "
                "out. To narrow them, let the log likelihood be -inf outside"
            )
    return Bounds(*ends.T.copy()) if np.isfinite(ends).any() else None


def parse_bounds(bounds: Limits | None, variables: Variables) -> Bounds | None:
    if bounds is None:
        return None
    pairs = labelled_values(bounds)
    if pairs is None:
        raise InputError(f"bounds must be a dict such as {{'sigma': (0, None)}}, not {bounds!r}")
    lower, upper = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
    for d, (_, ends) in zip(variables.indices([key for key, _ in pairs]), pairs, strict=True):
        name = variables.names[d]
        try:
            low, high = ends
            lower[d], upper[d] = (
                -np.inf if low is None else float(low),
                np.inf if high is None else float(high),
            )
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the bounds of {name!r} must be (lower, upper), not {ends!r}") from error
        if not math.nextafter(lower[d], math.inf) < upper[d]:
            raise InputError(f"the bounds {ends!r} of {name!r} are empty; the lower must be below the upper")
        if np.isfinite([lower[d], upper[d]]).all() and math.isinf(float(upper[d]) - float(lower[d])):
            raise InputError(f"the bounds {ends!r} of {name!r} are too far apart; write None for an open end")
    return Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None
