"""A check for mass that draws from q never reach, such as the neck of a funnel.

Draws from q are moved by Hamiltonian Monte Carlo under p. If q is p they stay as they were. If p has
mass next to q's edge they leak into it, where log p - log q is large. That mean rises towards
KL(p || q), and since the walk is short it errs low.
"""

import numpy as np

from qtnvi.density.evaluate import log_density
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.targets.view import View

_WALKERS, _MOVES, _LEAPFROGS = 1000, 40, 6
_BUDGET = 2**24
"""Numbers that the walk may give to the target."""


def drifted_kl(view: View, state: State, log_evidence: float, rng: np.random.Generator) -> float:
    """Return the mean of log p - log q over walkers that start as draws from q."""
    cost = _MOVES * _LEAPFROGS * view.dim * (1 if view.has_cheap_score else 2 * view.dim)
    if (count := min(_WALKERS, _BUDGET // cost)) < 50:
        return 0.0
    z = draw(state, count, rng)
    with np.errstate(all="ignore"):
        log_p, score, sd = view.log_prob(z), view.score(z), z.std(0)
        gaps = []
        for move in range(_MOVES):
            z, log_p, score = _move(view, z, log_p, score, sd, rng)
            if move >= _MOVES // 2 and move % 4 == 3:
                gaps.append(log_p - log_evidence - log_density(state, z))
        # d + exp(-d) - 1 has the mean of d under p, with less noise. Walkers stuck where p is tiny are not charged.
        d = np.nan_to_num(np.array(gaps), nan=0.0).clip(-1.0, 100.0)
    return float((d + np.expm1(-d)).mean())


def _move(
    view: View, z: np.ndarray, log_p: np.ndarray, score: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One Metropolis-corrected trajectory for each walker. Step sizes vary widely, so that some suit any place."""
    steps = sd * np.exp(rng.uniform(np.log(0.01), np.log(0.7), (len(z), 1)))
    momentum = rng.standard_normal(z.shape)
    energy, moved, pull = (momentum**2).sum(-1) / 2 - log_p, z, score
    for _ in range(_LEAPFROGS):
        momentum = momentum + steps * pull / 2
        moved = np.where(np.abs(steps * momentum) < 20 * sd, moved + steps * momentum, moved)  # a wild one is rejected
        pull = view.score(moved)
        momentum = momentum + steps * pull / 2
    reached = view.log_prob(moved)
    accepted = (np.log(rng.random(len(z))) < energy + reached - (momentum**2).sum(-1) / 2) & (reached < np.inf)
    return (
        np.where(accepted[:, None], moved, z),
        np.where(accepted, reached, log_p),
        np.where(accepted[:, None], pull, score),
    )
