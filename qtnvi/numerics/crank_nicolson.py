"""Moves with no score: t-preconditioned Crank-Nicolson (Cotter et al., 2013; Grumitt, Karamanis and Seljak, 2024).

With z standardised, and nu degrees of freedom,

    z' = sqrt(1 - s^2) z + s sqrt(g) noise,      g = (nu + |z|^2) / chi^2(nu + D),

which is reversible for a standard Student-t. At s = 1 it is an independence sampler, and for a small s a random walk,
which takes about 3 D evaluations for an effective draw. A Hamiltonian trajectory on central differences takes 2 D for
each of its steps, so it is never the cheaper.
"""

import math
from typing import NamedTuple

import numpy as np

from qtnvi.numerics.nuts import Asking, Outcome, Position


class Settings(NamedTuple):
    acceptance: float = 0.25  # near the best for a random walk
    freedom: float = 5.0  # tails heavy enough that a chain far out is not stuck there


SETTINGS = Settings()


def crank_nicolson(at: Position, step: float, most: int, rng: np.random.Generator) -> Asking[Outcome]:
    """Take as many steps as would cross the density once, up to `most`."""
    dim, freedom, step, accepted = len(at.z), SETTINGS.freedom, min(step, 1.0), 0
    count = min(math.ceil(1 / (SETTINGS.acceptance * step**2)), most)
    for _ in range(count):
        radius = freedom + at.z @ at.z
        noise = math.sqrt(radius / rng.chisquare(freedom + dim)) * rng.standard_normal(dim)
        z = math.sqrt(1 - step**2) * at.z + step * noise
        log_p, score = yield z
        if -rng.exponential() < log_p - at.log_p + (freedom + dim) / 2 * math.log((freedom + z @ z) / radius):
            at, accepted = Position(z, log_p, score), accepted + 1
    shortfall = SETTINGS.acceptance - accepted / count
    return Outcome(at, shortfall if step < 1 else max(shortfall, 0.0))
