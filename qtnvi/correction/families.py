"""Standard errors of weighted draws that are correlated within families, and independent between them.

A family is all that descends from one draw of q. With weights w that add up to 1, and W_f the weight of family f,

    var(sum w h) = sum_f e_f^2 / (1 - W_f),      e_f = sum over the family of w (h - mean).

This is the genealogical estimate of Chan and Lai (2013), with the usual correction for a mean that the same families
made. It assumes nothing of how well the moves mix: a chain that is stuck shows as a family that disagrees.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Settings(NamedTuple):
    fewest: int = 10  # effective families, under which their spread is itself noise, and each counts as one draw


SETTINGS = Settings()


def family_sums(weights: np.ndarray, families: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the weighted sum of values (n, ...) in each family: (families, ...)."""
    members = csr_array((weights, (families, np.arange(len(families)))))
    return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def effective_families(weights: np.ndarray, families: np.ndarray) -> float:
    """Return 1 / sum of the squares of the families' weights."""
    return float(1 / (np.bincount(families, weights) ** 2).sum())


def moments(
    weights: np.ndarray, families: np.ndarray | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of values (n, ...), their variance, and the mean's. None means independent draws."""
    mean = np.tensordot(weights, values, 1)
    centred = values - mean
    variance = np.tensordot(weights, centred**2, 1)
    if families is None:
        return mean, variance, np.tensordot(weights**2, centred**2, 1)
    others = np.maximum(1 - np.bincount(families, weights), 1e-12)
    error = np.tensordot(1 / others, family_sums(weights, families, centred) ** 2, 1)
    count = effective_families(weights, families)
    return mean, variance, error if count >= SETTINGS.fewest else np.maximum(error, variance / count)
