"""A target made from another library's model, which remembers the model's own parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qtnvi.errors import InputError, known_options
from qtnvi.interop.rows import Rows
from qtnvi.targets.target import Target


@dataclass(frozen=True)
class Parameters:
    """How to get from unconstrained points back to what the model's author named."""

    constrain: Callable[[np.ndarray], dict[str, np.ndarray]]
    """From (n, dim) to an array (n, *shape) for each parameter, in the model's order."""
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The names of a parameter's axes, where the model gives them."""
    coords: Mapping[str, Any] = field(default_factory=dict)
    """The labels along each named axis."""


class ModelTarget(Target):
    """A model's posterior, in its library's unconstrained coordinates. Other keywords are those of `Target`.

    `both` gives log p and the score from one pass: (n, dim) -> (n,), (n, dim).
    """

    def __init__(self, parameters: Parameters, both: Rows | None = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._both = both
        self._parameters = parameters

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
