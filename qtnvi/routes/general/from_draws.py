"""The branches of draws from p that are all there is: no more can be asked, and log p and the score may be unknown.

They grow for as long as that makes other draws more likely, which were kept out of their fit.
"""

from typing import NamedTuple

import numpy as np

from qtnvi.coordinates import Affine, Whitening
from qtnvi.numerics.mixture import Mixture, expectation_maximisation, log_sum, with_components_at
from qtnvi.numerics.pool import Pool
from qtnvi.numerics.regression import Values, parameters_of, regress
from qtnvi.routes.general import growth
from qtnvi.routes.general.warp import Model, rewarp


class Settings(NamedTuple):
    held: int = 5  # one draw in so many chooses the number of branches
    draws_a_parameter: tuple[float, float] = (3.0, 1.0)  # at least: by likelihood, and with log p known
    patience: int = 2  # sizes in a row that gain less than
    gain: float = 5e-4  # these nats
    ample: int = 10  # draws a parameter, with which L-BFGS may go all the way to the most likely
    em_steps: tuple[int, int] = (30, 6)  # alone, and before that
    most_draws: int = 2**14  # on which the branches are grown
    two_sided: float = 0.95  # as in the route, but no draw shows where q has too much


SETTINGS = Settings()


def model_of_draws(pool: Pool, known: tuple[bool, bool], bounds: np.ndarray, rng: np.random.Generator) -> Model:
    """Return it for draws in their order. `known` says whether the pool's log p, and its scores, mean anything."""
    x, (has_log_p, has_scores) = pool.points, known
    (count, dim), is_held = x.shape, in_runs(len(x), SETTINGS.held)
    is_small = parameters_of(dim) * count * (dim if has_scores else 1) < 2 * growth.SETTINGS.numbers

    def improve(start: Model, more: int, draws: Pool, may_warp: bool) -> Model:
        counts = np.ones(len(draws))
        may_warp &= dim**2 * count < 16 * growth.SETTINGS.numbers
        model = rewarp(start, draws.points, counts, bounds) if may_warp else start
        z, log_det = model.maps.forward(draws.points)
        found = with_components_at(model.mixture, rng.permutation(z)[:more], 0.5) if more else model.mixture
        is_ample = len(z) > SETTINGS.ample * len(found) * parameters_of(dim)
        steps = SETTINGS.em_steps[is_ample and is_small] if len(z) <= SETTINGS.most_draws else 2
        found = expectation_maximisation(found, z, counts, steps)
        if is_small and (any(known) or is_ample):
            log_q, log_p = found.log_density(z), draws.log_p - log_det
            level = log_p + log_sum(log_q - log_p) - np.log(len(z)) if has_log_p else log_q
            scores = draws.through(model.maps).scores if has_scores else None
            values = Values(z, level, level + np.log(len(z)))
            found = regress(found, values, growth.SETTINGS.steps[1], SETTINGS.two_sided * has_log_p, scores)
        return Model(found, model.maps)

    most, seen = count / (SETTINGS.draws_a_parameter[any(known)] * parameters_of(dim)), pool.subset(~is_held)
    seen = seen.subset(np.sort(rng.permutation(len(seen))[: SETTINGS.most_draws]))
    first = Whitening(x.mean(0), np.diag(x.std(0))) if dim < count else Affine(x.mean(0), x.std(0))
    found = improve(Model(Mixture(np.zeros(1), (first,))), 0, seen, False)
    best = max(found, improve(found, 0, seen, True), key=lambda model: _likelihood(model, x[is_held]))
    height, stalls = _likelihood(best, x[is_held]), 0
    while stalls < SETTINGS.patience and (more := growth.room_for(found.mixture, most)) > 0:
        found = improve(found, more, seen, len(found.mixture) > 1)  # alone, a branch takes a second mode for a tail
        reached = _likelihood(found, x[is_held])
        stalls = 0 if reached > height + SETTINGS.gain else stalls + 1
        best, height = (best, height) if stalls else (found, reached)
    if count > 2 * SETTINGS.most_draws:  # so many bear more branches than were grown
        best = improve(best, len(best.mixture) // 2, pool, len(best.mixture) > 1)
    return improve(best, 0, pool, len(best.mixture) > 1)


def in_runs(count: int, every: int) -> np.ndarray:
    """Return a mask of one draw in so many. They lie in eight runs, since a chain's neighbours are correlated."""
    return np.arange(count) * 8 * every // count % every == 0


def _likelihood(model: Model, x: np.ndarray) -> float:
    """A draw far out counts as no more than ten nats below the lowest hundredth."""
    log_q = model.log_density(x)
    return float(np.maximum(log_q, np.quantile(log_q, 0.01) - 10).mean())
