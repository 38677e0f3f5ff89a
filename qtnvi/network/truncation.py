"""The truncated singular value decomposition."""

import numpy as np

from qtnvi.network.isometry import orthonormalize

_ROUNDING = 1e-14


def truncated_svd(matrix: np.ndarray, budget: float, most: int) -> tuple[np.ndarray, float, bool]:
    """Return the right singular vectors that hold all but `budget` of the squared norm, `most` at most.

    With them come the share that they miss, and whether `most` is the reason.

    For A = U S V^T, real and (m, n), the first r columns of V, (n, r), give the best approximation of rank r,
    and miss sum_(j > r) s_j^2 / sum_j s_j^2 (the Eckart-Young theorem). They come from the eigenvectors of the
    smaller Gram matrix, A^T A or A A^T (the method of snapshots), which resolves no share below rounding.

    References:
        Eckart and Young (1936), "The approximation of one matrix by another of lower rank", Psychometrika 1.
        Sirovich (1987), "Turbulence and the dynamics of coherent structures", Quart. Appl. Math. 45.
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
