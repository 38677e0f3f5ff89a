"""The map that shifts and scales each variable."""

from dataclasses import dataclass

import numpy as np
import torch

from qtnvi.coordinates.base import Map, Mapped
from qtnvi.variables import as_tensor


@dataclass(frozen=True, eq=False)
class Affine(Map):
    """z = (x - location) / scale."""

    kind = "affine"
    location: np.ndarray
    scale: np.ndarray

    @classmethod
    def identity(cls, dim: int) -> "Affine":
        return cls(np.zeros(dim), np.ones(dim))

    def forward(self, x: torch.Tensor) -> Mapped:
        scale = as_tensor(self.scale)
        return (x - as_tensor(self.location)) / scale, -scale.log().sum().expand(len(x))

    def inverse(self, z: torch.Tensor) -> Mapped:
        scale = as_tensor(self.scale)
        return as_tensor(self.location) + scale * z, scale.log().sum().expand(len(z))

    def is_invertible(self) -> bool:
        return bool(np.isfinite([self.location, np.log(self.scale)]).all())
