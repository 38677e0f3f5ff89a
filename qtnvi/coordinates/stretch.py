"""The map that pulls heavy tails in."""

from dataclasses import dataclass

import numpy as np
import torch

from qtnvi.coordinates.base import Map, Mapped
from qtnvi.variables import as_tensor


@dataclass(frozen=True, eq=False)
class Stretch(Map):
    """z = asinh(x / width): linear near zero, and logarithmic beyond `width`, which pulls heavy tails in."""

    kind = "stretch"
    width: np.ndarray

    def forward(self, x: torch.Tensor) -> Mapped:
        width = as_tensor(self.width)
        return (x / width).asinh(), -torch.hypot(x, width).log().sum(-1)

    def inverse(self, z: torch.Tensor) -> Mapped:
        width = as_tensor(self.width)
        return width * z.sinh(), (width * z.cosh()).log().sum(-1)

    def is_invertible(self) -> bool:
        return bool(np.isfinite(np.log(self.width)).all())
