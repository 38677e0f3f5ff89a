"""When Markov chains under the target start, and how long they run. A fit and a correction both go by this."""

from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Affine, Coordinates, Switch, Whitening
from qtnvi.density.evaluate import FARTHEST, log_density
from qtnvi.density.report import FAILED
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.numerics.chains import SETTINGS as CHAINS
from qtnvi.numerics.chains import Chains
from qtnvi.numerics.pool import Pool
from qtnvi.targets.view import View


class Settings(NamedTuple):
    starts: int = 32  # which give the first metric; the chains start at the first few
    goal: int = 550  # effective draws of the worst variable
    shortest: int = 200  # transitions of each; an effective size from fewer is often too high by luck
    least: int = 400  # with which the draws may stand for the target
    longest: tuple[int, int] = (1000, 250_000)  # transitions of each and evaluations in all: what 4 x 2000 of NUTS take
    hopeless: tuple[float, float] = (0.3, 0.25)  # after this share of that, chains so far short of their pace end
    apart: tuple[int, float] = (15_000, 1.4)  # so do those with this R-hat, after so many evaluations times sqrt(D)
    runaway: float = 1e7  # and those that have spread so many times as wide as their starts, as if p were improper


SETTINGS = Settings()


class Guide(NamedTuple):
    """A fit as a source of jumps. `maps` lead from the chains' own coordinates to its wires."""

    state: State
    maps: Coordinates

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.maps.to_user(draw(self.state, count, rng))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        z, log_det = self.maps.forward(x)
        return log_density(self.state, np.nan_to_num(z).clip(-FARTHEST, FARTHEST)) + np.fmax(log_det, -np.inf)

    @property
    def frames(self) -> list[Coordinates]:
        """Its maps, unless the chains' own metric does all that those do."""
        return [] if all(isinstance(step, Affine | Whitening | Switch) for step in self.maps.maps) else [self.maps]


def start_chains(
    view: View, points: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator, count: int = CHAINS.chains
) -> Chains | None:
    """Start at distinct points that are drawn by their weights (Gumbel top-k). None if the target has no such."""
    rows = np.argsort(-np.nan_to_num(log_weights, nan=-np.inf) - rng.gumbel(size=len(points)))
    x = points[rows[log_weights[rows] > -np.inf][: max(SETTINGS.starts, count)]]
    with np.errstate(all="ignore"):
        pool = Pool(x, *view.log_prob_and_score(x)) if view.has_cheap_score else Pool(x, view.log_prob(x), 0 * x)
    return Chains.from_starts(pool.subset(pool.usable), count) if pool.usable.any() else None


def goes_on(chains: Chains) -> bool:
    """Return whether a fit's chains are to be lengthened: they cannot yet stand for the target, and may come to."""
    used = min(chains.length / SETTINGS.longest[0], chains.evaluations / SETTINGS.longest[1])
    if used >= 1 or (chains.length >= SETTINGS.shortest and chains.ess >= SETTINGS.goal and chains.have_converged):
        return False
    spent, r_hat = SETTINGS.apart
    with np.errstate(all="ignore"):
        spreads = chains.now.points.std(0) / chains.states[0].points.std(0)
    is_apart = chains.evaluations > spent * len(spreads) ** 0.5 and not chains.convergence.r_hat < r_hat
    if is_apart or np.nanmax(spreads, where=spreads < np.inf, initial=0.0) > SETTINGS.runaway:
        return False
    return used < SETTINGS.hopeless[0] or chains.ess > SETTINGS.hopeless[1] * used * SETTINGS.least


def stand_for_target(chains: Chains) -> bool:
    return chains.ess >= SETTINGS.least and chains.have_converged


def describe(chains: Chains) -> str:
    """Return for a report whether they stand for the target."""
    if stand_for_target(chains):
        return f"in q.corrected; {chains}"
    return f"{'none, since the chains were cut short' if goes_on(chains) else FAILED}; {chains}"
