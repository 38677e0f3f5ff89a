"""The place among the maps where branches part."""

from dataclasses import dataclass

import numpy as np

from qtnvi.arrays import Array, for_each_row
from qtnvi.coordinates.base import Map, Mapped


@dataclass(frozen=True, eq=False)
class Switch(Map):
    """The gate that an ancilla controls. It is the last map of any `Branches`, and tells that they mix the variables.

    What it does depends on the branch, and so is kept with each. The branches' common wires pass it unchanged.
    """

    kind = "switch"
    separable = False

    def forward(self, x: Array) -> Mapped[Array]:
        return x, for_each_row(x, 0.0)

    def inverse(self, z: Array) -> Mapped[Array]:
        return z, for_each_row(z, 0.0)

    def push_score(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        return score

    def is_invertible(self) -> bool:
        return True
