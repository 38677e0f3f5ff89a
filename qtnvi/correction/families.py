"""Standard errors of weighted draws that are correlated within families, and independent between them.

A family is a stretch of a chain. With weights w that add up to 1, and W_f the weight of family f,

    var(sum w h) = sum_f e_f^2 / (1 - W_f),      e_f = sum over the family of w (h - mean).

That is the method of batch means. A chain that is stuck shows as families that disagree.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Settings(NamedTuple):
    fewest: int = 10  # effective families, under which their spread is itself noise, and each counts as one draw
    batches: int = 40  # into which chains are cut, at least


SETTINGS = Settings()


def batches_of(count: int, chains: int) -> np.ndarray:
    """Return the families of draws that come a chain after a chain."""
    return np.arange(count) * min(chains * -(-SETTINGS.batches // chains), count) // count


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
