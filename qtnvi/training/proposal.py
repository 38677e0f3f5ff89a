"""Points that cover a state and the region around it, where it may be missing mass."""

import math

import numpy as np
from scipy.special import logsumexp

from qtnvi.density.evaluate import log_density
from qtnvi.density.sampling import draw
from qtnvi.density.state import State


def wide_draws(state: State, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return draws from a mixture, and its log density at them.

    Two fifths come from the state, two from the state dilated, and one from a Student-t, which
    has no zeros. The widening shrinks with the dimension, so that the components overlap.
    """
    dim, fifth, freedom = state.dim, count // 5, 4 + state.dim // 2
    z = draw(state, count - fifth, rng)
    centre, sd, dilation = np.median(z, axis=0), z.std(0), 1 + 0.8 / math.sqrt(dim)
    z[: 2 * fifth] = centre + dilation * (z[: 2 * fifth] - centre)
    heavy = rng.standard_normal((fifth, dim)) * np.sqrt(freedom / rng.chisquare(freedom, (fifth, 1)))
    z = np.concatenate([z, centre + sd * heavy])
    constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)
    components = [
        log_density(state, z),
        log_density(state, centre + (z - centre) / dilation) - dim * math.log(dilation),
        constant - np.log(sd).sum() - (freedom + dim) / 2 * np.log1p((((z - centre) / sd) ** 2).sum(-1) / freedom),
    ]
    shares = np.array([count - 3 * fifth, 2 * fifth, fifth]) / count
    return z, logsumexp(components, axis=0, b=shares[:, None])
