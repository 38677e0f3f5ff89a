"""Answers that carry their error, and are otherwise a plain float and a plain array."""

from typing import Any

import numpy as np

BATCHES = 16
"""Into which Sobol points are cut for an error. Each is an aligned block of a scrambling, and so is even itself."""


class UncertainFloat(float):
    """A float with its standard `error`. Arithmetic gives plain floats."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> "UncertainFloat":
        made = super().__new__(cls, value)
        made.error = float(error)
        return made


class UncertainArray(np.ndarray):
    """An array with the standard `error` of each entry. Whatever is made from it has none."""

    error: np.ndarray

    def __new__(cls, values: np.ndarray, error: np.ndarray | float = 0.0) -> "UncertainArray":
        made = np.array(values, dtype=float).view(cls)
        made.error = np.broadcast_to(error, made.shape).astype(float)
        return made

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not hasattr(self, "error"):  # a view, such as the transpose
            return np.asarray(self).__reduce_ex__(protocol)
        return UncertainArray, (np.asarray(self), self.error)

    def __deepcopy__(self, memo: Any) -> Any:
        return UncertainArray(self, self.error) if hasattr(self, "error") else np.array(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def batch_error(estimates: np.ndarray) -> np.ndarray:
    """Return the standard error by batch means, from an estimate for each batch along the first axis.

    Sobol batches fill each other's gaps, so for them it is on the high side.
    """
    return estimates.std(0, ddof=1) / np.sqrt(len(estimates))
