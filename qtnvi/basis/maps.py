"""Smooth invertible maps from a user's variables x to the wires' coordinates z."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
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

    @abstractmethod
    def is_invertible(self) -> bool:
        """Return whether the fields, which may come from a file, make a map at all."""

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

    def is_invertible(self) -> bool:
        return bool((self.lower < self.upper).all())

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

    def is_invertible(self) -> bool:
        return bool(np.isfinite([self.location, np.log(self.scale)]).all())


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

    def is_invertible(self) -> bool:
        return bool(np.isfinite(np.log(self.width)).all())


@dataclass(frozen=True, eq=False)
class Whitening(Map):
    """x = mean + factor z, where `factor` is a square root of a covariance."""

    separable: ClassVar[bool] = False
    mean: np.ndarray
    factor: np.ndarray

    def forward(self, x: torch.Tensor) -> Mapped:
        return (x - as_tensor(self.mean)) @ self._inverse.T, -self._log_det.expand(len(x))

    def inverse(self, z: torch.Tensor) -> Mapped:
        return as_tensor(self.mean) + z @ as_tensor(self.factor).T, self._log_det.expand(len(z))

    def is_invertible(self) -> bool:
        if not (np.isfinite(self.mean).all() and np.isfinite(self.factor).all() and self._log_det.isfinite()):
            return False
        return bool(self._inverse.isfinite().all())

    @cached_property
    def _inverse(self) -> torch.Tensor:
        lengths = np.linalg.norm(self.factor, axis=1)  # scales may differ by many orders, so they are taken out first
        return as_tensor(np.linalg.inv(self.factor / lengths[:, None]) / lengths)

    @cached_property
    def _log_det(self) -> torch.Tensor:
        return torch.tensor(np.linalg.slogdet(self.factor)[1], dtype=torch.float64)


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

    def after(self, start: "Coordinates") -> "Coordinates":
        """Return the maps that were added to `start` to make these."""
        return Coordinates(self.maps[len(start.maps) :])

    def select(self, columns: Sequence[int]) -> "Coordinates":
        """Return separable coordinates for some of their variables."""
        return Coordinates(tuple(step.select(columns) for step in self.maps))

    def contains(self, x: torch.Tensor) -> torch.Tensor:
        """Return which of the user's entries are finite and within bounds."""
        first = self.maps[0] if self.maps else None
        return first.contains(x) if isinstance(first, Bounds) else x.isfinite()

    def rounded_inwards(self, x: np.ndarray) -> np.ndarray:
        """Move entries that have rounded on to a bound, where there is no density, to the next number inside."""
        if not (self.maps and isinstance(bounds := self.maps[0], Bounds)):
            return x
        for end, other in ((bounds.lower, bounds.upper), (bounds.upper, bounds.lower)):
            x = np.where((x == end) & np.isfinite(end), np.nextafter(end, other), x)
        return x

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

    def pull_back(self, x: np.ndarray, score: Callable[[np.ndarray], np.ndarray], jacobian: bool = True) -> np.ndarray:
        """Return the score at x of the density whose score on the wires is `score(z)`.

        Without `jacobian` it is the plain chain rule, as for a difference of two scores.
        """
        with torch.inference_mode(False), torch.enable_grad():
            points = torch.tensor(x, requires_grad=True)
            z, log_det = self.forward(points)
            total = (z * as_tensor(score(z.detach().numpy()))).sum() + jacobian * log_det.sum()
            return torch.autograd.grad(total, points)[0].numpy()

    def to_wires(self, x: np.ndarray) -> np.ndarray:
        """Return z(x) for a NumPy batch."""
        return self.forward(as_tensor(x))[0].numpy()

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """Return x(z) for a NumPy batch."""
        return self.inverse(as_tensor(z))[0].numpy()
