"""The map that opens a variable's bounds."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from qtnvi.coordinates.base import Map, Mapped
from qtnvi.variables import as_tensor


@dataclass(frozen=True, eq=False)
class Bounds(Map):
    """Opens an interval to the whole line: by a logarithm for one bound, and a logit for two."""

    kind = "bounds"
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
