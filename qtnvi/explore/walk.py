"""Short walks by Hamiltonian Monte Carlo (Neal, 2011), which find mass where there is no peak to climb to."""

from typing import NamedTuple

import numpy as np

from qtnvi.explore.pool import Pool
from qtnvi.targets.view import View


class Settings(NamedTuple):
    leapfrogs: int = 6
    steps: tuple[float, float] = (0.01, 0.7)  # in sds; each trajectory draws its own, so that some suit any place
    walkers: int = 8
    windows: tuple[int, ...] = (3, 4, 6, 10)  # moves, after each of which the scales are set afresh


SETTINGS = Settings()


def warm_up(view: View, start: np.ndarray, rng: np.random.Generator) -> Pool:
    """Return the places that walkers from `start` visit in their last window.

    A variable's scale is sqrt(sd of x / sd of its score), which minimises the Fisher divergence from a standard
    normal, as nutpie's does.
    """
    points = np.tile(start, (SETTINGS.walkers, 1))
    walkers = Pool(points, *view.log_prob_and_score(points))
    scale = 1 / np.maximum(np.abs(walkers.scores[0]), 1.0)
    for moves in SETTINGS.windows:
        visited = Pool.empty(view.dim)
        for _ in range(moves):
            walkers = hmc_move(view, walkers, scale, rng)
            visited = visited.joined(walkers)
        balanced = np.sqrt(visited.points.std(0) / visited.scores.std(0))
        scale = np.where(np.isfinite(np.log(balanced)), balanced, scale / 10)  # nothing moved
    return visited


def hmc_move(view: View, walkers: Pool, scale: np.ndarray, rng: np.random.Generator) -> Pool:
    """One Metropolis-corrected trajectory for each walker. With a score alone, log p changes by its integral."""
    shortest, longest = SETTINGS.steps
    steps = scale * np.exp(rng.uniform(np.log(shortest), np.log(longest), (len(walkers), 1)))
    momentum = rng.standard_normal(walkers.points.shape)
    kinetic, z, score, work = (momentum**2).sum(-1) / 2, walkers.points, walkers.scores, np.zeros(len(walkers))
    for _ in range(SETTINGS.leapfrogs):
        momentum = momentum + steps * score / 2
        stride = np.where(np.abs(steps * momentum) < 20 * scale, steps * momentum, 0.0)  # a wild one is rejected
        z, before = z + stride, score
        log_p, score = view.log_prob_and_score(z, scale)
        momentum, work = momentum + steps * score / 2, work + (stride * (before + score)).sum(-1) / 2
    rise = log_p - walkers.log_p if view.has_log_prob else work
    accepted = (np.log(rng.random(len(z))) < rise + kinetic - (momentum**2).sum(-1) / 2) & (log_p < np.inf)
    return walkers.joined(Pool(z, log_p, score)).subset(np.arange(len(z)) + len(z) * accepted)
