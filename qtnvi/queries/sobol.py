"""Randomised quasi-Monte Carlo draws: scrambled Sobol points, through each wire's inverse CDF and then the maps.

Each is an exact draw, and together they are far more even than independent ones. They come as two independent
scramblings, whose difference shows the error.

Reference: Owen (1998), "Scrambling Sobol' and Niederreiter-Xing points", Journal of Complexity 14.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Coordinates
from qtnvi.density.sampling import draw_at
from qtnvi.density.state import State
from qtnvi.resources import require_memory


class Settings(NamedTuple):
    most_draws: int = 2**16  # in each scrambling; they take about a tenth of a second for each variable
    fewest_draws: int = 2**11  # a mean is then within about 0.016 sd, even with no gain from their evenness
    numbers: int = 2**21  # in each scrambling, past which there are fewer draws
    block: int = 2**22  # numbers that are made at a time
    bits: int = 30  # of a Sobol point, which is moved to the middle of its cell so that it is never 0


SETTINGS = Settings()


def sobol_draws(state: State, coordinates: Coordinates) -> np.ndarray:
    """Return draws on the user's side of `coordinates`, the same at every call: (2, n, D)."""
    from scipy.stats import qmc  # slow to load

    dim, rng = state.dim, np.random.default_rng(0)
    count = int(np.clip(_power_of_two(SETTINGS.numbers // dim), SETTINGS.fewest_draws, SETTINGS.most_draws))
    block, even = min(_power_of_two(SETTINGS.block // dim), count), min(dim, qmc.Sobol.MAXDIM)
    require_memory(32 * count * dim, f"summarising {dim} mixed variables", "use a few draws from sample()")
    draws = np.empty((2, count, dim))
    for scrambling in draws:
        engine = qmc.Sobol(even, bits=SETTINGS.bits, seed=rng)
        for rows in scrambling.reshape(-1, block, dim):
            uniforms = np.hstack([engine.random(block) + 0.5 ** (SETTINGS.bits + 1), rng.random((block, dim - even))])
            rows[:] = coordinates.to_user(draw_at(state, uniforms, rng))
    return draws


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)
