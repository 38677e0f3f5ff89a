"""One formula for NumPy arrays and for torch tensors, which autograd can follow.

The two libraries share most names, so a formula calls `xp = namespace(x)`. The few operations that differ are here.
"""

import sys
from typing import Any, TypeGuard, TypeVar

import numpy as np
import scipy.sparse
import scipy.special

from qtnvi.imports import torch

Array = TypeVar("Array", np.ndarray, "torch.Tensor")


def is_tensor(x: Any) -> TypeGuard["torch.Tensor"]:
    """Return whether `x` is a torch tensor, without importing torch."""
    return not isinstance(x, np.ndarray) and "torch" in sys.modules and isinstance(x, torch.Tensor)


def as_tensor(array: Any) -> "torch.Tensor":
    """View an array as a torch tensor, copying only what torch cannot share."""
    if isinstance(array, torch.Tensor):
        return array
    array = np.asarray(array)
    shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
    return torch.from_numpy(array if shareable else array.copy())


def to_numpy(x: Array) -> np.ndarray:
    """Return the numbers of either kind, out of autograd's sight."""
    return x if isinstance(x, np.ndarray) else x.detach().numpy()


def namespace(x: Array) -> Any:
    """Return the library of `x`."""
    return np if isinstance(x, np.ndarray) else torch


def like(x: Array, constant: Any) -> Array:
    """Return a NumPy array or a number as the same kind as `x`."""
    return np.asarray(constant) if isinstance(x, np.ndarray) else as_tensor(constant)


def for_each_row(x: Array, constant: float) -> Array:
    """Return a number once for each row of `x`: (n,)."""
    return like(x, np.full(len(x), constant))


def sigmoid(x: Array) -> Array:
    """Return 1 / (1 + exp(-x))."""
    return scipy.special.expit(x) if isinstance(x, np.ndarray) else x.sigmoid()


def log_sigmoid(x: Array) -> Array:
    """Return -log(1 + exp(-x)), which does not overflow."""
    if isinstance(x, np.ndarray):
        return np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))
    return torch.nn.functional.logsigmoid(x)


def take_rows(x: Array, rows: np.ndarray) -> Array:
    """Return x[rows]. torch's gradient of that spelling is several times slower."""
    return x[rows] if isinstance(x, np.ndarray) else x.index_select(0, torch.from_numpy(rows))


def split_rows(x: Array, counts: list[int]) -> list[Array]:
    """Return runs of so many rows. With slices, torch's gradient of each would be as large as `x`."""
    return np.split(x, np.cumsum(counts[:-1], dtype=int)) if isinstance(x, np.ndarray) else list(x.split(counts))


def columns_of(x: Array) -> list[Array]:
    """Return each column of a batch, for the same reason: (n, D) -> D of (n,)."""
    return list(x.T) if isinstance(x, np.ndarray) else list(x.unbind(-1))


def add_rows(x: Array, rows: np.ndarray, terms: Array) -> Array:
    """Return x (N, n) with each row of `terms` (E, n) added to the row that `rows` (E,) names, which may repeat."""
    if not isinstance(x, np.ndarray):
        return x.index_add(0, torch.from_numpy(rows), terms)
    scatter = scipy.sparse.csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(x), len(rows)))
    return x + scatter @ terms
