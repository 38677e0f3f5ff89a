"""How far a density is from the one that made some draws, judged on draws that its fit never saw.

Each estimate is blind to something, and so errs low. The largest is taken.

Reference: Wang, Kulkarni and Verdú (2009), "Divergence estimation for multidimensional densities via k-nearest-neighbor
distances", IEEE Transactions on Information Theory 55.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, xlogy

from qtnvi.correction.sampler import Guide
from qtnvi.resources import chunks


class Settings(NamedTuple):
    neighbours: int = 8
    most_draws: tuple[int, int] = (2000, 8000)  # of those held back, and of the others
    bins: int = 20
    sides: int = 6  # of the table of a pair
    most_paired: int = 200  # variables
    spread: tuple[float, float] = (0.15, 3.0)  # by which an sd may be off: a share, and so many over sqrt(n) more
    widest_gap: float = 30.0  # nats that one draw counts for


SETTINGS = Settings()


def kl_on_held_back(
    q: Guide, seen: np.ndarray, held: np.ndarray, log_p: np.ndarray | None, rng: np.random.Generator
) -> float:
    """Return KL(p || q), given the draws that q was fitted to, others, and any log p at those up to a constant."""
    seen = rng.permutation(seen)[: SETTINGS.most_draws[1]]
    own = q.draw(len(seen), rng)
    at_own = q.log_density(own)
    at_seen, at_held = (np.maximum(q.log_density(x), at_own.min() - SETTINGS.widest_gap) for x in (seen, held))
    overfit = (at_seen.mean() - at_held.mean()) / 2  # a fit gains as much on its own draws as it loses on others
    noise = at_held.std() / math.sqrt(len(held))
    found = [
        0.0,
        _by_neighbours(seen, own, held[: SETTINGS.most_draws[0]]),
        _by_values(at_own, at_held),
        overfit - noise,
    ]
    whole = np.vstack([seen, held])
    found += [_by_pairs(own, whole), *(_by_values(a, b) for a, b in zip(own.T, whole.T, strict=True))]
    if log_p is not None:
        gaps = log_p - at_held
        gaps = (gaps - np.median(gaps)).clip(-SETTINGS.widest_gap, SETTINGS.widest_gap)
        found.append(gaps.mean() + logsumexp(-gaps, b=1 / len(gaps)))
    return float(max(found))


def _by_neighbours(of_p: np.ndarray, of_q: np.ndarray, held: np.ndarray) -> float:
    """A density at a point goes as the distance to its k-th neighbour to the power -D. This sees little past D = 10."""
    centre, k, total = of_p.mean(0), SETTINGS.neighbours, 0.0
    _, sizes, axes = np.linalg.svd((of_p - centre) / of_p.std(0), full_matrices=False)
    of_p, of_q, held = ((x - centre) / of_p.std(0) @ axes.T / sizes.clip(1e-12) for x in (of_p, of_q, held))
    for rows in chunks(len(held), len(of_p)):
        near, far = (np.partition(cdist(held[rows], x), k, axis=1)[:, k].clip(1e-300) for x in (of_p, of_q))
        total += np.log(far / near).sum()
    return float(held.shape[1] * total / len(held))


def _by_values(of_q: np.ndarray, of_p: np.ndarray) -> float:
    """Return the KL between two histograms, less its noise. That of log q shows a funnel in any dimension."""
    edges = np.quantile(of_q, np.arange(1, SETTINGS.bins) / SETTINGS.bins)
    shares = np.bincount(np.searchsorted(edges, of_p), minlength=SETTINGS.bins) / len(of_p)
    return float(xlogy(shares, SETTINGS.bins * shares).sum() - (SETTINGS.bins - 1) / (2 * len(of_p)))


def _by_pairs(of_q: np.ndarray, of_p: np.ndarray) -> float:
    """Return the largest KL between the tables of two variables, less its noise. So few cells cannot be overfitted."""
    sides, dim = SETTINGS.sides, min(of_p.shape[1], SETTINGS.most_paired)
    edges, tables = np.quantile(of_p[:, :dim], np.arange(1, sides) / sides, axis=0), []
    for x in of_p, of_q:
        cells = (
            ((x[:, None, :dim] > edges).sum(1)[..., None] == np.arange(sides)).reshape(len(x), -1).astype(np.float32)
        )
        tables.append((cells.T @ cells + 0.5).reshape(dim, sides, dim, sides) / (len(x) + sides**2 / 2))
    return float((tables[0] * np.log(tables[0] / tables[1])).sum((1, 3)).max() - 2 * sides**2 / len(of_q))


def wrong_spreads(of_q: np.ndarray, of_p: np.ndarray) -> np.ndarray:
    """Return by how many sds each variable's sd is off, or 0 if noise would explain it. Strays count as nearer."""
    low, high = np.quantile(of_p, [0.002, 0.998], axis=0)
    own, theirs = (x.clip(2 * low - high, 2 * high - low).std(0) for x in (of_q, of_p))
    errors = np.abs(own / theirs - 1)
    return np.where(errors > SETTINGS.spread[0] + SETTINGS.spread[1] / math.sqrt(len(of_p)), errors, 0.0)
