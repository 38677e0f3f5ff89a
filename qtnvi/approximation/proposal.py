"""Points that cover a state and the region around it, where it may be missing mass."""

import math

import numpy as np
from scipy.special import logsumexp

from qtnvi.density.evaluate import log_density
from qtnvi.density.sampling import draw
from qtnvi.density.state import State


def wide_draws(state: State, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return draws (count, D) from a defensive mixture (Hesterberg, 1995), and its log density at them.

    Two fifths come from the state, two from the state dilated, and one from a Student-t, which
    has no zeros. The widening shrinks with the dimension, so that the components overlap.
    """
    dim, fifth = state.dim, count // 5
    z = draw(state, count - fifth, rng)
    centre, sd, dilation = np.median(z, axis=0), z.std(0), 1 + 0.8 / math.sqrt(dim)
    z[: 2 * fifth] = centre + dilation * (z[: 2 * fifth] - centre)
    z = np.concatenate([z, centre + sd * student_draws(fifth, dim, rng)])
    components = [
        log_density(state, z),
        log_density(state, centre + (z - centre) / dilation) - dim * math.log(dilation),
        student_log_density((z - centre) / sd) - np.log(sd).sum(),
    ]
    shares = np.array([count - 3 * fifth, 2 * fifth, fifth]) / count
    return z, logsumexp(components, axis=0, b=shares[:, None])


def student_draws(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws from a standard Student-t, with enough degrees of freedom to overlap a Gaussian's bulk."""
    return rng.standard_normal((count, dim)) * np.sqrt(_freedom(dim) / rng.chisquare(_freedom(dim), (count, 1)))


def student_log_density(z: np.ndarray) -> np.ndarray:
    """Return the log density of `student_draws`."""
    dim, freedom = z.shape[1], _freedom(z.shape[1])
    constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)
    return constant - (freedom + dim) / 2 * np.log1p((z**2).sum(-1) / freedom)


def _freedom(dim: int) -> int:
    return 3 + dim // 2
