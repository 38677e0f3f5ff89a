"""The user's log density or score, behind one checked interface."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from qtnvi.basis.maps import Bounds
from qtnvi.display import MOST_ROWS, card, variable_table
from qtnvi.errors import InputError, TargetError, check_choice, check_integer, known_options
from qtnvi.resources import chunks
from qtnvi.targets.calls import Batched, autograd_score, central_differences, checked
from qtnvi.targets.factors import Factor, parse_factors, summed
from qtnvi.variables import Key, Variables, labelled

Limits = Mapping[Key, tuple[float | None, float | None]]

_MOST_ROWS = 4096
"""The largest batch that a callable gets, since it may build an array of rows by data points."""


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

    >>> target = Target(lambda x: -(x**2).sum(-1) / 2, dim=2)
    >>> target.score([1.0, 2.0])
    array([-1., -2.])
    """

    def __init__(
        self,
        log_prob: Callable[[Any], Any] | None = None,
        dim: int | None = None,
        *,
        score: Callable[[Any], Any] | None = None,
        names: Iterable[str] | None = None,
        bounds: Limits | None = None,
        backend: str = "torch",
    ) -> None:
        if log_prob is None and score is None:
            raise InputError("a Target needs a log density, a score, or both")
        dim = len(names) if dim is None and isinstance(names, list | tuple) else dim
        self._variables = Variables.of(check_integer("dim", dim, 1), names)
        self._backend = check_choice("backend", backend, ("torch", "numpy"))
        self._bounds = _parse_bounds(bounds, self._variables)
        self._factors: tuple[Factor, ...] | None = None
        self._log_prob = None if log_prob is None else checked(log_prob, "the log density", backend)
        self._score = None if score is None else checked(score, "the score", backend, self._variables)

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
    ) -> "Target":
        """Return the target whose log density is a sum of factors, each of a few variables.

        A factor is `(variables, function)`. The function takes an array (n,) for each variable and
        gives (n,). Factors that share one function are evaluated in one call.

        >>> step = lambda a, b: -((b - a) ** 2) / 2
        >>> target = Target.from_factors([((0,), lambda a: -(a**2) / 2), ((0, 1), step)], dim=2)
        >>> float(target.log_prob([1.0, 3.0]))
        -2.5
        """
        variables = Variables.of(check_integer("dim", dim, 1), names)
        parsed = parse_factors(factors, variables, backend)
        target = Target(log_prob := summed(parsed), dim, names=variables.names, bounds=bounds, backend=backend)
        target._factors, target._log_prob = parsed, log_prob  # the sum takes torch, whatever its factors take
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
        """Return log p up to its constant, and -inf outside the bounds: (n, dim) -> (n,)."""
        return self._variables.apply(self._batch_log_prob, x)

    @known_options
    def score(self, x: Any) -> Any:
        """Return the gradient of log p, and NaN outside the bounds: (n, dim) -> (n, dim)."""
        return self._variables.apply(self._batch_score, x, self.dim)

    def __repr__(self) -> str:
        given = {"log density": self._log_prob, "score": self._score}
        known = " and ".join(name for name, function in given.items() if function is not None)
        known = known if self._factors is None else f"{len(self._factors)} factors"
        return f"<Target on {self._variables}, from its {known} in {self._backend}>"

    def _repr_html_(self) -> str:
        lower, upper = np.full(self.dim, -np.inf), np.full(self.dim, np.inf)
        if self._bounds is not None:
            lower, upper = self._bounds.lower, self._bounds.upper
        rows = [(name, f"({lower[d]:g}, {upper[d]:g})") for d, name in enumerate(self.names[:MOST_ROWS])]
        return card(repr(self)[1:-1], variable_table(rows, ("variable", "range"), self.dim))

    def _batch_log_prob(self, x: torch.Tensor) -> torch.Tensor:
        if self._log_prob is None:
            raise TargetError("this target has only a score; give Target a log density to get one")
        return self._inside(self._log_prob, x, x.new_full((len(x),), -np.inf))

    def _batch_score(self, x: torch.Tensor) -> torch.Tensor:
        return self._inside(self._score or self._derived_score, x, x.new_full((), np.nan).expand_as(x))

    def _derived_score(self, x: torch.Tensor) -> torch.Tensor:
        if self._backend == "torch":
            return autograd_score(self._batch_log_prob, x)
        steps = 1e-5 * x.detach().abs().clamp(min=1.0)
        if self._bounds is not None:
            gaps = (x - torch.from_numpy(self._bounds.lower), torch.from_numpy(self._bounds.upper) - x)
            steps = steps.minimum(1e-5 * torch.minimum(*gaps).detach())
        return central_differences(self._batch_log_prob, x.detach(), steps)

    def _inside(self, function: Batched, x: torch.Tensor, outside: torch.Tensor) -> torch.Tensor:
        """Call `function` in pieces, on the rows that are within the bounds."""
        if self._bounds is not None and not (inside := self._bounds.contains(x).all(-1)).all():
            return outside.index_put((inside,), self._inside(function, x[inside], outside[inside]))
        if not len(x):
            return outside
        pieces = [function(x[rows]) for rows in chunks(len(x), self.dim, min(2**20, _MOST_ROWS * self.dim))]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _parse_bounds(bounds: Limits | None, variables: Variables) -> Bounds | None:
    if bounds is None:
        return None
    if (pairs := labelled(bounds)) is None:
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
