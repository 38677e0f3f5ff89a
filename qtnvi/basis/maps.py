"""Smooth invertible maps from a user's variables x to the wires' coordinates z."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from qtnvi.variables import as_tensor

Mapped = tuple[torch.Tensor, torch.Tensor]
"""Points (n, D), and the log determinant (n,) of the Jacobian of the map that made them."""


@dataclass(frozen=True, eq=False)
class Map(ABC):
    """One step from the user's side to the wires' side. Its fields are arrays with an entry a variable."""

    separable: ClassVar[bool] = True
    """Whether each output is an increasing function of its own input alone."""

    @abstractmethod
    def forward(self, x: torch.Tensor) -> Mapped:
        """Map towards the wires."""

    @abstractmethod
    def inverse(self, z: torch.Tensor) -> Mapped:
        """Map towards the user."""

    def select(self, columns: Sequence[int]) -> Self:
        """Return a separable map for some of its variables."""
        return replace(self, **{f.name: getattr(self, f.name)[list(columns)] for f in fields(self)})


@dataclass(frozen=True, eq=False)
class Bounds(Map):
    """Opens an interval to the whole line: by a logarithm for one bound, and a logit for two."""

    lower: np.ndarray
    upper: np.ndarray

    def contains(self, x: torch.Tensor) -> torch.Tensor:
        """Return which entries lie strictly inside."""
        return (as_tensor(self.lower) < x) & (x < as_tensor(self.upper))

    def forward(self, x: torch.Tensor) -> Mapped:
        (has_lower, lower), (has_upper, upper), log_width = self._ends()
        above = torch.where(has_lower, x - lower, 1.0).log()
        below = torch.where(has_upper, upper - x, 1.0).log()
        return torch.where(has_lower | has_upper, above - below, x), (log_width - above - below).sum(-1)

    def inverse(self, z: torch.Tensor) -> Mapped:
        (has_lower, lower), (has_upper, upper), log_width = self._ends()
        above = torch.where(has_upper, log_width + logsigmoid(z), z) * has_lower
        below = torch.where(has_lower, log_width + logsigmoid(-z), -z) * has_upper
        from_lower = has_lower & (~has_upper | (z < 0))  # the nearer end keeps more digits
        gap = torch.where(from_lower, above, below).exp()
        x = torch.where(from_lower, lower + gap, torch.where(has_upper, upper - gap, z))
        return x, (above + below - log_width).sum(-1)

    def _ends(self) -> tuple[Mapped, Mapped, torch.Tensor]:
        lower, upper = as_tensor(self.lower), as_tensor(self.upper)
        log_width = (upper - lower).log().nan_to_num(posinf=0.0)
        return (
            (lower.isfinite(), lower.nan_to_num(neginf=0.0)),
            (upper.isfinite(), upper.nan_to_num(posinf=0.0)),
            log_width,
        )


@dataclass(frozen=True, eq=False)
class Affine(Map):
    """z = (x - location) / scale."""

    location: np.ndarray
    scale: np.ndarray

    def forward(self, x: torch.Tensor) -> Mapped:
        scale = as_tensor(self.scale)
        return (x - as_tensor(self.location)) / scale, -scale.log().sum().expand(len(x))

    def inverse(self, z: torch.Tensor) -> Mapped:
        scale = as_tensor(self.scale)
        return as_tensor(self.location) + scale * z, scale.log().sum().expand(len(z))


@dataclass(frozen=True, eq=False)
class Stretch(Map):
    """z = asinh(x / width): linear near zero, and logarithmic beyond `width`, which pulls heavy tails in."""

    width: np.ndarray

    def forward(self, x: torch.Tensor) -> Mapped:
        width = as_tensor(self.width)
        return (x / width).asinh(), -torch.hypot(x, width).log().sum(-1)

    def inverse(self, z: torch.Tensor) -> Mapped:
        width = as_tensor(self.width)
        return width * z.sinh(), (width * z.cosh()).log().sum(-1)


@dataclass(frozen=True, eq=False)
class Whitening(Map):
    """x = mean + factor z, with `factor` lower triangular: the Cholesky factor of a covariance."""

    separable: ClassVar[bool] = False
    mean: np.ndarray
    factor: np.ndarray

    def forward(self, x: torch.Tensor) -> Mapped:
        factor = as_tensor(self.factor)
        z = torch.linalg.solve_triangular(factor.T, x - as_tensor(self.mean), upper=True, left=False)
        return z, -factor.diagonal().log().sum().expand(len(x))

    def inverse(self, z: torch.Tensor) -> Mapped:
        factor = as_tensor(self.factor)
        return as_tensor(self.mean) + z @ factor.T, factor.diagonal().log().sum().expand(len(z))


@dataclass(frozen=True)
class Coordinates:
    """Maps in sequence, the user's side first. With none, the wires are the user's variables."""

    maps: tuple[Map, ...] = ()

    @property
    def separable(self) -> bool:
        """Whether each wire carries one of the user's variables."""
        return all(step.separable for step in self.maps)

    def then(self, *maps: Map) -> "Coordinates":
        """Add maps on the wires' side."""
        return Coordinates((*self.maps, *maps))

    def select(self, columns: Sequence[int]) -> "Coordinates":
        """Return separable coordinates for some of their variables."""
        return Coordinates(tuple(step.select(columns) for step in self.maps))

    def contains(self, x: torch.Tensor) -> torch.Tensor:
        """Return which of the user's entries are finite and within bounds."""
        first = self.maps[0] if self.maps else None
        return first.contains(x) if isinstance(first, Bounds) else x.isfinite()

    def forward(self, x: torch.Tensor) -> Mapped:
        """Return z(x) and log |dz/dx|."""
        total = x.new_zeros(len(x))
        for step in self.maps:
            x, log_det = step.forward(x)
            total = total + log_det
        return x, total

    def inverse(self, z: torch.Tensor) -> Mapped:
        """Return x(z) and log |dx/dz|."""
        total = z.new_zeros(len(z))
        for step in reversed(self.maps):
            z, log_det = step.inverse(z)
            total = total + log_det
        return z, total

    def to_wires(self, x: np.ndarray) -> np.ndarray:
        """Return z(x) for a NumPy batch."""
        return self.forward(as_tensor(x))[0].numpy()

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """Return x(z) for a NumPy batch."""
        return self.inverse(as_tensor(z))[0].numpy()
