"""A few combinations of a larger basis, chosen for one variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qtnvi.basis.base import Basis
from qtnvi.imports import torch
from qtnvi.variables import as_tensor


@dataclass(frozen=True, eq=False)
class Narrowed(Basis):
    """The functions sum_k phi_k(z) N[k, j], for a real isometry N. They are orthonormal as phi is."""

    base: Basis
    combinations: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.combinations.shape[1])

    def __repr__(self) -> str:
        return f"{self.base!r} narrowed to {self.size}"

    @property
    def interval(self) -> tuple[float, float]:
        return self.base.interval

    @property
    def reach(self) -> tuple[float, float]:
        return self.base.reach

    def values(self, z: torch.Tensor) -> torch.Tensor:
        return self.base.values(z) @ as_tensor(self.combinations)

    def scaled_values(self, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        values, log_scale = self.base.scaled_values(z)
        return values @ as_tensor(self.combinations), log_scale

    def scaled_tables(self, z: np.ndarray, derivatives: bool) -> tuple[list[np.ndarray], np.ndarray]:
        tables, log_scale = self.base.scaled_tables(z, derivatives)
        return [(self.combinations.T @ table.T).T for table in tables], log_scale  # a sweep wants the points last

    def quadrature(self, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        return self.base.quadrature(fineness)
