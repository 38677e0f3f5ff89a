"""A target made from another library's model, which remembers the model's own parameters."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from qtnvi.errors import InputError, known_options
from qtnvi.interop.rows import Rows
from qtnvi.kinds import Kind, Periodic
from qtnvi.targets.factors import Terms
from qtnvi.targets.target import Target

Named = dict[str, np.ndarray]


class Observations(Protocol):
    """A model's data. Each gives an array for every observed variable. `x` is unconstrained points, (n, dim)."""

    def data(self, x: np.ndarray) -> Named: ...
    def log_likelihood(self, x: np.ndarray) -> Named: ...
    def predictive(self, x: np.ndarray, rng: np.random.Generator) -> Named: ...


@dataclass(frozen=True)
class Parameters:
    """How to get from unconstrained points back to what the model's author named."""

    constrain: Callable[[np.ndarray], dict[str, np.ndarray]]
    """From (n, dim) to an array (n, *shape) for each parameter, in the model's order."""
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The names of a parameter's axes, where the model gives them."""
    coords: Mapping[str, Any] = field(default_factory=dict)
    """The labels along each named axis."""
    observations: Observations | None = None
    """The model's data, where its library knows which they are."""
    angles: Mapping[str, Periodic] = field(default_factory=dict)
    """The parameters that are circular."""


class ModelTarget(Target):
    """A model's posterior, in its library's unconstrained coordinates. Other keywords are those of `Target`.

    `both` gives log p and the score from one pass: (n, dim) -> (n,), (n, dim).
    """

    _FIRST_INDEX = 0
    _shares_names = True

    def __init__(
        self,
        parameters: Parameters,
        both: Rows | None = None,
        kinds: Sequence[Kind] = (),
        start: np.ndarray | None = None,
        terms: Terms | None = None,
        **keywords: Any,
    ) -> None:
        if both is not None:
            keywords["score"] = partial(_score, both)
        super().__init__(**keywords)
        self._both = both
        self._parameters, self._variables = parameters, self._variables.with_kinds(kinds)
        self._start, self._terms = start, terms

    @known_options
    def constrain(self, x: Any) -> dict[str, np.ndarray]:
        """Return the model's named, constrained parameters at unconstrained points: (n, dim) -> (n, *shape) each.

        Args:
            x: Points in the target's coordinates, such as a fit's draws.
        """
        ordered = self._variables.ordered(x)
        with self._variables._as_numbers():
            points = np.asarray(ordered, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise InputError(f"points must have shape (n, {self.dim}), found {points.shape}")
        return self._parameters.constrain(points)

    def _real_values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the constrained values, with a complex one as two, under the names that Stan's have."""
        found = {}
        for name, array in self.constrain(x).items():
            if np.iscomplexobj(array):
                found[f"{name}.real"], found[f"{name}.imag"] = array.real, array.imag
            else:
                found[name] = array
        return found

    def _entries(self, x: np.ndarray) -> np.ndarray:
        """Return the constrained values side by side, each flattened by rows: (n, dim) -> (n, entries)."""
        arrays = self._real_values(x).values()
        return np.hstack([array.reshape(len(x), math.prod(array.shape[1:])) for array in arrays], dtype=float)

    def _entry_labels(self, point: np.ndarray) -> list[str]:
        """Name those columns, by the model's coords where it has them. Any one point shows the shapes."""
        with warnings.catch_warnings(action="ignore"):  # of the values at this point, which nobody sees
            shapes = {name: array.shape[1:] for name, array in self._real_values(point[None]).items()}
        labels = []
        for name, shape in shapes.items():
            dims = [*self._parameters.dims.get(name, ()), *[""] * len(shape)]
            axes = [self._axis_labels(axis, size) for axis, size in zip(dims, shape, strict=False)]
            labels += [f"{name}[{','.join(entry)}]" if shape else name for entry in itertools.product(*axes)]
        return labels

    def _values_at(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self._entry_labels(point), self._entries(point[None])[0].tolist(), strict=True))

    def _entry_kind(self, label: str) -> Kind:
        """Whole numbers show in their draws, so only an angle needs telling."""
        return self._parameters.angles.get(label.partition("[")[0]) or self._parameters.angles.get(label)

    def _axis_labels(self, axis: str, size: int) -> list[str]:
        """Coords that do not tell the entries apart give way to numbers."""
        coords = self._parameters.coords.get(axis, ())
        labels = [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in coords]
        return labels if len(labels) == len(set(labels)) == size else [str(n + self._FIRST_INDEX) for n in range(size)]


def _score(both: Rows, x: np.ndarray) -> np.ndarray:
    return both(x)[1]
