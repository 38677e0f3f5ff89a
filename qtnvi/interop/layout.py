"""A model's named arrays, laid end to end as the variables of a target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qtnvi.errors import InputError, TargetError


@dataclass(frozen=True)
class Layout:
    """The unconstrained shape of each latent variable, in the model's order. Arrays are flattened by rows.

    >>> Layout({"mu": (), "w": (1, 2)}).names
    ['mu', 'w[0,0]', 'w[0,1]']
    """

    shapes: Mapping[str, tuple[int, ...]]

    def __post_init__(self) -> None:
        if not self.dim:
            raise InputError("the model has no latent variable to fit; leave one at least unobserved")

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    @property
    def names(self) -> list[str]:
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def columns(self, values: Mapping[str, Any], others: float = 0.0) -> np.ndarray:
        """Lay values of some of the variables end to end, with one number for all the others: (dim,)."""
        parts = [np.broadcast_to(values.get(name, others), shape).ravel() for name, shape in self.shapes.items()]
        return np.concatenate(parts, dtype=float)

    def split(self, point: Any) -> dict[str, Any]:
        """Cut one point (dim,), an array of any library, into the model's variables."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            parts[name] = point[start:stop].reshape(shape) if shape else point[start]
            start = stop
        return parts


def subsampling_error(name: str) -> TargetError:
    """Return the error for a plate that takes a random part of the data."""
    return TargetError(f"the plate {name!r} subsamples, which makes the log density random; remove its subsample_size")
