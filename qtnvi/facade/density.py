"""The fitted density, in the user's coordinates."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from qtnvi.basis.maps import Coordinates, Whitening
from qtnvi.density import separable
from qtnvi.density.archive import FilePath
from qtnvi.density.evaluate import contracted_log_density, log_density, log_density_and_score
from qtnvi.density.report import Report
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.storage import load_parts, save_parts
from qtnvi.errors import InputError, UnsupportedError, check_integer
from qtnvi.facade.inspection import Inspectable
from qtnvi.resources import chunks
from qtnvi.targets.calls import autograd_score
from qtnvi.variables import Key, Seed, Variables, as_tensor, generator

_FARTHEST = 1e100
"""In a wire's own units. Beyond it log q is below -1e199, and is given as -inf."""


class Density(Inspectable):
    """A normalised density held as a tensor network. `fit` and `load` make one.

    Variables go by index or name, and every answer is in the user's own coordinates. No query calls
    the target.
    """

    def __init__(self, state: State, coordinates: Coordinates, variables: Variables, report: Report) -> None:
        self._state, self._coordinates, self._variables, self._report = state, coordinates, variables, report

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._variables)

    @property
    def names(self) -> list[str]:
        """The variables' names."""
        return list(self._variables.names)

    @property
    def report(self) -> Report:
        """How the fit went. A marginal or a conditional keeps the report of the fit that it came from."""
        return self._report

    def log_prob(self, x: Any) -> Any:
        """Return log q: (n, dim) -> (n,). NumPy in, NumPy out; torch in, torch out and differentiable."""
        return self._variables.apply(self._log_prob, x)

    def score(self, x: Any) -> Any:
        """Return the gradient of log q: (n, dim) -> (n, dim). It is NaN outside the bounds."""
        return self._variables.apply(self._score, x)

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Return `n` exact, independent draws: (n, dim)."""
        points = draw(self._state, check_integer("the number of draws", n, 0), generator(seed))
        for rows in chunks(len(points), 8 * self.dim):
            points[rows] = self._coordinates.to_user(points[rows])
        return points

    def marginal(self, variables: Key | Iterable[Key]) -> "Density":
        """Return the density of some variables, in the order given."""
        kept = self._variables.indices(variables)
        if not kept:
            raise InputError("a marginal needs one variable at least")
        self._require_separable("a marginal")
        return self._over(kept, self._state.marginal(kept), self._coordinates.select(kept))

    def condition(self, values: Mapping[Key, float]) -> "Density":
        """Return the density of the other variables, in their order, given values for some."""
        fixed, point = self._evidence(values)
        kept = sorted(set(range(self.dim)) - set(fixed))
        if not kept:
            raise InputError("conditioning on every variable leaves none; use log_prob for the density there")
        if not fixed:
            return self
        self._require_separable("a conditional")
        z = self._coordinates.select(fixed).to_wires(point[None])[0]
        state = self._state.conditional(dict(zip(fixed, z, strict=True))) if np.abs(z).max() < _FARTHEST else None
        if state is None:
            raise InputError(f"cannot condition on {dict(values)}: the density is zero there")
        return self._over(kept, state, self._coordinates.select(kept))

    def mean(self) -> np.ndarray:
        """Return the mean, by contraction: (dim,)."""
        if (whitening := self._whitening("a mean")) is None:
            return separable.mean(self._state, self._coordinates)
        return whitening.mean + whitening.factor @ separable.mean(self._state, Coordinates())

    def covariance(self) -> np.ndarray:
        """Return the covariance, by contraction: (dim, dim)."""
        if (whitening := self._whitening("a covariance")) is None:
            return separable.covariance(self._state, self._coordinates)
        return whitening.factor @ separable.covariance(self._state, Coordinates()) @ whitening.factor.T

    def sd(self) -> np.ndarray:
        """Return each variable's standard deviation, without the cost of the whole covariance: (dim,)."""
        if self._coordinates.separable:
            return np.sqrt(separable.variance(self._state, self._coordinates))
        return np.sqrt(self.covariance().diagonal())

    def quantile(self, probabilities: Any) -> np.ndarray:
        """Return each variable's quantiles, by inverting its exact CDF: (P,) -> (P, dim)."""
        try:
            levels = np.asarray(probabilities, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"probabilities must be numbers, not {probabilities!r}") from error
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise InputError(f"probabilities must lie strictly between 0 and 1, found {probabilities!r}")
        self._require_separable("a quantile")
        return separable.quantile(self._state, self._coordinates, levels.ravel()).reshape(*levels.shape, self.dim)

    def save(self, path: FilePath) -> None:
        """Write the density to `path`, atomically. The file holds arrays and JSON, and no code."""
        save_parts(path, (self._state, self._coordinates, self._variables, self._report))

    def __repr__(self) -> str:
        verdict = "reliable" if self._report.reliable else "NOT reliable"
        return f"<Density on {self._variables}: {len(self._state.circuit.tensors)} tensors, {verdict}>"

    def _log_prob(self, x: torch.Tensor) -> torch.Tensor:
        differentiable = x.requires_grad and torch.is_grad_enabled()
        pieces = []
        for rows in chunks(len(x), self.dim):
            inside, z, log_det = self._to_wires(x[rows])
            if differentiable:
                log_q = contracted_log_density(self._state, z)
            else:
                log_q = as_tensor(log_density(self._state, z.detach().numpy()))
            pieces.append(x.new_full(inside.shape, -np.inf).index_put((inside,), log_q + log_det))
        return torch.cat(pieces)

    def _score(self, x: torch.Tensor) -> torch.Tensor:
        def linearised(points: torch.Tensor) -> torch.Tensor:
            """A function with the gradient of log q, in which autograd need only cross the coordinates."""
            z, log_det = self._coordinates.forward(points)
            return (z * as_tensor(log_density_and_score(self._state, z.detach().numpy())[1])).sum(-1) + log_det

        function = self._log_prob if x.requires_grad and torch.is_grad_enabled() else linearised
        pieces = []
        for rows in chunks(len(x), self.dim):
            inside = self._to_wires(x[rows].detach())[0]
            score = autograd_score(function, x[rows][inside])
            pieces.append(torch.full_like(x[rows], np.nan).index_put((inside,), score))
        return torch.cat(pieces)

    def _to_wires(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return which points have any density, and z and log |dz/dx| for those."""
        inside = self._coordinates.contains(x).all(-1)
        z, log_det = self._coordinates.forward(x if inside.all() else x[inside])
        if not (near := z.abs().amax(-1) < _FARTHEST).all():
            return inside.index_put((inside,), near), z[near], log_det[near]
        return inside, z, log_det

    def _evidence(self, values: Mapping[Key, float]) -> tuple[list[int], np.ndarray]:
        if not isinstance(values, Mapping):
            raise InputError(f"condition takes a dict such as {{0: 0.5}}, not {values!r}")
        fixed = self._variables.indices(list(values))
        point = np.zeros(self.dim)
        for d, value in zip(fixed, values.values(), strict=True):
            try:
                point[d] = float(value)
            except (TypeError, ValueError) as error:
                raise InputError(f"the value of {self.names[d]!r} must be one number, not {value!r}") from error
        allowed = self._coordinates.contains(as_tensor(point))
        for d in fixed:
            if not allowed[d]:
                raise InputError(f"cannot condition on {self.names[d]} = {point[d]}: the density is zero there")
        return fixed, point[fixed]

    def _over(self, kept: list[int], state: State, coordinates: Coordinates) -> "Density":
        return Density(state, coordinates, Variables(tuple(self._variables.names[d] for d in kept)), self._report)

    def _whitening(self, query: str) -> Whitening | None:
        match self._coordinates.maps:
            case (Whitening() as whitening,):
                return whitening
        self._require_separable(query)
        return None

    def _require_separable(self, query: str) -> None:
        if not self._coordinates.separable:
            raise UnsupportedError(
                f'{query} is not available after standardize="full", which mixes the variables; '
                'use draws from sample(), or fit with standardize="diagonal"'
            )


def load(path: FilePath) -> Density:
    """Open a density that `Density.save` wrote. No code is run, and the target is not needed."""
    return Density(*load_parts(path))
