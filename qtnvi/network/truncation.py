"""The truncated singular value decomposition."""

import numpy as np

from qtnvi.network.isometry import orthonormalize

_ROUNDING = 1e-14


def truncated_svd(matrix: np.ndarray, budget: float, most: int) -> tuple[np.ndarray, float, bool]:
    """Return the right singular vectors that hold all but `budget` of the squared norm, `most` at most.

    With them come the share that they miss, and whether `most` is the reason.
    """
    # Not quimb's `array_split`. On the matrices of a fit its "svd" takes up to 8 times as long, and its "svd:eig"
    # 0.2 to 3.9 times, after 13 s of compiling on first use. A whole fit can take under a second.
    wide = matrix.shape[0] < matrix.shape[1]
    energies, vectors = np.linalg.eigh(matrix @ matrix.T if wide else matrix.T @ matrix)
    missed = np.concatenate([[0.0], np.maximum(energies, 0.0).cumsum() / energies.sum()])[::-1]
    needed = max(int((missed > max(budget, _ROUNDING)).sum()), 1)
    count = min(needed, most)
    vectors = vectors[:, : -count - 1 : -1]
    vectors = orthonormalize(matrix.T @ vectors) if wide else np.ascontiguousarray(vectors)
    return vectors, float(missed[count]), needed > most
