"""Randomised quasi-Monte Carlo draws: scrambled Sobol points, through each wire's inverse CDF and then the maps.

Each is an exact draw, and together they are far more even than independent ones. They come as two independent
scramblings, whose difference shows the error. Many wires go in groups, each with its points in a random order, which
is Latin supercube sampling.

Reference: Owen (1998), "Latin supercube sampling for very high-dimensional simulations", ACM TOMACS 8.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.sampling import draw_at, uniforms_in_a_draw
from qtnvi.density.state import State
from qtnvi.resources import chunks, require_memory


class Settings(NamedTuple):
    most_draws: int = 2**16  # in each scrambling; for a few variables a mean is then within about 1e-4 sd
    fewest_draws: int = 2**12  # a mean is then within about 0.011 sd, even with no gain from their evenness
    crowded: int = 16  # times the numbers allowed, past which it has as few as one group's points, and twice that error
    points_a_wire: int = 2**10  # of a group; with fewer, some of its wires' Sobol points nearly repeat each other
    bits: int = 30  # of a Sobol point, which is moved to the middle of its cell so that it is never 0


SETTINGS = Settings()


def draws_within(numbers: int, dim: int) -> int:
    """Return how many draws a scrambling has, if it may hold about so many numbers. It is a power of two."""
    fewest = np.clip(SETTINGS.crowded * numbers // dim, SETTINGS.points_a_wire, SETTINGS.fewest_draws)
    most = int(np.clip(numbers // dim, fewest, SETTINGS.most_draws))
    return 1 << (most.bit_length() - 1)


def sobol_draws(state: State, coordinates: Coordinates, count: int) -> np.ndarray:
    """Return draws on the user's side of `coordinates`, the same at every call: (2, count, D)."""
    dim, rng = state.dim, np.random.default_rng(0)
    require_memory(24 * count * dim, f"summarising {dim} mixed variables", "use a few draws from sample()")
    draws, width = np.empty((2, count, dim)), uniforms_in_a_draw(state) if isinstance(state, Hybrid) else dim
    for points in draws:
        points[:] = draw_at(state, sobol_points(count, width, rng), rng)
        for rows in chunks(count, dim):
            points[rows] = coordinates.to_user(points[rows])
    return draws


def sobol_points(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Return one scrambling of the unit cube: (count, dim)."""
    from scipy.stats import qmc  # slow to load

    points = np.empty((count, dim))
    groups = list(chunks(dim, SETTINGS.points_a_wire, count))
    if len(groups) == dim > 1:  # groups of one wire make a Latin hypercube, which needs no engine for each
        strata = rng.permuted(np.tile(np.arange(count), (dim - 1, 1)), axis=1)
        points[:, 1:], groups = ((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / count).T, groups[:1]
    for group in groups:
        cells = qmc.Sobol(group.stop - group.start, bits=SETTINGS.bits, seed=rng).random(count)
        points[:, group] = (rng.permutation(cells) if group.start else cells) + 0.5 ** (SETTINGS.bits + 1)
    return points
